"""The inference thread. One recogniser serves all clients, whose work takes turns on that thread."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from e2e.audio.reading import Clip
from e2e.recognizers.base import Recognizer
from e2e.search.settings import SearchSettings
from e2e.serving.batching import Batcher
from e2e.serving.limits import Limits, Quota, check_languages, check_phrases
from e2e.serving.speakers import ServerDiarizers
from e2e.speakers.diarizer import EmbeddingDiarizer
from e2e.transcription.transcriber import Transcriber
from e2e.web.errors import ApiError
from lm.support.errors import InputError

Result = TypeVar("Result")


@dataclass(frozen=True)
class ClientSettings:
    """The settings that a client may choose, none of which can name a file.

    Args:
        language: The spoken language. With none, or ``auto``, the server's own setting applies.
        languages: The languages among which the spoken one is to be detected.
        keywords: Phrases for contextual biasing, beside the server's own.
        prompt: Text that Whisper reads first, in place of the server's own.
        translate: Whether to write English, whatever is spoken.
        needs_vad: Whether to use a VAD even if the server's is switched off.
    """

    language: str | None = None
    languages: tuple[str, ...] = ()
    keywords: tuple[str, ...] = ()
    prompt: str = ""
    translate: bool = False
    needs_vad: bool = False


class Engine:
    """The server's recogniser, and the only thread that runs it."""

    def __init__(
        self, recognizer: Recognizer, limits: Limits, diarizer: EmbeddingDiarizer | None = None
    ) -> None:
        self.recognizer = recognizer
        self.diarizers = ServerDiarizers(diarizer)
        self.default_transcriber = Transcriber(recognizer)
        self.streams = Quota("live streams", limits.max_streams)
        self._thread = ThreadPoolExecutor(1, "recognizer")
        self.batcher = Batcher(recognizer, self._thread, has_streams=lambda: self.streams.used > 0)
        self._transcribers = WeakValueDictionary({ClientSettings(): self.default_transcriber})

    async def run(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Call `work` on the inference thread, and return its result."""
        return await asyncio.wrap_future(self._thread.submit(work, *arguments))

    async def warm_up(self) -> None:
        """Recognise a second of noise, so that the first client does not wait for loading and compiling."""
        rate = self.recognizer.sample_rate
        burst = np.random.default_rng(0).normal(0, 0.1, rate) * np.hanning(rate)
        await self.run(self.recognizer.recognize, [Clip(burst.astype(np.float32))])
        stream = await self.run(self.default_transcriber.stream)
        await self.run(stream.feed, burst)
        await self.run(stream.finish)

    async def transcriber_for(self, client: ClientSettings) -> Transcriber:
        """Return a transcriber with one client's settings. Raises `ApiError` for one that the model refuses.

        Requests in progress that have equal settings get the same transcriber, and so share batches.
        """
        return self._transcribers.get(client) or await self.run(self._shared_transcriber, client)

    def _shared_transcriber(self, client: ClientSettings) -> Transcriber:
        """Look again, since an equal request may have had its turn on the inference thread meanwhile."""
        transcriber = self._transcribers.get(client) or self._new_transcriber(client)
        self._transcribers[client] = transcriber
        return transcriber

    def _new_transcriber(self, client: ClientSettings) -> Transcriber:
        settings = self.recognizer.settings
        if client.translate:
            with _blaming("model"):
                settings = self._checked(settings.updated(task="translate"))
        if client.prompt:
            with _blaming("prompt"):
                settings = self._checked(settings.updated(prompt=client.prompt))
        if client.needs_vad and settings.vad == "off":
            settings = settings.updated(vad="neural")
        with _blaming("languages" if client.languages else "language"):
            codes = self._language_codes(client.languages or [client.language or "auto"])
        if codes:
            settings = settings.updated(language=codes[0] if len(codes) == 1 else None)
        with _blaming("keywords"):
            check_phrases(client.keywords)
            settings = settings.updated(hotwords=(*settings.hotwords, *client.keywords))
            return Transcriber(self.recognizer, settings, languages=codes)

    def _language_codes(self, names: Sequence[str]) -> tuple[str, ...]:
        """Return the model's own codes for these languages, or raise its InputError for one that it lacks."""
        check_languages(names)
        own = self.recognizer.settings
        codes = {
            self._checked(own.updated(language=name)).language for name in names if name.lower() != "auto"
        }
        return tuple(sorted(filter(None, codes)))

    def _checked(self, settings: SearchSettings) -> SearchSettings:
        return self.recognizer.with_settings(settings).settings


@contextmanager
def _blaming(field: str) -> Iterator[None]:
    """Turn the model's refusal of a setting into an error that names the request's field."""
    try:
        yield
    except InputError as error:
        raise ApiError(f"{field}: {error}", "invalid_value", param=field) from error
