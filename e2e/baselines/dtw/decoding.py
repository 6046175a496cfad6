"""From a lattice of matched words to the best sentences, under a length bonus and an n-gram."""

from typing import NamedTuple

import numpy as np

from e2e.baselines.dtw.onepass import Lattice
from lm.ngram.lookup import advance
from lm.ngram.table import Table
from lm.support.jit import kernel

Path = list[tuple[int, int]]
"""Where in a lattice each unit of a sentence ends: (last frame, unit)."""

_TOKEN = np.dtype([("score", "f8"), ("state", "i8"), ("history", "i8"), ("unit", "i4"), ("parent", "i4")])
_TEMPERATURE = 0.03


class Scoring(NamedTuple):
    """`bonuses` and the n-gram's `ids` are by word; one more id is the end of the sentence."""

    bonuses: np.ndarray
    ids: np.ndarray
    start_state: int = 0
    lm_weight: float = 0.0


def best_paths(lattice: Lattice, scoring: Scoring, table: Table | None, beam: int, count: int) -> list[Path]:
    """Up to `count` paths with different words, the best first. Units past the words are silence."""
    tokens = np.zeros((len(lattice.costs) + 1, max(beam, count)), _TOKEN)
    tokens["score"] = -np.inf
    tokens[0, 0] = (0.0, scoring.start_state, 0, 0, 0)
    finals = _search(lattice, scoring, table, count > 1, tokens)
    ranked = np.argsort(-finals, kind="stable")[:count]
    return [_trace(lattice, tokens, slot) for slot in ranked if finals[slot] > -np.inf]


def _trace(lattice: Lattice, tokens: np.ndarray, slot: int) -> Path:
    path, boundary, units, parents = [], len(tokens) - 1, tokens["unit"], tokens["parent"]
    while boundary > 0:
        path.append((boundary - 1, int(units[boundary, slot])))
        boundary, slot = int(lattice.starts[path[-1]]), parents[boundary, slot]
    return path[::-1]


def confidence(lattice: Lattice, frame: int, unit: int) -> float:
    """A word's share among all words that could end at `frame`, by their extra cost relative to its own."""
    extra = lattice.totals[frame, :-1] - lattice.totals[frame, unit]
    scale = _TEMPERATURE * max(float(lattice.costs[frame, unit]), 1e-6)
    return float(np.exp(-np.logaddexp.reduce(-extra / scale)))


@kernel
def _search(
    lattice: Lattice, scoring: Scoring, table: Table | None, keep_apart: bool, tokens: np.ndarray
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
                before = tokens[lattice.starts[t, unit], parent]
                score, state, history = before.score + gain, before.state, before.history
                if score <= row[-1].score:
                    break
                if is_word and keep_apart:
                    history = history * 1_000_003 + unit + 1
                if table is not None and is_word:
                    log_prob, state = advance(table, state, scoring.ids[unit])
                    score += scoring.lm_weight * log_prob
                slot = _make_room(row, score, state, history)
                if slot >= 0:
                    new = row[slot]
                    new.score, new.state, new.history, new.unit, new.parent = (
                        score,
                        state,
                        history,
                        unit,
                        parent,
                    )
    finals = np.empty(tokens.shape[1])
    for slot, last in enumerate(tokens[-1]):
        finals[slot] = last.score
        if table is not None:
            finals[slot] += scoring.lm_weight * advance(table, last.state, scoring.ids[-1])[0]
    return finals


@kernel
def _make_room(row: np.ndarray, score: float, state: int, history: int) -> int:
    """Push out the token with the same future, or else the worst. Returns the free slot, or -1."""
    slot = 0
    while slot < len(row) - 1 and (row[slot].state != state or row[slot].history != history):
        slot += 1
    if score <= row[slot].score:
        return -1
    while slot > 0 and row[slot - 1].score < score:
        row[slot] = row[slot - 1]
        slot -= 1
    return slot
