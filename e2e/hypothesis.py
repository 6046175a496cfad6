"""The result that every search and every recogniser returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Word:
    """A recognised word. Its times are seconds from the start of the audio, and its confidence is 0 to 1."""

    text: str
    start: float
    end: float
    confidence: float


@dataclass(frozen=True)
class Hypothesis:
    """A recognised text with its score and its words.

    Args:
        text: The words, with spaces between them.
        score: The natural-log score that the search gave the text.
        parts: The weighted terms that add up to `score`: ``ctc``, ``attention``, ``lm``, ``length``, ...
        words: Each word with its times and its confidence.
        tokens: The ids of the text's tokens, in the vocabulary of the head that was searched.
        nbest: The n-best list, with this hypothesis first, if more than one was asked for.
        language: The code of the language, if the model was told it or detected it.
    """

    text: str
    score: float = 0.0
    parts: Mapping[str, float] = field(default_factory=dict)
    words: tuple[Word, ...] = ()
    tokens: tuple[int, ...] = ()
    nbest: tuple["Hypothesis", ...] = ()
    language: str | None = None
