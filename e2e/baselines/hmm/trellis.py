"""Forward-backward and Viterbi alignment on a training graph, in the log domain with beam pruning.

A cell is a pair of a frame and a state. Only the cells inside the beam are stored, so time and memory grow
with the number of frames alone. States from which the end is out of reach are dropped before pruning, so a
path is found whenever one exists.
"""

from typing import NamedTuple

import numpy as np

from e2e.baselines.hmm.gmm import Occupancy, SenoneScorer, emission
from e2e.baselines.hmm.graph import TrainingGraph
from lm.support.jit import kernel

_CELL = np.dtype([("state", "i4"), ("previous", "i4"), ("alpha", "f8"), ("emitted", "f8")])
_MIN_LOG_POSTERIOR = np.log(1e-6)  # smaller posteriors are left out of an occupancy


class StateAlignment(NamedTuple):
    """An utterance's log-likelihood, and the posteriors of its graph's states.

    A Viterbi alignment also has `scores`, the cumulative score of the best path at each frame.
    """

    log_likelihood: float
    occupancy: Occupancy
    scores: np.ndarray | None = None


def forward_backward(
    graph: TrainingGraph, senones: np.ndarray, scorer: SenoneScorer, inputs: np.ndarray, beam: float = np.inf
) -> StateAlignment:
    """Return the state posteriors over all paths, for Baum-Welch training.

    senones[s] is the senone of state s. `inputs` must have at least `graph.min_frames` frames.
    """
    cells, bounds = _forward(graph, senones, scorer, inputs, beam, False)
    total = np.logaddexp.reduce(_final_scores(cells[bounds[-2] :], senones, scorer))
    weights, stays = _backward(graph, senones, scorer, cells, bounds, total)
    kept = np.flatnonzero(weights)
    frames = (np.searchsorted(bounds, kept, "right") - 1).astype(np.int32)
    return StateAlignment(float(total), Occupancy(frames, cells["state"][kept], weights[kept], stays[kept]))


def viterbi(
    graph: TrainingGraph, senones: np.ndarray, scorer: SenoneScorer, inputs: np.ndarray, beam: float = np.inf
) -> StateAlignment:
    """Return the best path, a forced alignment. The arguments are those of `forward_backward`."""
    cells, bounds = _forward(graph, senones, scorer, inputs, beam, True)
    finals = _final_scores(cells[bounds[-2] :], senones, scorer)
    path = _trace_back(cells, bounds[-2] + finals.argmax(), len(inputs))
    states = cells["state"][path]
    stays = np.append(states[:-1] == states[1:], False).astype(np.float32)
    occupancy = Occupancy(np.arange(len(path), dtype=np.int32), states, np.ones_like(stays), stays)
    return StateAlignment(float(finals.max()), occupancy, cells["alpha"][path])


def _final_scores(last_cells: np.ndarray, senones: np.ndarray, scorer: SenoneScorer) -> np.ndarray:
    return last_cells["alpha"] + scorer.leave[senones[last_cells["state"]]]


@kernel
def log_add(a: float, b: float) -> float:
    """Return log(exp(a) + exp(b)), ignoring a term that is more than 20 nats below the other."""
    high = max(a, b)
    low = min(a, b)
    return high + np.log1p(np.exp(low - high)) if low > high - 20.0 else high


