"""The queue of uploaded recordings.

Worker threads decode the audio and run VAD on it, and hand each batch of chunks to the `Engine`.
"""

import asyncio
import io
import math
import shutil
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import soundfile
from starlette.datastructures import UploadFile
from starlette.requests import ClientDisconnect, Request

from e2e.audio.decoders import open_decoder
from e2e.audio.reading import stream_audio
from e2e.audio.recording import open_recording
from e2e.formats.segment import Segment
from e2e.formats.transcript import Transcript
from e2e.serving.engine import Engine
from e2e.serving.limits import Limits, Quota
from e2e.transcription.progress import Progress
from e2e.transcription.transcriber import Transcriber
from e2e.web.errors import ApiError
from lm.support.atomic import temporary_folder
from lm.support.errors import InputError

_PLAYBACK_RATE = 16000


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
        on_update: Callable[[Segment | Progress], Awaitable[None]] | None = None,
    ) -> Transcript:
        """Return the transcript of `file`. `on_update` gets each segment once it is final, and the progress.

        If the client disconnects, the work is cancelled and ClientDisconnect is raised.
        """
        loop = asyncio.get_running_loop()
        events: asyncio.Queue[object] = asyncio.Queue()  # updates, and then whichever future ends first

        def post_update(update: Segment | Progress) -> None:
            loop.call_soon_threadsafe(events.put_nowait, update)

        job = _UploadJob(self._engine, transcriber, post_update)
        finished = loop.run_in_executor(self._workers, job.run, file, self._limits.max_minutes)
        disconnected = asyncio.ensure_future(request.receive())  # nothing else can follow the body
        finished.add_done_callback(events.put_nowait)
        disconnected.add_done_callback(events.put_nowait)
        try:
            while isinstance(update := await events.get(), Segment | Progress):
                if on_update:
                    await on_update(update)
            if not finished.done():
                raise ClientDisconnect
            return finished.result()
        finally:
            job.cancelled.set()
            finished.cancel()
            disconnected.cancel()

    async def as_flac(self, file: UploadFile) -> bytes:
        """Return an upload's sound as mono FLAC, as far as the limit on its length allows."""

        def convert() -> bytes:
            recording = open_recording(file.file)
            frames_left = round(60 * self._limits.max_minutes * _PLAYBACK_RATE)
            with soundfile.SoundFile(flac := io.BytesIO(), "w", _PLAYBACK_RATE, 1, format="FLAC") as sound:
                for block in recording.blocks(_PLAYBACK_RATE):
                    sound.write(block[:frames_left].clip(-1, 1))
                    if (frames_left := frames_left - len(block)) <= 0:
                        break
            return flac.getvalue()

        return await asyncio.get_running_loop().run_in_executor(self._workers, convert)


class _UploadJob:
    """The work on one upload, which runs in a worker thread until it is done or `cancelled` is set."""

    def __init__(
        self, engine: Engine, transcriber: Transcriber, on_update: Callable[[Segment | Progress], object]
    ) -> None:
        self._engine = engine
        self._transcriber = transcriber
        self._on_update = on_update
        self.cancelled = threading.Event()

    def run(self, file: UploadFile, max_minutes: float) -> Transcript:
        """Check the whole file, and only then transcribe it, so that a bad one costs the model no time."""
        name = file.filename or "file"
        with temporary_folder() as folder:
            path = folder / "upload"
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
            recording = replace(open_recording(path), id=name, path=None)
            self._on_update(Progress(recording, 0.0, 60 * minutes, 0.0))
            return self._transcriber.transcribe(
                recording,
                run=partial(self._engine.batcher.run, cancelled=self.cancelled),
                notify=False,
                on_segment=lambda _, segment: self._on_update(segment),
                on_progress=lambda progress: self._on_update(replace(progress, total_seconds=60 * minutes)),
            )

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

    def _stop_if_cancelled(self) -> None:
        if self.cancelled.is_set():
            raise ClientDisconnect
