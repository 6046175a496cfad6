"""One recogniser for all clients. Only one thread ever runs it, and they take turns there."""

import asyncio
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from e2e.audio.reading import Clip
from e2e.hypothesis import Hypothesis
from e2e.recognizers.base import Recognizer
from e2e.search.settings import SearchSettings
from e2e.serving.limits import Limits, Quota
from lm.support.errors import InputError

Result = TypeVar("Result")
_MOST_LETTERS = 10_000  # in all the phrases of a request


class Engine:
    def __init__(self, recognizer: Recognizer, limits: Limits) -> None:
        self.recognizer = recognizer
        self.streams = Quota("live streams", limits.max_streams)
        self._thread = ThreadPoolExecutor(1, "recognizer")
        self._one_upload = threading.Lock()

    async def run(self, work: Callable[..., Result], *arguments: Any) -> Result:
        return await asyncio.wrap_future(self._thread.submit(work, *arguments))

    async def warm_up(self) -> None:
        """Load and compile now what the first client would have to wait for."""
        rate = self.recognizer.sample_rate
        burst = np.random.default_rng(0).normal(0, 0.1, rate) * np.hanning(rate)
        await self.run(self.recognizer.transcribe, burst, rate)
        stream = await self.run(self.recognizer.stream)
        await self.run(stream.feed, burst)
        await self.run(stream.finish)

    async def settings(self, language: str | None, phrases: Sequence[str]) -> SearchSettings:
        """The server's settings, with the only two that a client may change. Neither names a file."""
        if sum(map(len, phrases)) > _MOST_LETTERS:
            raise InputError(f"The phrases have more than {_MOST_LETTERS:,} letters in all.")
        own = self.recognizer.settings
        code = language.lower().partition("-")[0] if language and language != "auto" else own.language
        settings = own.updated(language=code, hotwords=(*own.hotwords, *phrases))
        if settings != own:
            await self.run(self.recognizer.resolve, settings)
        return settings

    def recognize(
        self, clips: Sequence[Clip], settings: SearchSettings, after_turn: Callable[[list[Hypothesis]], None]
    ) -> list[Hypothesis]:
        """For the thread of an upload. A live stream waits for at most one turn of one upload, and while
        there are streams that turn is a single clip, unless the clips are adapted together."""
        recognizer, results = self.recognizer, list[Hypothesis]()

        def turn(part: Sequence[Clip]) -> list[Hypothesis]:
            return recognizer.decode(recognizer.encode(part), settings)

        with self._one_upload:
            while rest := clips[len(results) :]:
                part = rest[:1] if self.streams.used and not recognizer.pools_speakers else rest
                results += (heard := self._thread.submit(turn, part).result())
                after_turn(heard)
        return results
