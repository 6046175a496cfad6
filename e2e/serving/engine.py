"""The inference thread. One recogniser serves all clients, whose work takes turns on that thread."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from e2e.audio.recording import open_recording
from e2e.recognizers.base import Recognizer
from e2e.search.settings import SearchSettings
from e2e.serving.batching import Batcher
from e2e.serving.limits import Limits, Quota, check_phrases
from e2e.transcription.transcriber import Transcriber

Result = TypeVar("Result")


class Engine:
    """The server's recogniser, and the only thread that runs it."""

    def __init__(self, recognizer: Recognizer, limits: Limits) -> None:
        self.recognizer = recognizer
        self.default_transcriber = Transcriber(recognizer)
        self.streams = Quota("live streams", limits.max_streams)
        self._thread = ThreadPoolExecutor(1, "recognizer")
        self.batcher = Batcher(recognizer, self._thread, has_streams=lambda: self.streams.used > 0)
        self._transcribers = WeakValueDictionary({recognizer.settings: self.default_transcriber})

    async def run(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Call `work` on the inference thread, and return its result."""
        return await asyncio.wrap_future(self._thread.submit(work, *arguments))

    async def warm_up(self) -> None:
        """Recognise a second of noise, so that the first client does not wait for loading and compiling."""
        rate = self.recognizer.sample_rate
        burst = np.random.default_rng(0).normal(0, 0.1, rate) * np.hanning(rate)
        await self.run(self.default_transcriber.transcribe, open_recording(burst, rate))
        stream = await self.run(self.default_transcriber.stream)
        await self.run(stream.feed, burst)
        await self.run(stream.finish)

    async def transcriber_for(self, language: str | None, phrases: Sequence[str]) -> Transcriber:
        """Return a transcriber with one request's language and contextual biasing phrases.

        A client may change only these two settings, neither of which can name a file.
        """
        check_phrases(phrases)
        defaults = self.recognizer.settings
        settings = defaults.updated(hotwords=(*defaults.hotwords, *phrases))
        if language and language != "auto":
            settings = settings.updated(language=language.lower().partition("-")[0])  # fr-CA becomes fr
        return self._transcribers.get(settings) or await self.run(self._shared_transcriber, settings)

    def _shared_transcriber(self, settings: SearchSettings) -> Transcriber:
        """Return the one transcriber of all requests in progress with these settings, which share batches."""
        transcriber = self._transcribers.get(settings) or Transcriber(self.recognizer, settings)
        self._transcribers[settings] = transcriber
        return transcriber
