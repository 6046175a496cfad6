"""Receiving multipart uploads, within limits on their size and their transfer rate."""

import asyncio
import errno
import logging
import math
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager

from python_multipart.exceptions import FormParserError
from starlette.datastructures import FormData
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request

from e2e.search.hotword_list import MAX_HOTWORDS
from e2e.serving.limits import Limits, Quota
from e2e.serving.speakers import REFERENCES_FIELD
from e2e.web.errors import ApiError

log = logging.getLogger(__name__)

_MIN_BYTES_PER_SECOND = 1000  # averaged over the upload
_MAX_FIELDS = MAX_HOTWORDS + 200
# All fields but the file are held in memory.
_MAX_TEXT_BYTES = 1_000_000
_MAX_VOICE_SAMPLE_BYTES = 10_000_000


class _FormParser(MultiPartParser):
    """A multipart parser that limits the text fields. The file goes to a temporary file without a name."""

    _text_bytes = 0
    _voice_sample_bytes = 0

    def on_headers_finished(self) -> None:
        super().on_headers_finished()
        if len(self.items) >= _MAX_FIELDS:
            message = f"The form has too many fields. A request may have at most {MAX_HOTWORDS:,} keywords."
            raise ApiError(message, "invalid_value", param="keywords")
        self._count_text(len(self._current_part.field_name))

    def on_part_data(self, data: bytes, start: int, end: int) -> None:
        if self._current_part.file is None:
            self._count_text(end - start)
        super().on_part_data(data, start, end)

    def _count_text(self, size: int) -> None:
        name = self._current_part.field_name[:40].removesuffix("[]")
        if name == REFERENCES_FIELD:
            self._voice_sample_bytes += size
        else:
            self._text_bytes += size
        if self._voice_sample_bytes > _MAX_VOICE_SAMPLE_BYTES:
            message = f"{name}: the samples may have at most {_MAX_VOICE_SAMPLE_BYTES:,} bytes together."
            raise ApiError(message, "invalid_value", param=name)
        if self._text_bytes > _MAX_TEXT_BYTES:
            message = f"{name}: all fields but the file may have at most {_MAX_TEXT_BYTES:,} bytes together."
            raise ApiError(message, "invalid_value", param=name)


class FormReceiver:
    """A reader of multipart forms.

    Uploads that are still arriving share a quota of bytes, so slow clients take no places in the queue.
    """

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._bytes = Quota("bytes of uploads", limits.max_bytes * (limits.max_queue + 1))

    @asynccontextmanager
    async def receive(self, request: Request) -> AsyncIterator[FormData]:
        """Read a request's form. Its temporary file is deleted when the block ends."""
        self._check_size(int(request.headers.get("content-length", 0)))
        if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
            raise ApiError("Send multipart/form-data, with the audio in the field file.", "invalid_form")
        with _reporting_full_disk(), self._bytes.reserve(0) as reserve_bytes:
            parser = _FormParser(
                request.headers,
                self._body(request, reserve_bytes),
                max_files=1,
                max_fields=math.inf,
                max_part_size=_MAX_VOICE_SAMPLE_BYTES,
            )
            try:
                form = await parser.parse()
            except (MultiPartException, FormParserError) as error:
                raise ApiError(f"The form cannot be read: {error}", "invalid_form") from error
            try:
                yield form
            finally:
                await form.close()

    async def _body(
        self, request: Request, reserve_bytes: Callable[[int], None]
    ) -> AsyncGenerator[bytes, None]:
        """Yield the request's body, and raise `ApiError` if it is too large or too slow."""
        now = asyncio.get_running_loop().time
        start = now()
        size = 0
        chunks = request.stream()
        while True:
            deadline = min(now(), start + size / _MIN_BYTES_PER_SECOND) + self._limits.idle_seconds
            try:
                async with asyncio.timeout_at(deadline):
                    chunk = await anext(chunks, None)
            except TimeoutError:
                raise ApiError("The upload has stalled, or is too slow.", "timeout", 408) from None
            if chunk is None:
                return
            size += len(chunk)
            self._check_size(size)
            reserve_bytes(len(chunk))
            yield chunk

    def _check_size(self, size: int) -> None:
        if size > self._limits.max_bytes:
            message = f"The upload is larger than {self._limits.max_megabytes:g} MB. Compress or divide it."
            raise ApiError(message, "file_too_large", 413, "file")


@contextmanager
def _reporting_full_disk() -> Iterator[None]:
    """Turn a lack of space for an upload into an error that tells the client and the log the cause."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        message = f"The server cannot store the upload in its temporary folder ({error.strerror})."
        log.warning(f"{message} Free some space there, or set TMPDIR to another folder.")
        raise ApiError(message, "insufficient_storage", 507) from error
