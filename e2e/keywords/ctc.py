"""CTC keyword spotting: a Viterbi search for a phrase, from any frame and in any tokenisation."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from e2e.text.normalizer import is_spaceless
from e2e.text.vocabulary import Vocabulary
from lm.support.jit import kernel

_BLANK = -1  # the column of `FrameCosts.tokens` for the cheapest token that writes nothing


class FrameCosts(NamedTuple):
    """One clip's token costs. A cost is how many nats a token's log-probability is below its frame's best.

    Row 0 is an extra frame before the clip, in which a space is free.

    Args:
        tokens: [frames + 1, tokens + 1]. The last column is `_BLANK`.
        next_word_token: For each frame, the cheapest token that starts a word in the following frame.
        word_boundary: [frames + 1, 2]. Column 0 is the cost of that token, and column 1 that of the second
            cheapest. A path that is already in the cheapest token pays column 1, since CTC merges repeats.
    """

    tokens: np.ndarray
    next_word_token: np.ndarray
    word_boundary: np.ndarray


class KeywordGraph(NamedTuple):
    """A CTC graph that accepts every tokenisation of one phrase. Its states are in topological order.

    Args:
        columns: The column of `FrameCosts.tokens` that each state emits.
        offsets: The predecessors of state s are itself and ``sources[offsets[s]:offsets[s + 1]]``.
        sources: The predecessors of all states, concatenated.
        is_initial: Whether a path may start in each state.
        finals: The states in which a path may end.
        writes_letter: Whether each state writes a letter of the phrase, and not a blank or a space.
        needs_word_boundary: Whether a new word must start after the phrase.
    """

    columns: np.ndarray
    offsets: np.ndarray
    sources: np.ndarray
    is_initial: np.ndarray
    finals: np.ndarray
    writes_letter: np.ndarray
    needs_word_boundary: bool


class TokenIndex:
    """A CTC vocabulary, indexed by the lower-case UTF-8 bytes that each token writes."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self._tokens: dict[bytes, list[int]] = defaultdict(list)
        for token, spelling in enumerate(vocabulary.spellings):
            self._tokens[_lower_bytes(spelling.decode(errors="surrogateescape"))].append(token)
        self._blanks = sorted({vocabulary.blank, *self._tokens.pop(b"", ())})
        self._word_starts = [
            token for text, tokens in self._tokens.items() if text.startswith(b" ") for token in tokens
        ]

    def frame_costs(self, log_probs: np.ndarray) -> FrameCosts:
        """Return the costs for CTC log-probabilities [frames, tokens]. Both ends count as word boundaries."""
        costs = np.full((len(log_probs) + 1, log_probs.shape[1] + 1), np.inf, np.float32)
        costs[1:, :-1] = log_probs.max(axis=1, keepdims=True) - log_probs
        costs[0, self._tokens.get(b" ", [])] = 0
        costs[:, _BLANK] = costs[:, self._blanks].min(axis=1)
        # Two columns of padding ensure that every frame has a cheapest and a second cheapest.
        word_starts = np.pad(costs[1:, self._word_starts], ((0, 1), (0, 2)), constant_values=np.inf)
        word_starts[-1] = 0
        cheapest = np.argpartition(word_starts, 1, axis=1)[:, :2]
        next_word_token = np.array([*self._word_starts, 0, 0])[cheapest[:, 0]]
        return FrameCosts(costs, next_word_token, np.take_along_axis(word_starts, cheapest, axis=1))

    def keyword_graph(self, phrase: str) -> KeywordGraph | None:
        """Return the graph of `phrase`, or None if the tokens cannot spell it.

        In a script with spaces, the graph matches only whole words.
        """
        needs_word_boundary = bool(self._word_starts) and not is_spaceless(phrase)
        text = _lower_bytes(f" {phrase}" if needs_word_boundary else phrase)
        columns: list[int] = []
        sources: list[list[int]] = []
        is_initial: list[bool] = []
        writes_letter: list[bool] = []
        states_at: dict[int, list[int]] = {0: []}  # by the number of bytes of `text` that have been written

        def add_state(column: int, start: int, end: int) -> None:
            sources.append([state for state in states_at[start] if columns[state] != column])
            states_at.setdefault(end, []).append(len(columns))
            columns.append(column)
            is_initial.append(start == 0)
            writes_letter.append(bool(text[start:end].strip()))

        for start in range(len(text)):
            if start not in states_at:
                continue
            if start:
                add_state(_BLANK, start, start)
            for end in range(start + 1, len(text) + 1):
                for token in self._tokens.get(text[start:end], ()):
                    add_state(token, start, end)
        if len(text) not in states_at:
            return None
        add_state(_BLANK, len(text), len(text))
        return KeywordGraph(
            columns=np.array(columns),
            offsets=np.cumsum([0, *map(len, sources)]),
            sources=np.array([state for each in sources for state in each], np.int64),
            is_initial=np.array(is_initial),
            finals=np.array(states_at[len(text)]),
            writes_letter=np.array(writes_letter),
            needs_word_boundary=needs_word_boundary,
        )


def _lower_bytes(text: str) -> bytes:
    return text.lower().encode(errors="surrogateescape")


def find_matches(costs: FrameCosts, graph: KeywordGraph, max_cost: float) -> Iterator[tuple[int, int, float]]:
    """Yield the first frame, end frame and cost of each match: a local minimum of the Viterbi cost."""
    totals, spans = _viterbi(costs, graph)
    is_minimum = (totals < np.append(np.inf, totals[:-1])) & (totals <= np.append(totals[1:], np.inf))
    for frame in np.flatnonzero(is_minimum & (totals <= max_cost)).tolist():
        first, end = spans[frame] - 1  # the costs have an extra frame before the clip
        yield int(first), int(end), float(totals[frame])


@kernel
def _viterbi(frames: FrameCosts, graph: KeywordGraph) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each frame, the cost of the best path that ends there and the frame span of its letters.

    total[t, s] = costs[t, column[s]] + min(total[t - 1, s], total[t - 1, sources of s], 0 if s is initial).
    Sources come before their states, so `total` is updated in place from the right.
    """
    costs, next_word_token, word_boundary = frames
    columns, offsets, sources, is_initial, finals, writes_letter, needs_word_boundary = graph
    totals = np.full(len(costs), np.inf)
    spans = np.zeros((len(costs), 2), np.int64)
    total = np.full(len(columns), np.inf)
    start = np.full(len(columns), -1)
    end = np.full(len(columns), -1)
    for t in range(len(costs)):
        for s in range(len(columns) - 1, -1, -1):
            before = s
            for index in range(offsets[s], offsets[s + 1]):
                before = sources[index] if total[sources[index]] < total[before] else before
            if is_initial[s] and total[before] > 0:
                total[s] = 0.0
                start[s] = -1
            else:
                total[s] = total[before]
                start[s], end[s] = start[before], end[before]
            total[s] += costs[t, columns[s]]
            if writes_letter[s]:
                start[s] = t if start[s] < 0 else start[s]
                end[s] = t + 1
        for s in finals:
            ended = total[s]
            if needs_word_boundary:
                ended += word_boundary[t, 1 if columns[s] == next_word_token[t] else 0]
            if ended < totals[t]:
                totals[t] = ended
                spans[t, 0], spans[t, 1] = start[s], end[s]
    return totals, spans
