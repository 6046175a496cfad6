"""Receiving an upload, within the limits on its size and on its sender's pace."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import asynccontextmanager

from python_multipart.exceptions import FormParserError
from starlette.datastructures import FormData
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request

from e2e.serving.errors import Refusal
from e2e.serving.limits import Limits, Quota

_SLOWEST = 1000  # bytes a second, on average


class Forms:
    """What is still arriving counts by its bytes, so slow clients take no places in the queue."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._bytes = Quota("bytes of uploads", limits.max_bytes * (limits.max_queue + 1))

    @asynccontextmanager
    async def receive(self, request: Request) -> AsyncIterator[FormData]:
        self._check_size(int(request.headers.get("content-length", 0)))
        if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
            raise Refusal("Send multipart/form-data, with the audio in the field file.", "invalid_form")
        with self._bytes.share(0) as take:
            parser = MultiPartParser(
                request.headers, self._body(request, take), max_files=1, max_part_size=1 << 14
            )
            try:
                form = await parser.parse()
            except (MultiPartException, FormParserError) as error:
                raise Refusal(f"The form cannot be read: {error}", "invalid_form") from error
            try:
                yield form
            finally:
                await form.close()

    async def _body(self, request: Request, take: Callable[[int], None]) -> AsyncGenerator[bytes, None]:
        now = asyncio.get_running_loop().time
        start, size, chunks = now(), 0, request.stream()
        while True:
            try:
                async with asyncio.timeout_at(
                    min(now(), start + size / _SLOWEST) + self._limits.idle_seconds
                ):
                    chunk = await anext(chunks, None)
            except TimeoutError:
                raise Refusal("The upload has stalled, or is too slow.", "timeout", 408) from None
            if chunk is None:
                return
            self._check_size(size := size + len(chunk))
            take(len(chunk))
            yield chunk

    def _check_size(self, size: int) -> None:
        if size > self._limits.max_bytes:
            message = f"The upload is larger than {self._limits.max_megabytes:g} MB. Compress or divide it."
            raise Refusal(message, "file_too_large", 413, "file")
