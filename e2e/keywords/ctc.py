"""Where a CTC head's output comes near to spelling a phrase, in any of the ways that its tokens allow."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from e2e.text.normalizer import is_spaceless
from e2e.text.vocabulary import Vocabulary
from lm.support.jit import kernel

_BLANK = -1  # the column for whichever token that writes nothing is cheapest


class Costs(NamedTuple):
    """By how much each of the `tokens` [frames, tokens + 1] is less likely than its frame's best.

    That a new word begins after frame t costs ending[t, 0], with the token initials[t]. A path that is in
    that very token would only repeat it, and pays ending[t, 1] for the next best.
    """

    tokens: np.ndarray
    initials: np.ndarray
    ending: np.ndarray


class Spellings(NamedTuple):
    """State s takes column columns[s] of a frame, after itself or sources[offsets[s]:offsets[s + 1]].

    Paths may begin in `firsts` and end in `lasts`. A state `sounds` if it writes a letter of the phrase.
    """

    columns: np.ndarray
    offsets: np.ndarray
    sources: np.ndarray
    firsts: np.ndarray
    lasts: np.ndarray
    sounds: np.ndarray
    is_spaced: bool


class Speller:
    def __init__(self, vocabulary: Vocabulary) -> None:
        self._tokens: dict[bytes, list[int]] = defaultdict(list)
        for token, spelling in enumerate(vocabulary.spellings):
            self._tokens[_folded(spelling.decode(errors="surrogateescape"))].append(token)
        self._silent = sorted({vocabulary.blank, *self._tokens.pop(b"", ())})
        self._initial = [token for text, same in self._tokens.items() if text[:1] == b" " for token in same]

    def costs(self, log_probs: np.ndarray) -> Costs:
        """With a frame before the first. Both ends of the clip are boundaries of words."""
        costs = np.full((len(log_probs) + 1, log_probs.shape[1] + 1), np.inf, np.float32)
        costs[1:, :-1] = log_probs.max(axis=1, keepdims=True) - log_probs
        costs[0, self._tokens.get(b" ", [])] = 0
        costs[:, _BLANK] = costs[:, self._silent].min(axis=1)
        beginnings = np.pad(costs[1:, self._initial], ((0, 1), (0, 2)), constant_values=np.inf)
        beginnings[-1] = 0
        cheapest = np.argpartition(beginnings, 1, axis=1)[:, :2]
        initials = np.array([*self._initial, 0, 0])[cheapest[:, 0]]
        return Costs(costs, initials, np.take_along_axis(beginnings, cheapest, axis=1))

    def spellings(self, phrase: str) -> Spellings | None:
        """None if the tokens cannot write it. Where words are spaced, it has to stand between spaces."""
        is_spaced = bool(self._initial) and not is_spaceless(phrase)
        text = _folded(" " * is_spaced + phrase)
        columns, sources, firsts, sounds = list[int](), list[list[int]](), list[bool](), list[bool]()
        ending: dict[int, list[int]] = {0: []}  # the states in which so many bytes have been written

        def add(column: int, start: int, end: int) -> None:
            sources.append([state for state in ending[start] if columns[state] != column])
            ending.setdefault(end, []).append(len(columns))
            columns.append(column)
            firsts.append(start == 0)
            sounds.append(bool(text[start:end].strip()))

        for start in (start for start in range(len(text)) if start in ending):
            if start:
                add(_BLANK, start, start)
            for end in range(start + 1, len(text) + 1):
                for token in self._tokens.get(text[start:end], ()):
                    add(token, start, end)
        if (end := len(text)) not in ending:
            return None
        add(_BLANK, end, end)
        offsets, flat = np.cumsum([0, *map(len, sources)]), [state for each in sources for state in each]
        graph = np.array(columns), offsets, np.array(flat, np.int64), np.array(firsts), np.array(ending[end])
        return Spellings(*graph, np.array(sounds), is_spaced)


def _folded(text: str) -> bytes:
    return text.lower().encode(errors="surrogateescape")


def matches(costs: Costs, spellings: Spellings, limit: float) -> Iterator[tuple[int, int, float]]:
    """The first frame, end and cost of each path within `limit` that beats those to the frames beside it."""
    totals, spans = _cheapest(costs, spellings)
    is_least = (totals <= limit) & (totals <= np.append(totals[1:], np.inf))
    for frame in np.flatnonzero(is_least & (totals < np.append(np.inf, totals[:-1]))).tolist():
        yield int(spans[frame, 0]) - 1, int(spans[frame, 1]) - 1, float(totals[frame])


@kernel
def _cheapest(frames: Costs, spellings: Spellings) -> tuple[np.ndarray, np.ndarray]:
    """For each frame, the cost of the best path that ends there, and the span of its sounding frames.

    total[t, s] = costs[t, column[s]] + min(total[t - 1, s], total[t - 1, sources of s], 0 if s is first).
    Sources come before their states, so `total` is updated in place from the right.
    """
    (costs, initials, ending), (columns, offsets, sources, firsts, lasts, sounds, is_spaced) = (
        frames,
        spellings,
    )
    totals, spans = np.full(len(costs), np.inf), np.zeros((len(costs), 2), np.int64)
    total, start, end = np.full(len(columns), np.inf), np.full(len(columns), -1), np.full(len(columns), -1)
    for t in range(len(costs)):
        for s in range(len(columns) - 1, -1, -1):
            before = s
            for index in range(offsets[s], offsets[s + 1]):
                before = sources[index] if total[sources[index]] < total[before] else before
            if firsts[s] and total[before] > 0:
                total[s], start[s] = 0.0, -1
            else:
                total[s], start[s], end[s] = total[before], start[before], end[before]
            total[s] += costs[t, columns[s]]
            if sounds[s]:
                start[s], end[s] = t if start[s] < 0 else start[s], t + 1
        for s in lasts:
            ended = total[s] + (ending[t, int(columns[s] == initials[t])] if is_spaced else 0.0)
            if ended < totals[t]:
                totals[t], spans[t, 0], spans[t, 1] = ended, start[s], end[s]
    return totals, spans
