"""What neural models, DTW and HMMs all are: audio in, `Hypothesis` out."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from e2e.audio.reading import Clip
from e2e.decoding.alignment_map import AlignmentMap
from e2e.hypothesis import Hypothesis
from e2e.recognizers.streaming import StreamingModel
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from lm.support.container import Container

if TYPE_CHECKING:
    from e2e.transcription.endpointing import StreamDecoder
    from e2e.transcription.stream import Stream

FORMAT, VERSION = "e2e-model", 2
Encoded = TypeVar("Encoded")


@dataclass(frozen=True)
class Origin:
    """The pretrained model that a recogniser is, or was adapted from."""

    name: str
    revision: str | None = None
    languages: Sequence[str] = ()
    """All that it recognises, where that is known and its head cannot be told which to write."""


class Recognizer(ABC, Generic[Encoded]):
    """Recognition has two steps, so that tuning runs the first only once.

    `encode` does all that is independent of the search settings, and `decode` searches.
    """

    kind: ClassVar[str]
    version: ClassVar[int] = 1
    """Of the format that it is saved in."""
    origin: Origin | None = None
    longest_seconds: float = math.inf
    """Of a clip that `encode` takes."""
    pools_speakers: bool = False
    """Whether a speaker's clips should reach `encode` in one call, to be normalised or adapted together."""
    may_stop_early: bool = False
    """Whether it may leave out a clip's last sentences, so that `transcribe` has to offer them again."""
    clip_seconds: float = 10.0
    """The mean length of the training clips. Long recordings are cut to suit it."""

    def __init__(self, sample_rate: int, normalizer: Normalizer) -> None:
        self.sample_rate = sample_rate
        self.normalizer = normalizer
        self.settings = SearchSettings()

    @abstractmethod
    def resolve(self, settings: SearchSettings) -> SearchSettings:
        """Fill in this model's defaults, and refuse what it cannot do. Resolving twice changes nothing."""

    @abstractmethod
    def encode(self, clips: Sequence[Clip]) -> list[Encoded]: ...

    @abstractmethod
    def decode(self, encoded: Sequence[Encoded], settings: SearchSettings) -> list[Hypothesis]:
        """One hypothesis a clip, with the times and confidences of its words."""

    @abstractmethod
    def align(self, encoded: Encoded, text: str) -> Hypothesis:
        """Times for the words of the normalised `text`. Raises InputError if it cannot fit the clip."""

    @abstractmethod
    def alignment_map(self, encoded: Encoded, hypothesis: Hypothesis) -> AlignmentMap: ...

    @abstractmethod
    def tunable(self, settings: SearchSettings) -> dict[str, tuple[float, float]]:
        """The weights that matter under `settings`, each with the range worth searching."""

    @abstractmethod
    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The config (plain data) and the arrays that `from_state` takes."""

    @classmethod
    @abstractmethod
    def from_state(
        cls, config: dict[str, Any], arrays: dict[str, np.ndarray], sample_rate: int, normalizer: Normalizer
    ) -> Self: ...

    def decode_texts(self, encoded: Sequence[Encoded], settings: SearchSettings) -> list[str]:
        """Only the words of `decode`, for recognisers that can skip work when tuning."""
        return [hypothesis.text for hypothesis in self.decode(encoded, settings)]

    def decode_lists(self, encoded: Sequence[Encoded], settings: SearchSettings) -> list[list[Hypothesis]]:
        """Only the n-best lists of `decode`, whose words need no times."""
        return [list(best.nbest or [best]) for best in self.decode(encoded, settings)]

    def fit_of(self, encoded: Encoded, text: str) -> float:
        """Only the score of `align`."""
        return self.align(encoded, text).score

    def has_slow_search(self, settings: SearchSettings) -> bool:
        """Whether tuning can afford only a few searches of a dev set."""
        return False

    def recognize(self, clips: Sequence[Clip]) -> list[Hypothesis]:
        return self.decode(self.encode(clips), self.settings)

    def transcribe(self, audio: str | Path | ArrayLike, sample_rate: int | None = None) -> Hypothesis:
        """The words in a file, or in samples (NumPy or torch) at `sample_rate`, of any length."""
        from e2e.audio.recording import open_recording
        from e2e.transcription.transcriber import transcribe_one

        return transcribe_one(self, open_recording(audio, sample_rate)).hypothesis

    def stream(self, sample_rate: int | None = None, settings: SearchSettings | None = None) -> "Stream":
        """Live recognition of samples at `sample_rate`, by default the model's. Several may be open."""
        from e2e.transcription.stream import Stream

        own = self.with_settings(settings or self.settings)
        return Stream(own.listener, self.sample_rate if sample_rate is None else sample_rate)

    def listener(self) -> "StreamDecoder":
        from e2e.transcription.endpointing import stream_decoder

        return stream_decoder(self)

    def streaming_model(self) -> StreamingModel | None:
        """Return a fresh decoder for one stream, or None if this recogniser needs whole utterances."""
        return None

    def with_settings(self, settings: SearchSettings) -> "Recognizer":
        """Return this recogniser with other settings. The two share their weights and their opened LMs.

        If the settings name a second model, the result is a system combination of the two. Raises
        InputError if the model cannot honour the settings.
        """
        from e2e.recognizers.combination import combined

        own = copy(self)
        own.settings = settings.updated(second=None, second_weight=None)
        own.resolve(own.settings)
        return combined(own, settings)

    def save(self, path: str | Path) -> None:
        config, arrays = self.state()
        Container(FORMAT, self.version, self.header(config), arrays).write(path)

    def header(self, config: dict[str, Any]) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "sample_rate": self.sample_rate,
            "clip_seconds": float(self.clip_seconds),
            "normalizer": asdict(self.normalizer),
            "config": config,
        }
