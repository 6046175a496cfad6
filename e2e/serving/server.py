"""Running the server: binding its socket, warming up, and graceful shutdown."""

import asyncio
import logging
import math
import signal
import socket
import threading

import uvicorn
from uvicorn.config import LOGGING_CONFIG

from e2e.audio.reading import check_rate
from e2e.console import is_showing_progress, show_progress
from e2e.recognizers.base import Recognizer
from e2e.serving.app import create_app
from e2e.serving.connections import abort_stalled_connections
from e2e.serving.engine import Engine
from e2e.serving.limits import Limits
from e2e.serving.vosk import DEFAULT_RATE, VoskEndpoint
from e2e.speakers.diarizer import EmbeddingDiarizer
from e2e.web.access import Access
from e2e.web.sockets import address_of, bind, is_local
from lm.support.atomic import remove_orphans

log = logging.getLogger(__name__)

_MAX_WEBSOCKET_MESSAGE_BYTES = 1 << 20
_NULL_HANDLER = logging.NullHandler()  # without any handler, `logging` prints warnings to standard error


def serve(
    recognizer: Recognizer,
    host: str = "127.0.0.1",
    port: int = 8000,
    *,
    name: str = "e2e",
    limits: Limits = Limits(),
    access: Access = Access(),
    rate: int = DEFAULT_RATE,
    diarizer: EmbeddingDiarizer | None = None,
    progress: bool = False,
) -> None:
    """Serve `recognizer` over HTTP and WebSocket until SIGTERM or Ctrl-C.

    Args:
        host: The address to listen on.
        port: The port to listen on. 0 picks a free one.
        name: The model name that ``/v1/models`` reports.
        limits: The limits on uploads, streams and timeouts.
        access: The API key, and the allowed host names and origins.
        rate: The sample rate in Hz of live audio whose client declares none.
        diarizer: Labels the speakers of every upload. Without it, only ``diarized_json`` has speakers.
        progress: Whether to print the server's address, warnings and failures to standard error.
            Otherwise they only go to the `logging` loggers ``e2e`` and ``uvicorn``.
    """
    with show_progress(progress):
        server = Server(recognizer, name, limits, access, rate, not is_showing_progress(), diarizer)
        with bind(host, port) as listener:
            if not (access.key or is_local(listener)):
                log.warning("There is no API key, so anyone who can reach this machine can use the server.")
            server.run([listener])


class Server(uvicorn.Server):
    """A uvicorn server that warms the model up before it listens, and drains live streams when it stops.

    If it is `quiet`, uvicorn's warnings and tracebacks are logged but not printed.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        name: str,
        limits: Limits,
        access: Access,
        rate: int,
        quiet: bool = False,
        diarizer: EmbeddingDiarizer | None = None,
    ) -> None:
        check_rate("--rate", rate)
        self._name = name
        self._limits = limits
        self._engine = Engine(recognizer, limits, diarizer)
        self._streams = VoskEndpoint(self._engine, limits, rate)
        if quiet:
            logging.getLogger("uvicorn").addHandler(_NULL_HANDLER)
        config = uvicorn.Config(
            create_app(name, self._engine, self._streams, limits, access),
            lifespan="off",
            log_config=None if quiet else LOGGING_CONFIG,
            log_level="warning",  # the access log would reveal an API key in a URL
            timeout_keep_alive=math.ceil(limits.idle_seconds),  # longer than most clients' keep-alive
            ws_max_size=_MAX_WEBSOCKET_MESSAGE_BYTES,
            ws_per_message_deflate=False,
            ws_ping_interval=None,  # a pong can be stuck for long behind audio that was sent ahead
        )
        super().__init__(config)

    def run(self, sockets: list[socket.socket] | None = None) -> None:
        if threading.current_thread() is not threading.main_thread():
            return super().run(sockets)
        # Once it has stopped, uvicorn raises the signal again. That must not kill the process.
        previous_handler = signal.signal(signal.SIGTERM, lambda *_: None)
        try:
            return super().run(sockets)
        finally:
            signal.signal(signal.SIGTERM, previous_handler)

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        remove_orphans()  # the uploads of a server that was killed
        await self._engine.warm_up()
        await super().startup(sockets)
        watchdog = abort_stalled_connections(self.server_state.connections, self._limits.idle_seconds)
        self._stall_watchdog = asyncio.create_task(watchdog)
        log.info(f"Serving {self._name} at {address_of(self.servers[0].sockets[0])}")

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Stop listening, and drain the streams. uvicorn waits for uploads, but would cut WebSockets off."""
        for server in self.servers:
            server.close()
        log.info("Shutting down after the requests in progress.")
        await self._streams.drain()
        await super().shutdown(sockets)
