"""Connections that uvicorn would close too soon, or never."""

import asyncio
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from starlette.types import ASGIApp, Message, Receive, Scope, Send


@dataclass(frozen=True)
class Linger:
    """Middleware that sends an early answer at once, but then discards the rest of the request for up to
    `seconds`. Closing on a client that is still sending would give it a broken pipe, and no answer."""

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


async def drop_stalled(connections: Collection[Any], seconds: float) -> None:
    """Cut off whoever has not finished a request's headers, or has read none of an answer, for `seconds`.

    The application sees neither, so this looks at uvicorn's own `connections`.
    """
    before: set[tuple[Any, ...]] = set()
    while True:
        waits = set(filter(None, map(_wait, connections)))
        for transport, *_ in waits & before:
            transport.abort()
        before = waits
        await asyncio.sleep(seconds)


def _wait(connection: Any) -> tuple[Any, ...] | None:
    """How things stand, if it is the client's turn. A `cycle` is a request with its answer."""
    cycle, unsent = getattr(connection, "cycle", None), connection.transport.get_write_buffer_size()
    is_between_requests = hasattr(connection, "cycle") and (cycle is None or cycle.response_complete)
    return (connection.transport, cycle, unsent) if unsent or is_between_requests else None
