"""The inference thread. One recogniser serves all clients, whose work takes turns on that thread."""

import asyncio
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from e2e.audio.reading import Clip
from e2e.audio.recording import open_recording
from e2e.hypothesis import Hypothesis
from e2e.recognizers.base import Recognizer
from e2e.serving.limits import Limits, Quota
from e2e.transcription.transcriber import Transcriber
from lm.support.errors import InputError

Result = TypeVar("Result")
_MAX_PHRASE_CHARACTERS = 10_000  # in all the biasing phrases of one request


class Engine:
    """The server's recogniser, and the only thread that runs it."""

    def __init__(self, recognizer: Recognizer, limits: Limits) -> None:
        self.recognizer = recognizer
        self.default_transcriber = Transcriber(recognizer)
        self.streams = Quota("live streams", limits.max_streams)
        self._thread = ThreadPoolExecutor(1, "recognizer")
        self._upload_lock = threading.Lock()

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
        if sum(map(len, phrases)) > _MAX_PHRASE_CHARACTERS:
            raise InputError(f"The phrases have more than {_MAX_PHRASE_CHARACTERS:,} letters in all.")
        defaults = self.recognizer.settings
        settings = defaults.updated(hotwords=(*defaults.hotwords, *phrases))
        if language and language != "auto":
            settings = settings.updated(language=language.lower().partition("-")[0])  # fr-CA becomes fr
        if settings == defaults:
            return self.default_transcriber
        return await self.run(Transcriber, self.recognizer, settings)

    def recognize(
        self, recognizer: Recognizer, clips: Sequence[Clip], after_turn: Callable[[list[Hypothesis]], None]
    ) -> list[Hypothesis]:
        """Run a request's `recognizer` on a batch in the inference thread, and block until it is done.

        Only one upload is queued there at a time, so a live stream waits for at most one turn. While streams
        are open a turn is a single clip, unless speaker adaptation needs the clips together. `after_turn`
        gets each turn's hypotheses, and may raise an exception to stop the work.
        """
        results: list[Hypothesis] = []
        with self._upload_lock:
            while remaining := clips[len(results) :]:
                turn = remaining[:1] if self.streams.used and not recognizer.pools_speakers else remaining
                hypotheses = self._thread.submit(recognizer.recognize, turn).result()
                results += hypotheses
                after_turn(hypotheses)
        return results
