"""ROVER (Fiscus, 1997): align several systems' words into one row of slots, and vote in each."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from e2e.hypothesis import Word
from lm.support.errors import InputError

MAX_WORDS = 20_000
"""In one utterance: two hours of speech. The alignment takes a byte for each slot and word."""

Slot = list[Word | None]
"""What each system said at one place."""
_SUBSTITUTION, _GAP = 4, 3
_PAIR, _SKIP, _NEW = range(3)


@dataclass(frozen=True)
class Voting:
    """A vote counts ``1 - confidence_weight + confidence_weight * confidence``.

    A system that has no word in a slot votes for none with `gap_confidence`.
    """

    confidence_weight: float = 0.5
    gap_confidence: float = 0.7

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 <= value <= 1:
                raise InputError(f"--{name.replace('_', '-')} must be from 0 to 1, not {value}.")

    def combine(self, systems: Sequence[Sequence[Word]]) -> list[Word]:
        """Ties go to the earliest system. Times are NaN where no voter gave any."""
        slots: list[Slot] = []
        for earlier, words in enumerate(systems):
            slots = merge(slots, words, earlier)
        elected: list[Word] = []
        for word in filter(None, map(self._elect, slots)):
            # Systems disagree about times, and their means may overlap.
            start = max(word.start, elected[-1].end) if elected else word.start
            elected.append(Word(word.text, start, max(word.end, start), word.confidence))
        return elected

    def _elect(self, slot: Slot) -> Word | None:
        votes: dict[str | None, float] = defaultdict(float)
        for word in slot:
            confidence = word.confidence if word else self.gap_confidence
            votes[word.text if word else None] += 1 - self.confidence_weight * (1 - confidence)
        text = max(votes, key=votes.__getitem__)
        if text is None:
            return None
        voters = [word for word in slot if word and word.text == text]
        timed = [word for word in voters if math.isfinite(word.start)] or voters
        confidence = sum(word.confidence for word in voters) / len(slot)
        return Word(text, fmean(w.start for w in timed), fmean(w.end for w in timed), confidence)


def merge(slots: Sequence[Slot], words: Sequence[Word], earlier: int) -> list[Slot]:
    """Add one system's words to the slots of `earlier` systems, at the least cost."""
    moves = _moves(slots, words)
    merged: list[Slot] = []
    i, j = len(slots), len(words)
    while i or j:
        move = moves[i, j]
        before: Slot = [None] * earlier if move == _NEW else slots[i - 1]
        merged.append([*before, None if move == _SKIP else words[j - 1]])
        i, j = i - int(move != _NEW), j - int(move != _SKIP)
    return merged[::-1]


def _moves(slots: Sequence[Slot], words: Sequence[Word]) -> np.ndarray:
    """The last move of the cheapest way to each [slots + 1, words + 1].

    cost[i, j] = min(cost[i-1, j-1] + (0 if slot i has word j else 4),     pair them
                     cost[i-1, j] + (0 if slot i has a gap else 3),        skip the slot
                     cost[i, j-1] + 3)                                     a new slot
    """
    numbers: dict[str, int] = {}
    spoken = np.array([numbers.setdefault(word.text, len(numbers)) for word in words], dtype=int)
    ramp = _GAP * np.arange(len(words) + 1)
    moves = np.full((len(slots) + 1, len(words) + 1), _NEW, np.int8)
    cost = ramp
    for i, slot in enumerate(slots, 1):
        held = np.array([numbers.get(word.text, -1) for word in slot if word])
        paired = cost[:-1] + _SUBSTITUTION * (spoken != held[:, None]).all(axis=0)
        skipped = cost + (_GAP if all(slot) else 0)
        reached = np.concatenate([skipped[:1], np.minimum(paired, skipped[1:])])
        cost = np.minimum.accumulate(reached - ramp) + ramp
        moves[i, cost == skipped] = _SKIP
        moves[i, 1:][cost[1:] == paired] = _PAIR
    return moves