@kernel
def _forward(
    graph: TrainingGraph,
    senones: np.ndarray,
    scorer: SenoneScorer,
    inputs: np.ndarray,
    beam: float,
    is_viterbi: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Run the forward pass, and return `cells` and `bounds`: frame t has cells[bounds[t]:bounds[t + 1]].

    alpha[t, j] = b_j(t) + logsumexp_i(alpha[t - 1, i] + a_ij), with max for logsumexp if `is_viterbi`.
    """
    frames = len(inputs)
    cells = np.empty(8 * frames, _CELL)
    bounds = np.zeros(frames + 1, np.int64)
    arriving = np.full(len(senones), -np.inf)
    previous = np.zeros(len(senones), np.int32)
    emissions = np.empty(len(scorer.stay))
    emission_frames = np.full(len(scorer.stay), -1)
    high = count = 0
    for state in graph.starts:
        arriving[state] = 0.0
        high = max(high, state)
    low = 0
    for t in range(frames):
        if count + high - low >= len(cells):
            cells = enlarged(cells, count + high - low)
        best = -np.inf
        for state in range(low, high + 1):
            if arriving[state] > -np.inf and graph.remaining[state] < frames - t:
                senone = senones[state]
                if emission_frames[senone] != t:
                    emissions[senone] = emission(scorer, senone, inputs, t)
                    emission_frames[senone] = t
                cell = cells[count]
                cell["state"] = state
                cell["previous"] = previous[state]
                cell["emitted"] = emissions[senone]
                cell["alpha"] = arriving[state] + emissions[senone]
                best = max(best, cell["alpha"])
                count += 1
            arriving[state] = -np.inf
        bounds[t + 1] = count

        low, high = len(senones), 0
        for index in range(bounds[t], count):
            state = cells[index]["state"]
            alpha = cells[index]["alpha"]
            if alpha < best - beam:
                cells[index]["alpha"] = -np.inf
                continue
            # One extra iteration, before the state's first arc, takes its self-loop.
            for arc in range(graph.offsets[state] - 1, graph.offsets[state + 1]):
                is_self_loop = arc < graph.offsets[state]
                target = state if is_self_loop else graph.targets[arc]
                score = alpha + (
                    scorer.stay[senones[state]] if is_self_loop else scorer.leave[senones[state]]
                )
                if not is_viterbi:
                    arriving[target] = log_add(arriving[target], score)
                elif score > arriving[target]:
                    arriving[target] = score
                    previous[target] = index
                low, high = min(low, target), max(high, target)
    return cells[:count], bounds


@kernel
def _backward(
    graph: TrainingGraph,
    senones: np.ndarray,
    scorer: SenoneScorer,
    cells: np.ndarray,
    bounds: np.ndarray,
    total: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Run the backward pass, and return the posterior of each cell and of its self-loop.

    beta[t, i] = logsumexp_j(a_ij + b_j(t + 1) + beta[t + 1, j]), and the posterior is alpha + beta - total.
    """
    weights = np.zeros(len(cells), np.float32)
    stays = np.zeros(len(cells), np.float32)
    emission_plus_beta = np.full((2, len(senones)), -np.inf)  # b_j(t) + beta[t, j], for even and for odd t
    last = len(bounds) - 2
    for t in range(last, -1, -1):
        now, following = t % 2, (t + 1) % 2
        for index in range(bounds[t], bounds[t + 1]):
            state = cells[index]["state"]
            alpha = cells[index]["alpha"]
            leaving = 0.0 if t == last else -np.inf
            for arc in range(graph.offsets[state], graph.offsets[state + 1]):
                leaving = log_add(leaving, emission_plus_beta[following, graph.targets[arc]])
            looping = scorer.stay[senones[state]] + emission_plus_beta[following, state]
            beta = log_add(looping, scorer.leave[senones[state]] + leaving)
            if alpha + beta - total > _MIN_LOG_POSTERIOR:
                weights[index] = np.exp(alpha + beta - total)
                stays[index] = np.exp(alpha + looping - total)
                emission_plus_beta[now, state] = beta + cells[index]["emitted"]
        for index in range(bounds[t + 1], bounds[min(t + 2, last + 1)]):
            emission_plus_beta[following, cells[index]["state"]] = -np.inf
    return weights, stays


@kernel
def _trace_back(cells: np.ndarray, index: int, frames: int) -> np.ndarray:
    """Return the cell of each frame on the best path that ends in cell `index`."""
    path = np.empty(frames, np.int64)
    for t in range(frames - 1, -1, -1):
        path[t], index = index, cells[index]["previous"]
    return path


@kernel
def enlarged(records: np.ndarray, needed: int) -> np.ndarray:
    """Return a copy of `records` with room for twice `needed` records."""
    larger = np.empty(2 * needed, records.dtype)
    for index in range(len(records)):
        larger[index] = records[index]
    return larger
