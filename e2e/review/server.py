"""Running the editor's server in a thread, so that the calling thread can draft meanwhile."""

import secrets
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import quote

import uvicorn

from e2e.project.store import Project
from e2e.review.app import DraftingState, create_app
from e2e.web.access import Access
from e2e.web.sockets import address_of, is_local

_SHUTDOWN_SECONDS = 5


@contextmanager
def serve_editor(
    project: Project, listener: socket.socket, drafting: DraftingState, key: str | None = None
) -> Iterator[str]:
    """Serve the editor during the block, which gets its address.

    If other machines can connect, there is always a key. It stands in the address after ``#``, which a
    browser keeps to itself.
    """
    access = Access(key if key or is_local(listener) else secrets.token_urlsafe(16))
    config = uvicorn.Config(
        create_app(project, access, drafting),
        lifespan="off",
        ws="none",
        log_level="warning",
        timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
    )
    server = uvicorn.Server(config)
    listener.listen()
    thread = threading.Thread(target=server.run, args=([listener],), name="editor", daemon=True)
    address = f"{address_of(listener)}/" + (f"#key={quote(access.key, safe='')}" if access.key else "")
    thread.start()
    try:
        yield address
    finally:
        server.should_exit = True
        thread.join()
