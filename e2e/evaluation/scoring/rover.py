"""ROVER (Fiscus, 1997): align systems' outputs into a word transition network, and vote in each slot."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from e2e.hypothesis import Word
from lm.support.errors import InputError

MAX_WORDS = 20_000
"""The longest utterance: about two hours of speech. The alignment takes a byte for each slot and word."""

Slot = list[Word | None]
"""Each system's word at one position of the network. None is a NULL arc: that system has no word here."""

_SUBSTITUTION_COST = 4
_GAP_COST = 3  # of an insertion or a deletion
_PAIR, _SKIP_SLOT, _NEW_SLOT = range(3)  # the moves of the alignment


@dataclass(frozen=True)
class Rover:
    """System combination by voting, with word confidences.

    Args:
        confidence_weight: A vote counts ``1 - confidence_weight + confidence_weight * confidence``.
        gap_confidence: The confidence of a NULL arc, which is a vote for no word.
    """

    confidence_weight: float = 0.5
    gap_confidence: float = 0.7

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 <= value <= 1:
                raise InputError(f"--{name.replace('_', '-')} must be from 0 to 1, not {value}.")

    def combine(self, systems: Sequence[Sequence[Word]]) -> list[Word]:
        """Return the winning words. Ties go to the earliest system. A time is NaN if no voter gave one."""
        slots: list[Slot] = []
        for merged_systems, words in enumerate(systems):
            slots = merge(slots, words, merged_systems)
        winners: list[Word] = []
        for word in filter(None, map(self._vote, slots)):
            # Systems disagree about times, so the mean times of two neighbours may overlap.
            start = max(word.start, winners[-1].end) if winners else word.start
            winners.append(Word(word.text, start, max(word.end, start), word.confidence))
        return winners

    def _vote(self, slot: Slot) -> Word | None:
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
        return Word(text, fmean(word.start for word in timed), fmean(word.end for word in timed), confidence)


def merge(slots: Sequence[Slot], words: Sequence[Word], merged_systems: int) -> list[Slot]:
    """Align one more system's words with a network of `merged_systems` systems. Returns the new network."""
    moves = _backpointers(slots, words)
    merged: list[Slot] = []
    i, j = len(slots), len(words)
    while i or j:
        move = moves[i, j]
        slot: Slot = [None] * merged_systems
        word = None
        if move != _NEW_SLOT:
            i -= 1
            slot = slots[i]
        if move != _SKIP_SLOT:
            j -= 1
            word = words[j]
        merged.append([*slot, word])
    return merged[::-1]


def _backpointers(slots: Sequence[Slot], words: Sequence[Word]) -> np.ndarray:
    """Return the last move of the cheapest alignment of i slots with j words, [slots + 1, words + 1].

    cost[i, j] = min(cost[i-1, j-1] + (0 if slot i has word j else 4),      pair them
                     cost[i-1, j] + (0 if slot i has a NULL arc else 3),    skip the slot
                     cost[i, j-1] + 3)                                      make a new slot
    """
    vocabulary: dict[str, int] = {}
    word_ids = np.array([vocabulary.setdefault(word.text, len(vocabulary)) for word in words], dtype=int)
    insertions = _GAP_COST * np.arange(len(words) + 1)
    moves = np.full((len(slots) + 1, len(words) + 1), _NEW_SLOT, np.int8)
    cost = insertions
    for i, slot in enumerate(slots, 1):
        slot_ids = np.array([vocabulary.get(word.text, -1) for word in slot if word])
        is_in_slot = (word_ids == slot_ids[:, None]).any(axis=0)
        paired = cost[:-1] + np.where(is_in_slot, 0, _SUBSTITUTION_COST)
        skipped = cost + (_GAP_COST if all(slot) else 0)
        before_insertions = np.concatenate([skipped[:1], np.minimum(paired, skipped[1:])])
        cost = np.minimum.accumulate(before_insertions - insertions) + insertions
        moves[i, cost == skipped] = _SKIP_SLOT
        moves[i, 1:][cost[1:] == paired] = _PAIR
    return moves
