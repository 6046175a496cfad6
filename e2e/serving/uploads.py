"""The queue of uploaded recordings.

Worker threads decode the audio and run VAD on it, and hand each batch of chunks to the `Engine`.
"""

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
from e2e.formats.transcript import Transcript
from e2e.hypothesis import Hypothesis
from e2e.serving.engine import Engine
from e2e.serving.errors import ApiError
from e2e.serving.limits import Limits, Quota
from e2e.transcription.transcriber import Transcriber
from lm.support.errors import InputError


class UploadQueue:
    """The uploads that are waiting or being transcribed. An endpoint reserves one of `slots` for each."""

    def __init__(self, engine: Engine, limits: Limits) -> None:
        self.slots = Quota("uploads in the queue", limits.max_queue)
        self._engine = engine
        self._limits = limits
        self._workers = ThreadPoolExecutor(math.ceil(limits.max_queue), "upload")

    async def transcribe(
        self,
        request: Request,
        file: UploadFile,
        transcriber: Transcriber,
        on_draft: Callable[[str], Awaitable[None]] | None = None,
    ) -> Transcript:
        """Return the transcript of `file`. `on_draft` gets each chunk's text as soon as it is decoded.

        If the client disconnects, the work is cancelled and ClientDisconnect is raised.
        """
        loop = asyncio.get_running_loop()
        events: asyncio.Queue[object] = asyncio.Queue()  # drafts, and then whichever future ends first

        def post_draft(text: str) -> None:
            loop.call_soon_threadsafe(events.put_nowait, text)

        job = _UploadJob(self._engine, transcriber, post_draft)
        finished = loop.run_in_executor(self._workers, job.run, file, self._limits.max_minutes)
        disconnected = asyncio.ensure_future(request.receive())  # nothing else can follow the body
        finished.add_done_callback(events.put_nowait)
        disconnected.add_done_callback(events.put_nowait)
        try:
            while isinstance(draft := await events.get(), str):
                if on_draft:
                    await on_draft(draft)
            if not finished.done():
                raise ClientDisconnect
            return finished.result()
        finally:
            job.cancelled.set()
            finished.cancel()
            disconnected.cancel()


class _UploadJob:
    """The work on one upload, which runs in a worker thread until it is done or `cancelled` is set."""

    def __init__(self, engine: Engine, transcriber: Transcriber, on_draft: Callable[[str], object]) -> None:
        self._engine = engine
        self._transcriber = transcriber
        self._on_draft = on_draft
        self.cancelled = threading.Event()

    def run(self, file: UploadFile, max_minutes: float) -> Transcript:
        """Check the whole file, and only then transcribe it, so that a bad one costs the model no time."""
        name = file.filename or "file"
        with tempfile.TemporaryDirectory(prefix="e2e-") as folder:
            path = Path(folder, "upload")
            with path.open("wb") as copy:
                shutil.copyfileobj(file.file, copy)
            try:
                minutes = self._measure_minutes(path, max_minutes)
            except InputError as error:
                message = str(error).replace(str(path), name)
                raise ApiError(message, "invalid_audio", param="file") from error
            if minutes > max_minutes:
                message = f"{name}: is longer than {max_minutes:g} minutes. Divide it."
                raise ApiError(message, "audio_too_long", 413, "file")
            return self._transcriber.transcribe(replace(open_recording(path), path=None), self._recognize)

    def _measure_minutes(self, path: Path, max_minutes: float) -> float:
        """Return the audio's length, or any length above `max_minutes` if it is too long.

        A header may understate the length, so it is trusted only when it declares too much.
        """
        with open_decoder(path) as decoder:
            if (decoder.frames or 0) > 60 * max_minutes * decoder.rate > 0:
                return math.inf
        rate = self._transcriber.sample_rate
        samples = 0
        for block in stream_audio(path, rate, duration=60 * max_minutes + 1):
            self._stop_if_cancelled()
            samples += len(block)
        return samples / rate / 60

    def _recognize(self, clips: Sequence[Clip]) -> list[Hypothesis]:
        hypotheses = self._engine.batcher.run(self._transcriber.recognizer.recognize, clips, self.cancelled)
        for hypothesis in hypotheses:
            if hypothesis.text:
                self._on_draft(hypothesis.text)
        return hypotheses

    def _stop_if_cancelled(self) -> None:
        if self.cancelled.is_set():
            raise ClientDisconnect
