"""Beam search of a DTW word-end lattice for the best sentences, with a length bonus and a word n-gram."""

from typing import NamedTuple

import numpy as np

from e2e.baselines.dtw.onepass import WordEndLattice
from lm.ngram.lookup import advance
from lm.ngram.table import Table
from lm.support.jit import kernel

UnitPath = list[tuple[int, int]]
"""A sentence in a lattice, as the (last frame, unit) of each word or silence."""

# `state` is the LM state, `history` a hash of the words so far, and `parent` the previous token's slot.
_TOKEN = np.dtype([("score", "f8"), ("state", "i8"), ("history", "i8"), ("unit", "i4"), ("parent", "i4")])
_CONFIDENCE_TEMPERATURE = 0.03  # of the softmax over competing words, as a fraction of the word's own cost
_HISTORY_HASH_PRIME = 1_000_003


class WordScoring(NamedTuple):
    """The scores that the search adds for each word.

    `bonuses` holds each word's length bonus less any OOV penalty. `ids` holds each word's id in the n-gram,
    followed by that of ``</s>``.
    """

    bonuses: np.ndarray
    ids: np.ndarray
    start_state: int = 0
    lm_weight: float = 0.0


def best_paths(
    lattice: WordEndLattice, scoring: WordScoring, table: Table | None, beam: int, count: int
) -> list[UnitPath]:
    """Return up to `count` paths with different words, best first. The lattice's last unit is silence."""
    tokens = np.zeros((len(lattice.costs) + 1, max(beam, count)), _TOKEN)
    tokens["score"] = -np.inf
    tokens[0, 0] = (0.0, scoring.start_state, 0, 0, 0)
    finals = _search(lattice, scoring, table, count > 1, tokens)
    ranked = np.argsort(-finals, kind="stable")[:count]
    return [_trace_back(lattice, tokens, slot) for slot in ranked if finals[slot] > -np.inf]


def _trace_back(lattice: WordEndLattice, tokens: np.ndarray, slot: int) -> UnitPath:
    path = []
    boundary = len(tokens) - 1
    units = tokens["unit"]
    parents = tokens["parent"]
    while boundary > 0:
        path.append((boundary - 1, int(units[boundary, slot])))
        boundary, slot = int(lattice.starts[path[-1]]), parents[boundary, slot]
    return path[::-1]


def confidence(lattice: WordEndLattice, frame: int, unit: int) -> float:
    """Return the confidence of a word that ends at `frame`: a softmax over all words that could end there."""
    extra_costs = lattice.totals[frame, :-1] - lattice.totals[frame, unit]
    scale = _CONFIDENCE_TEMPERATURE * max(float(lattice.costs[frame, unit]), 1e-6)
    return float(np.exp(-np.logaddexp.reduce(-extra_costs / scale)))


@kernel
def _search(
    lattice: WordEndLattice,
    scoring: WordScoring,
    table: Table | None,
    separate_histories: bool,
    tokens: np.ndarray,
) -> np.ndarray:
    """Fill `tokens` [frames + 1, beam], each row best first, and return the last row's final scores.

    S(t + 1, next(s, w)) = max S(start(t, w), s) - cost(t, w) + bonus(w) + lm_weight log P(w | s)
    """
    for t in range(len(lattice.costs)):
        row = tokens[t + 1]
        for unit in range(lattice.costs.shape[1]):
            is_word = unit < len(scoring.bonuses)
            gain = (scoring.bonuses[unit] if is_word else 0.0) - lattice.costs[t, unit]
            for parent in range(len(row)):
                previous = tokens[lattice.starts[t, unit], parent]
                score = previous.score + gain
                state = previous.state
                history = previous.history
                if score <= row[-1].score:
                    break
                if is_word and separate_histories:
                    history = history * _HISTORY_HASH_PRIME + unit + 1
                if table is not None and is_word:
                    log_prob, state = advance(table, state, scoring.ids[unit])
                    score += scoring.lm_weight * log_prob
                slot = _recombine(row, score, state, history)
                if slot >= 0:
                    new = row[slot]
                    new.score = score
                    new.state = state
                    new.history = history
                    new.unit = unit
                    new.parent = parent
    finals = np.empty(tokens.shape[1])
    for slot, last in enumerate(tokens[-1]):
        finals[slot] = last.score
        if table is not None:
            finals[slot] += scoring.lm_weight * advance(table, last.state, scoring.ids[-1])[0]
    return finals


@kernel
def _recombine(row: np.ndarray, score: float, state: int, history: int) -> int:
    """Make room for a new token in a row that is sorted best first. Return its slot, or -1 to drop it.

    It replaces a worse token with the same LM state and history, or else the worst token.
    """
    slot = 0
    while slot < len(row) - 1 and (row[slot].state != state or row[slot].history != history):
        slot += 1
    if score <= row[slot].score:
        return -1
    while slot > 0 and row[slot - 1].score < score:
        row[slot] = row[slot - 1]
        slot -= 1
    return slot
