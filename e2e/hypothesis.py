"""What every search and every recogniser returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Word:
    """Times are seconds from the start of the audio; `confidence` lies between 0 and 1."""

    text: str
    start: float
    end: float
    confidence: float


@dataclass(frozen=True)
class Hypothesis:
    """A transcript and the evidence for it.

    `parts` are the weighted terms of `score` (``ctc``, ``attention``, ``lm``, ``length``, ...), natural
    logs that add up to it. `nbest` holds the best hypotheses in order, this one first, when more than
    one was asked for. `language` is the code of the language, if the model was told it or found it.
    """

    text: str
    score: float = 0.0
    parts: Mapping[str, float] = field(default_factory=dict)
    words: tuple[Word, ...] = ()
    tokens: tuple[int, ...] = ()
    nbest: tuple["Hypothesis", ...] = ()
    language: str | None = None
