"""Keywords, and text search for them in a transcript. A hit is a `Word` whose text is the keyword."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import prod, tanh
from typing import Any, Protocol

from e2e.hypothesis import Hypothesis, Word
from e2e.text.normalizer import Normalizer, is_spaceless
from e2e.text.verbalization import verbalizations
from lm.support.errors import InputError

DEFAULT_THRESHOLD = 0.5
"""The default for the lowest confidence of a hit."""
_MAX_PAUSE_SECONDS = 1.5  # between the words of a phrase


class Spotter(Protocol):
    """A keyword spotting method for one kind of recogniser."""

    def __call__(self, encoded: Any) -> tuple[Hypothesis, list[Word]]:
        """Return an encoded clip's best hypothesis and its hits, which may overlap."""


@dataclass(frozen=True)
class Keyword:
    """A word or phrase to search for: its `text` as it was typed, and its normalised spoken `forms`."""

    text: str
    forms: tuple[str, ...]

    @classmethod
    def of(cls, text: str, normalizer: Normalizer, language: str | None) -> "Keyword":
        """Return the keyword with all verbalisations of `text`. Raises InputError if it has none."""
        if not (forms := tuple(filter(None, verbalizations(text, normalizer, language)))):
            raise InputError(f"The keyword {text!r} has no letters. Give a word or a phrase.")
        return cls(text, forms)


class TextIndex:
    """An inverted index of a transcript's normalised words.

    A written word such as "21" may have several verbalisations, each of several spoken words.
    """

    def __init__(self, words: Iterable[Word], normalizer: Normalizer, language: str | None) -> None:
        self._words: list[tuple[Word, list[list[str]]]] = []
        self._positions: dict[str, dict[int, None]] = {}  # each spoken word's ordered set of positions
        for word in (part for whole in words for part in _split_spaceless(whole)):
            if verbalized := [
                text.split() for text in verbalizations(word.text, normalizer, language) if text
            ]:
                for unit in (unit for spoken in verbalized for unit in spoken):
                    self._positions.setdefault(unit, {})[len(self._words)] = None
                self._words.append((word, verbalized))

    def find(self, keyword: Keyword) -> Iterator[Word]:
        """Yield each occurrence of `keyword`. Its confidence is the product of its words' confidences."""
        for form in keyword.forms:
            units = list(form.replace(" ", "")) if is_spaceless(form) else form.split()
            for first in self._positions.get(units[0], ()):
                if (last := self._match_end(units, first, is_first=True)) is not None:
                    words = [word for word, _ in self._words[first : last + 1]]
                    yield Word(keyword.text, words[0].start, words[-1].end, prod(w.confidence for w in words))

    def _match_end(self, units: Sequence[str], position: int, is_first: bool = False) -> int | None:
        """Return the position at which `units` end if they start at `position`, or None for no match.

        With `is_first`, they may start at any spoken word of that position's verbalisation.
        """
        word, verbalized = self._words[position]
        following = position + 1
        continues = (
            following < len(self._words) and self._words[following][0].start < word.end + _MAX_PAUSE_SECONDS
        )
        for rest in (
            spoken[skipped:] for spoken in verbalized for skipped in range(len(spoken) if is_first else 1)
        ):
            if rest[: len(units)] == units:
                return position
            is_prefix = continues and rest == units[: len(rest)]
            if is_prefix and (last := self._match_end(units[len(rest) :], following)) is not None:
                return last
        return None


def _split_spaceless(word: Word) -> list[Word]:
    """Split a word of a script without spaces into its characters, which share its time evenly."""
    if not is_spaceless(word.text):
        return [word]
    step = (word.end - word.start) / len(word.text)
    return [
        Word(letter, word.start + n * step, word.start + (n + 1) * step, word.confidence)
        for n, letter in enumerate(word.text)
    ]


def logistic(log_odds: float) -> float:
    return (1 + tanh(log_odds / 2)) / 2


def overlap(one: Word, other: Word) -> bool:
    """Whether two words overlap in time by at least a third of the shorter one."""
    shared = min(one.end, other.end) - max(one.start, other.start)
    return shared >= min(one.end - one.start, other.end - other.start) / 3


def suppress_overlaps(hits: Iterable[Word]) -> list[Word]:
    """Apply non-maximum suppression to each keyword's hits, and return the rest in order of time."""
    kept: dict[str, list[Word]] = {}
    for hit in sorted(hits, key=lambda hit: -hit.confidence):
        if not any(overlap(hit, better) for better in kept.setdefault(hit.text, [])):
            kept[hit.text].append(hit)
    return sorted((hit for same in kept.values() for hit in same), key=lambda hit: (hit.start, hit.text))
