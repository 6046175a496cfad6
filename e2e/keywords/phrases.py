"""What is searched for, and how it is found in a transcript. A hit is a `Word` whose text is the keyword."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import prod, tanh
from typing import Any, Protocol

from e2e.hypothesis import Hypothesis, Word
from e2e.text.normalizer import Normalizer, is_spaceless
from e2e.text.verbalization import readings
from lm.support.errors import InputError

THRESHOLD = 0.5
"""The default for a hit's confidence."""
_LONGEST_PAUSE = 1.5  # seconds between the words of a phrase


class Spotter(Protocol):
    def __call__(self, encoded: Any) -> tuple[Hypothesis, list[Word]]:
        """One clip's transcript and its hits, which may overlap."""


@dataclass(frozen=True)
class Keyword:
    """`text` is as it was typed, and `forms` are the ways to say it, normalised."""

    text: str
    forms: tuple[str, ...]

    @classmethod
    def of(cls, text: str, normalizer: Normalizer, language: str | None) -> "Keyword":
        if not (forms := tuple(filter(None, readings(text, normalizer, language)))):
            raise InputError(f"The keyword {text!r} has no letters. Give a word or a phrase.")
        return cls(text, forms)


class TextIndex:
    """A transcript's words, normalised. A number may be read in several ways, each of several words."""

    def __init__(self, words: Iterable[Word], normalizer: Normalizer, language: str | None) -> None:
        self._words: list[tuple[Word, list[list[str]]]] = []
        self._places: dict[str, dict[int, None]] = {}
        for word in (part for whole in words for part in _parts(whole)):
            if ways := [text.split() for text in readings(word.text, normalizer, language) if text]:
                for unit in (unit for way in ways for unit in way):
                    self._places.setdefault(unit, {})[len(self._words)] = None
                self._words.append((word, ways))

    def find(self, keyword: Keyword) -> Iterator[Word]:
        """A hit's confidence is that all its words are right."""
        for form in keyword.forms:
            units = list(form.replace(" ", "")) if is_spaceless(form) else form.split()
            for first in self._places.get(units[0], ()):
                if (last := self._last(units, first, is_first=True)) is not None:
                    words = [word for word, _ in self._words[first : last + 1]]
                    yield Word(keyword.text, words[0].start, words[-1].end, prod(w.confidence for w in words))

    def _last(self, units: Sequence[str], place: int, is_first: bool = False) -> int | None:
        """The word in which `units` end if they begin at `place`: anywhere in that word if it `is_first`."""
        word, ways = self._words[place]
        goes_on = place + 1 < len(self._words) and self._words[place + 1][0].start < word.end + _LONGEST_PAUSE
        for rest in (way[skipped:] for way in ways for skipped in range(len(way) if is_first else 1)):
            if rest[: len(units)] == units:
                return place
            is_prefix = goes_on and rest == units[: len(rest)]
            if is_prefix and (last := self._last(units[len(rest) :], place + 1)) is not None:
                return last
        return None


def _parts(word: Word) -> list[Word]:
    """In a script without spaces, each character is a word, with an even share of the time."""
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
    """Whether they share more than a third of the shorter."""
    shared = min(one.end, other.end) - max(one.start, other.start)
    return shared >= min(one.end - one.start, other.end - other.start) / 3


def apart(hits: Iterable[Word]) -> list[Word]:
    """In order of time, without the hits that overlap a surer one of the same keyword."""
    kept: dict[str, list[Word]] = {}
    for hit in sorted(hits, key=lambda hit: -hit.confidence):
        if not any(overlap(hit, surer) for surer in kept.setdefault(hit.text, [])):
            kept[hit.text].append(hit)
    return sorted((hit for same in kept.values() for hit in same), key=lambda hit: (hit.start, hit.text))
