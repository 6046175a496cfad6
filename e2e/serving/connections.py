"""Workarounds for connections that uvicorn would close too soon, or never."""

import asyncio
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from starlette.types import ASGIApp, Message, Receive, Scope, Send


@dataclass(frozen=True)
class LingeringCloseMiddleware:
    """ASGI middleware that drains the request body for up to `seconds` after an early response.

    The response is sent at once. Closing on a client that is still sending would give it a broken pipe.
    """

    app: ASGIApp
    seconds: float

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        has_more = scope.get("method") == "POST"

        async def read() -> Message:
            nonlocal has_more
            message = await receive()
            has_more = message.get("more_body", False)
            return message

        async def write(message: Message) -> None:
            if has_more and message["type"] == "http.response.body" and not message.get("more_body"):
                await send({**message, "more_body": True})
                with suppress(TimeoutError):
                    async with asyncio.timeout(self.seconds):
                        while has_more:
                            await read()
                message = {"type": "http.response.body"}
            await send(message)

        await self.app(scope, read, write)


async def abort_stalled_connections(connections: Collection[Any], seconds: float) -> None:
    """Abort the connections of clients that stall for `seconds` in sending headers or reading a response.

    The application sees neither, so this polls uvicorn's own `connections`. It runs until it is cancelled.
    """
    previously_waiting: set[tuple[Any, ...]] = set()
    while True:
        waiting = set(filter(None, map(_waiting_state, connections)))
        for transport, *_ in waiting & previously_waiting:
            transport.abort()
        previously_waiting = waiting
        await asyncio.sleep(seconds)


def _waiting_state(connection: Any) -> tuple[Any, ...] | None:
    """Return a snapshot of a connection that is waiting for its client, or None if it is not waiting.

    Two equal snapshots mean no progress. A `cycle` is uvicorn's object for one request and its response.
    """
    cycle = getattr(connection, "cycle", None)
    unsent = connection.transport.get_write_buffer_size()
    is_between_requests = hasattr(connection, "cycle") and (cycle is None or cycle.response_complete)
    return (connection.transport, cycle, unsent) if unsent or is_between_requests else None
