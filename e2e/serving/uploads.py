"""The queue of uploaded recordings. A few at a time are decoded and cut, each in a thread of its own."""

import asyncio
import math
import shutil
import tempfile
import threading
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from starlette.datastructures import UploadFile
from starlette.requests import ClientDisconnect, Request

from e2e.audio.decoders import open_decoder
from e2e.audio.reading import Clip, stream_audio
from e2e.audio.recording import open_recording
from e2e.hypothesis import Hypothesis
from e2e.search.settings import SearchSettings
from e2e.serving.engine import Engine
from e2e.serving.errors import ApiError
from e2e.serving.limits import Limits, Quota
from e2e.transcription.transcriber import transcribe_one
from e2e.transcription.transcript import Transcript
from lm.support.errors import InputError

_THREADS = 4


class UploadQueue:
    def __init__(self, engine: Engine, limits: Limits) -> None:
        self.queue = Quota("uploads in the queue", limits.max_queue)
        self._engine, self._limits = engine, limits
        self._threads = ThreadPoolExecutor(_THREADS, "upload")

    async def transcribe(
        self,
        request: Request,
        file: UploadFile,
        settings: SearchSettings,
        show: Callable[[str], Awaitable[None]] | None = None,
    ) -> Transcript:
        """`show` gets the text of each segment as it is heard. The work stops if the client leaves."""
        loop, news = asyncio.get_running_loop(), asyncio.Queue[object]()
        job = _Job(self._engine, settings, lambda text: loop.call_soon_threadsafe(news.put_nowait, text))
        done = loop.run_in_executor(self._threads, job.run, file, self._limits.max_minutes)
        gone = asyncio.ensure_future(request.receive())  # after the body, only a disconnection can come
        done.add_done_callback(news.put_nowait)
        gone.add_done_callback(news.put_nowait)
        try:
            while isinstance(draft := await news.get(), str):
                if show:
                    await show(draft)
            if not done.done():
                raise ClientDisconnect
            return done.result()
        finally:
            job.unwanted.set()
            done.cancel()
            gone.cancel()


class _Job:
    """To the transcriber, this is the recogniser: the shared one, with the settings of one request."""

    def __init__(self, engine: Engine, settings: SearchSettings, tell: Callable[[str], object]) -> None:
        self._engine, self._tell, self.settings = engine, tell, settings
        self.unwanted = threading.Event()
        shared = engine.recognizer
        self.sample_rate, self.clip_seconds = shared.sample_rate, shared.clip_seconds
        self.longest_seconds = shared.longest_seconds
        self.pools_speakers, self.may_stop_early = shared.pools_speakers, shared.may_stop_early

    def run(self, file: UploadFile, max_minutes: float) -> Transcript:
        with tempfile.TemporaryDirectory(prefix="e2e-") as folder:
            path, name = Path(folder, "upload"), file.filename or "file"
            with path.open("wb") as copy:
                shutil.copyfileobj(file.file, copy)
            try:
                minutes = self._measure(path, max_minutes)
            except InputError as error:
                raise ApiError(str(error).replace(str(path), name), "invalid_audio", param="file") from error
            if minutes > max_minutes:
                message = f"{name}: is longer than {max_minutes:g} minutes. Divide it."
                raise ApiError(message, "audio_too_long", 413, "file")
            return transcribe_one(self, replace(open_recording(path), path=None))

    def recognize(self, clips: Sequence[Clip]) -> list[Hypothesis]:
        return self._engine.recognize(clips, self.settings, self._after_turn)

    def _measure(self, path: Path, max_minutes: float) -> float:
        """Before the recogniser spends any time on it. A header is believed only if it says too much."""
        with open_decoder(path) as decoder:
            if (decoder.frames or 0) > 60 * max_minutes * decoder.rate > 0:
                return math.inf
        count = 0
        for block in stream_audio(path, self.sample_rate, duration=60 * max_minutes + 1):
            self._stop_if_unwanted()
            count += len(block)
        return count / self.sample_rate / 60

    def _after_turn(self, heard: list[Hypothesis]) -> None:
        self._stop_if_unwanted()
        for text in filter(None, (hypothesis.text for hypothesis in heard)):
            self._tell(text)

    def _stop_if_unwanted(self) -> None:
        if self.unwanted.is_set():
            raise ClientDisconnect
