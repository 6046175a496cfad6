"""The forward, backward and Viterbi algorithms on the graph of a transcript, in the log domain.

Only the cells inside the beam are stored, so time and memory grow with the frames alone. States from
which the end is out of reach are dropped first, so a path is found whenever there is one.
"""

from typing import NamedTuple

import numpy as np

from e2e.baselines.hmm.gmm import Occupancy, Scorer, emission
from e2e.baselines.hmm.graph import Graph
from lm.support.jit import kernel

_CELL = np.dtype([("state", "i4"), ("previous", "i4"), ("alpha", "f8"), ("emitted", "f8")])
_LOG_SMALLEST = np.log(1e-6)  # smaller posteriors are left out of an occupancy


class Alignment(NamedTuple):
    """`occupancy` is over the graph's states. For a best path, scores[t] is its score up to frame t."""

    log_likelihood: float
    occupancy: Occupancy
    scores: np.ndarray | None = None


def forward_backward(
    graph: Graph, senones: np.ndarray, scorer: Scorer, inputs: np.ndarray, beam: float = np.inf
) -> Alignment:
    """All paths. `senones` gives that of each state; `inputs` has at least `graph.shortest` frames."""
    cells, bounds = _forward(graph, senones, scorer, inputs, beam, False)
    total = np.logaddexp.reduce(_final_scores(cells[bounds[-2] :], senones, scorer))
    weights, stays = _backward(graph, senones, scorer, cells, bounds, total)
    kept = np.flatnonzero(weights)
    frames = (np.searchsorted(bounds, kept, "right") - 1).astype(np.int32)
    return Alignment(float(total), Occupancy(frames, cells["state"][kept], weights[kept], stays[kept]))


def viterbi(
    graph: Graph, senones: np.ndarray, scorer: Scorer, inputs: np.ndarray, beam: float = np.inf
) -> Alignment:
    """The best path, for the same arguments as `forward_backward`."""
    cells, bounds = _forward(graph, senones, scorer, inputs, beam, True)
    finals = _final_scores(cells[bounds[-2] :], senones, scorer)
    path = _trace_back(cells, bounds[-2] + finals.argmax(), len(inputs))
    states = cells["state"][path]
    stays = np.append(states[:-1] == states[1:], False).astype(np.float32)
    occupancy = Occupancy(np.arange(len(path), dtype=np.int32), states, np.ones_like(stays), stays)
    return Alignment(float(finals.max()), occupancy, cells["alpha"][path])


def _final_scores(last_cells: np.ndarray, senones: np.ndarray, scorer: Scorer) -> np.ndarray:
    return last_cells["alpha"] + scorer.leave[senones[last_cells["state"]]]


@kernel
def log_add(a: float, b: float) -> float:
    high, low = max(a, b), min(a, b)
    return high + np.log1p(np.exp(low - high)) if low > high - 20.0 else high


@kernel
def _forward(
    graph: Graph, senones: np.ndarray, scorer: Scorer, inputs: np.ndarray, beam: float, best_only: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The cells of frame t are cells[bounds[t]:bounds[t + 1]].

    alpha[t, j] = b_j(t) + logsumexp_i(alpha[t - 1, i] + a_ij), with max for logsumexp if `best_only`.
    """
    frames = len(inputs)
    cells, bounds = np.empty(8 * frames, _CELL), np.zeros(frames + 1, np.int64)
    arriving, previous = np.full(len(senones), -np.inf), np.zeros(len(senones), np.int32)
    emitted, emitted_at = np.empty(len(scorer.stay)), np.full(len(scorer.stay), -1)
    high = count = 0
    for state in graph.starts:
        arriving[state], high = 0.0, max(high, state)
    low = 0
    for t in range(frames):
        if count + high - low >= len(cells):
            cells = grown(cells, count + high - low)
        best = -np.inf
        for state in range(low, high + 1):
            if arriving[state] > -np.inf and graph.remaining[state] < frames - t:
                senone = senones[state]
                if emitted_at[senone] != t:
                    emitted[senone], emitted_at[senone] = emission(scorer, senone, inputs, t), t
                cell = cells[count]
                cell["state"], cell["previous"], cell["emitted"] = state, previous[state], emitted[senone]
                cell["alpha"] = arriving[state] + emitted[senone]
                best = max(best, cell["alpha"])
                count += 1
            arriving[state] = -np.inf
        bounds[t + 1] = count

        low, high = len(senones), 0
        for index in range(bounds[t], count):
            state, alpha = cells[index]["state"], cells[index]["alpha"]
            if alpha < best - beam:
                cells[index]["alpha"] = -np.inf
                continue
            # The arc before the state's first stands for its self-loop.
            for arc in range(graph.offsets[state] - 1, graph.offsets[state + 1]):
                loops = arc < graph.offsets[state]
                target = state if loops else graph.targets[arc]
                score = alpha + (scorer.stay[senones[state]] if loops else scorer.leave[senones[state]])
                if not best_only:
                    arriving[target] = log_add(arriving[target], score)
                elif score > arriving[target]:
                    arriving[target], previous[target] = score, index
                low, high = min(low, target), max(high, target)
    return cells[:count], bounds


@kernel
def _backward(
    graph: Graph, senones: np.ndarray, scorer: Scorer, cells: np.ndarray, bounds: np.ndarray, total: float
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior of each cell, and of its self-loop.

    beta[t, i] = logsumexp_j(a_ij + b_j(t + 1) + beta[t + 1, j]), and the posterior is alpha + beta - total.
    """
    weights, stays = np.zeros(len(cells), np.float32), np.zeros(len(cells), np.float32)
    onwards = np.full((2, len(senones)), -np.inf)  # b_j(t) + beta[t, j], for even and for odd t
    last = len(bounds) - 2
    for t in range(last, -1, -1):
        now, ahead = t % 2, (t + 1) % 2
        for index in range(bounds[t], bounds[t + 1]):
            state, alpha = cells[index]["state"], cells[index]["alpha"]
            leaving = 0.0 if t == last else -np.inf
            for arc in range(graph.offsets[state], graph.offsets[state + 1]):
                leaving = log_add(leaving, onwards[ahead, graph.targets[arc]])
            looping = scorer.stay[senones[state]] + onwards[ahead, state]
            beta = log_add(looping, scorer.leave[senones[state]] + leaving)
            if alpha + beta - total > _LOG_SMALLEST:
                weights[index], stays[index] = np.exp(alpha + beta - total), np.exp(alpha + looping - total)
                onwards[now, state] = beta + cells[index]["emitted"]
        for index in range(bounds[t + 1], bounds[min(t + 2, last + 1)]):
            onwards[ahead, cells[index]["state"]] = -np.inf
    return weights, stays


@kernel
def _trace_back(cells: np.ndarray, index: int, frames: int) -> np.ndarray:
    path = np.empty(frames, np.int64)
    for t in range(frames - 1, -1, -1):
        path[t], index = index, cells[index]["previous"]
    return path


@kernel
def grown(records: np.ndarray, needed: int) -> np.ndarray:
    """A copy with room for twice `needed` records."""
    larger = np.empty(2 * needed, records.dtype)
    for index in range(len(records)):
        larger[index] = records[index]
    return larger
