"""Lattice-free boosted MMI (maximum mutual information) training of the GMM means.

The numerator is each utterance's alignment, whose state boundaries may move a little. The denominator sums
over every path through a bigram of senones, estimated from those alignments, so no lattices are needed. The
update is extended Baum-Welch, with the boosting, cancelling of statistics and I-smoothing of Povey et al.
(2008). Only the means are updated: new variances overfit the training speakers.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array, diags_array, sparray

from e2e.baselines.hmm.gmm import (
    Gmm,
    GmmStatistics,
    Occupancy,
    SenoneScorer,
    emission,
    moments,
    split_moments,
)
from e2e.baselines.hmm.graph import UNIT
from e2e.baselines.hmm.training import GmmTrainer
from lm.support.jit import fast_kernel, kernel

log = logging.getLogger(__name__)

_ACOUSTIC_SCALE = 0.1  # at 1 nearly every frame would be recognised correctly, and give no gradient
_BOOST_NATS = 0.2  # boosted MMI favours the wrong units by this much at each frame
_EBW_E = 2.0  # the constant E of extended Baum-Welch
_I_SMOOTHING_FRAMES = 50.0  # τ, the weight of I-smoothing towards the previous iteration's means
_MIN_SHORTLIST_POSTERIOR = 1e-3  # under single Gaussians, for a senone to compete at a frame
_MIN_WEIGHT = 0.1  # smaller weights are rounded at random to this or to 0
_LEAK_PROB = 1e-9  # the probability of jumping to any state
_PRUNE_FRACTION = 1e-4  # states with less of a frame's forward probability are pruned
_LOG_LIKELIHOOD_FLOOR = -50  # nats below a frame's best senone
_TOLERANCE_FRAMES = 3  # how far the numerator's state boundaries may move from the alignment
_MAX_CHUNK_FRAMES = 2000  # longer utterances are cut into chunks, to bound the memory


class Transitions(NamedTuple):
    """A sparse transition matrix.

    State s goes to targets[i] with weights[i], for each i from offsets[s] up to offsets[s + 1].
    """

    offsets: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, paths: Sequence[np.ndarray], stay: np.ndarray) -> "Transitions":
        """Estimate the denominator's senone bigram from alignments, given the self-loop probabilities.

        As in decoding, the acoustic scale applies to staying and leaving, but not to the choice of the next
        senone.
        """
        moves = np.hstack([np.stack([path[:-1], path[1:]])[:, path[:-1] != path[1:]] for path in paths])
        counts = csr_array((np.ones(moves.shape[1]), tuple(moves)), shape=(len(stay), len(stay)))
        leave = (1 - stay) ** _ACOUSTIC_SCALE / np.maximum(counts.sum(axis=1), 1)
        return cls.of_matrix(diags_array(leave) @ counts + diags_array(stay**_ACOUSTIC_SCALE))

    @classmethod
    def chain(cls, stay: np.ndarray) -> "Transitions":
        """Return the transitions of a left-to-right chain of states, for the numerator."""
        return cls.of_matrix(
            diags_array([stay**_ACOUSTIC_SCALE, (1 - stay[:-1]) ** _ACOUSTIC_SCALE], offsets=[0, 1])
        )

    @classmethod
    def of_matrix(cls, moves: sparray) -> "Transitions":
        matrix = csr_array(moves)
        return cls(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data)


class ActiveStates(NamedTuple):
    """The states that are considered at each frame: states[bounds[t]:bounds[t + 1]] at frame t.

    A cell is one such pair of a frame and a state.
    """

    bounds: np.ndarray
    states: np.ndarray

    @classmethod
    def all(cls, frames: int, states: int, dtype: DTypeLike) -> "ActiveStates":
        """Return every state at every frame."""
        return cls(np.arange(frames + 1) * states, np.tile(np.arange(states, dtype=dtype), frames))

    @classmethod
    def between(cls, firsts: np.ndarray, lasts: np.ndarray, dtype: DTypeLike) -> "ActiveStates":
        """Return the states from firsts[t] to lasts[t], both included, at each frame t."""
        counts = lasts - firsts + 1
        bounds = np.append(0, counts.cumsum())
        return cls(bounds, (np.arange(bounds[-1]) + np.repeat(firsts - bounds[:-1], counts)).astype(dtype))

    @property
    def frames(self) -> np.ndarray:
        """The frame of each cell."""
        return np.repeat(np.arange(len(self.bounds) - 1, dtype=np.int32), np.diff(self.bounds))


@dataclass(frozen=True)
class MmiExample:
    """The numerator and denominator trellises of one utterance, which all MMI iterations reuse.

    Attributes:
        denominator: The competing senones at each frame.
        chain: The transitions between the states of the reference alignment.
        numerator: The states of `chain` that each frame may be in.
        numerator_indices: For each numerator cell, the denominator cell with the same frame and senone.
    """

    features: np.ndarray
    denominator: ActiveStates
    chain: Transitions
    numerator: ActiveStates
    numerator_indices: np.ndarray

    @classmethod
    def of(
        cls, features: np.ndarray, path: np.ndarray, bigram: Transitions, single_gaussians: Gmm
    ) -> "MmiExample":
        """Build both trellises from the senone alignment `path`."""
        frames = np.arange(len(path))
        senone_count = len(single_gaussians.stay)
        begins_state = np.diff(path, prepend=-1) != 0
        states = np.cumsum(begins_state) - 1
        senones = path[begins_state]
        # The numerator allows each frame the states that the alignment has within the tolerance.
        firsts, lasts = (
            states[(frames + shift).clip(0, len(path) - 1)]
            for shift in (-_TOLERANCE_FRAMES, _TOLERANCE_FRAMES)
        )
        dtype = np.min_scalar_type(max(senone_count, _MAX_CHUNK_FRAMES))
        numerator = ActiveStates.between(firsts, lasts, dtype)

        # The denominator keeps the senones that are likely under the single Gaussians, and the numerator's.
        scores = moments(features) @ (_ACOUSTIC_SCALE * single_gaussians.scorer.slopes.T)
        scores += _ACOUSTIC_SCALE * single_gaussians.scorer.biases
        scores -= scores.max(axis=1, keepdims=True)
        all_senones = ActiveStates.all(len(path), senone_count, dtype)
        likelihoods = np.exp(np.maximum(scores, _LOG_LIKELIHOOD_FLOOR, out=scores), out=scores).ravel()
        is_kept = posteriors(bigram, all_senones, likelihoods) > _MIN_SHORTLIST_POSTERIOR
        needed = numerator.frames * senone_count + senones[numerator.states]
        is_kept[needed] = True
        kept = np.flatnonzero(is_kept)
        denominator = ActiveStates(np.searchsorted(kept, all_senones.bounds), all_senones.states[kept])
        numerator_indices = np.searchsorted(kept, needed).astype(np.int32)
        return cls(
            features,
            denominator,
            Transitions.chain(single_gaussians.stay[senones]),
            numerator,
            numerator_indices,
        )

    def posterior_differences(self, gmm: Gmm, bigram: Transitions, units: np.ndarray) -> np.ndarray:
        """Return the numerator posterior minus the denominator posterior, for each denominator cell.

        units[s] is the unit that senone s belongs to.
        """
        frames = self.denominator.frames
        scores = _ACOUSTIC_SCALE * _emissions(
            gmm.scorer, moments(self.features), frames, self.denominator.states
        )
        scores -= np.maximum.reduceat(scores, self.denominator.bounds[:-1])[frames]
        likelihoods = np.exp(scores.clip(_LOG_LIKELIHOOD_FLOOR), dtype=np.float32)
        chain_posteriors = posteriors(self.chain, self.numerator, likelihoods[self.numerator_indices])
        numerator_posteriors = np.bincount(self.numerator_indices, chain_posteriors, len(scores))
        # Boosting lowers each senone's likelihood by the numerator posterior of its unit at that frame.
        frame_and_unit = frames * (units.max() + 1) + units[self.denominator.states]
        boosts = np.exp(
            -_BOOST_NATS * np.bincount(frame_and_unit, numerator_posteriors)[frame_and_unit], dtype=np.float32
        )
        return numerator_posteriors - posteriors(bigram, self.denominator, likelihoods * boosts)


def train_mmi(trainer: GmmTrainer, gmm: Gmm, iterations: int) -> Gmm:
    """Return `gmm` after some iterations of boosted MMI. `trainer` must hold Viterbi alignments."""
    chunks = [
        (features[first : first + _MAX_CHUNK_FRAMES], path.states[first : first + _MAX_CHUNK_FRAMES])
        for features, path in trainer.aligned_features()
        for first in range(0, len(features), _MAX_CHUNK_FRAMES)
    ]
    single_gaussians = trainer.single_gaussians()
    bigram = Transitions.of([path for _, path in chunks], single_gaussians.stay)
    mmi_examples = [MmiExample.of(features, path, bigram, single_gaussians) for features, path in chunks]
    units = np.zeros(trainer.tying.size, np.int32)
    rng = np.random.default_rng(trainer.config.seed)
    for example in trainer.examples:
        units[example.senones(trainer.tying)] = example.graph.contexts[:, UNIT]
    for iteration in range(1, iterations + 1):
        numerator, denominator = _accumulate(gmm, mmi_examples, bigram, units, rng)
        wrong_percent = 100 * denominator.counts.sum() / trainer.frames
        log.info("MMI iteration %d: %.1f%% of the posterior is on wrong senones.", iteration, wrong_percent)
        gmm = extended_baum_welch(numerator, denominator)
    return gmm


def _accumulate(
    gmm: Gmm, examples: Sequence[MmiExample], bigram: Transitions, units: np.ndarray, rng: np.random.Generator
) -> tuple[GmmStatistics, GmmStatistics]:
    """Return the numerator and denominator statistics, after cancelling what they share at each frame."""
    numerator, denominator = GmmStatistics(gmm), GmmStatistics(gmm)
    for example in examples:
        differences = example.posterior_differences(gmm, bigram, units).astype(np.float32)
        frames = example.denominator.frames
        thresholds = _MIN_WEIGHT * rng.random(len(differences), np.float32)
        for statistics, weights in ((numerator, differences), (denominator, -differences)):
            kept = np.flatnonzero(weights > thresholds)
            senones = example.denominator.states[kept].astype(np.int32)
            rounded = weights[kept].clip(_MIN_WEIGHT)
            statistics.add(
                example.features, Occupancy(frames[kept], senones, rounded, np.zeros_like(rounded))
            )
    return numerator, denominator


def extended_baum_welch(numerator: GmmStatistics, denominator: GmmStatistics) -> Gmm:
    """Return the GMMs after one extended Baum-Welch update of the means.

        μ' = (numerator sum - denominator sum + D μ) / (numerator count - denominator count + D)

    D is τ + E * denominator count, for each Gaussian.
    """
    gmm = numerator.gmm
    counts = (numerator.counts - denominator.counts)[:, None]
    sums, _ = split_moments(numerator.sums - denominator.sums, gmm.means.shape[1])
    d_frames = _I_SMOOTHING_FRAMES + _EBW_E * denominator.counts[:, None]
    return replace(gmm, means=(sums + d_frames * gmm.means) / (counts + d_frames))


@fast_kernel
def _emissions(
    scorer: SenoneScorer, inputs: np.ndarray, frames: np.ndarray, senones: np.ndarray
) -> np.ndarray:
    scores = np.empty(len(frames))
    for cell in range(len(frames)):
        scores[cell] = emission(scorer, senones[cell], inputs, frames[cell])
    return scores


def posteriors(transitions: Transitions, cells: ActiveStates, likelihoods: np.ndarray) -> np.ndarray:
    """Return the posterior of each cell."""
    return leaky_forward_backward(transitions, cells, likelihoods, _LEAK_PROB)[0]


@kernel
def leaky_forward_backward(
    transitions: Transitions, cells: ActiveStates, likelihoods: np.ndarray, leak: float
) -> tuple[np.ndarray, float]:
    """Return the posterior of each cell, and the log of the total weight of all paths.

    A path may begin and end in any state. The sums are rescaled to 1 at each frame.

    alpha[t, j] = b_j(t) Σ_i alpha[t - 1, i] (a_ij + leak). The leak keeps a path through any shortlist.
    """
    offsets, targets, weights = transitions
    bounds, senones = cells
    gamma = np.zeros(len(senones), np.float32)
    flow = np.full(len(offsets) - 1, 1 - leak)
    alive = np.empty(len(senones), np.uint32)
    ends = np.zeros(len(bounds), np.int64)
    count = 0
    log_total = 0.0
    for t in range(len(bounds) - 1):
        total = 0.0
        for cell in range(np.uint64(bounds[t]), np.uint64(bounds[t + 1])):
            gamma[cell] = likelihoods[cell] * (flow[senones[cell]] + leak)
            total += gamma[cell]
        log_total += np.log(total)
        inverse = 1 / total
        for cell in range(np.uint64(bounds[t]), np.uint64(bounds[t + 1])):
            is_alive = gamma[cell] > _PRUNE_FRACTION * total
            # Pruning is written as arithmetic, because a branch here would be unpredictable.
            gamma[cell] *= is_alive * inverse
            alive[count] = cell
            count += is_alive
        flow[:] = 0
        ends[t + 1] = count
        for cell in alive[ends[t] : count]:
            for arc in range(offsets[senones[cell]], offsets[senones[cell] + 1]):
                flow[targets[arc]] += gamma[cell] * weights[arc]

    flow[:] = 0  # in the backward pass, flow[j] is b_j(t + 1) beta[t + 1, j]
    weighted_beta = np.empty(len(flow))
    for t in range(len(bounds) - 2, -1, -1):
        total = beta_total = 0.0
        for index, cell in enumerate(alive[ends[t] : ends[t + 1]]):
            beta = leak
            for arc in range(offsets[senones[cell]], offsets[senones[cell] + 1]):
                beta += weights[arc] * flow[targets[arc]]
            weighted_beta[index] = beta * likelihoods[cell]
            gamma[cell] *= beta
            total = total + gamma[cell]
            beta_total = beta_total + weighted_beta[index]
        flow[:] = 0
        for index, cell in enumerate(alive[ends[t] : ends[t + 1]]):
            flow[senones[cell]] = weighted_beta[index] / beta_total
            gamma[cell] /= total
    return gamma, log_total
