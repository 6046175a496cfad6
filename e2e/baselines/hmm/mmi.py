"""Maximum mutual information: mixtures that tell the right senones from all others, not just fit them.

The numerator is each utterance's alignment, whose boundaries may move a little. The denominator is every
path through a bigram of the senones of those alignments, so no lattice is needed. The update is the
extended Baum-Welch algorithm, with the boosting, cancelling and smoothing of Povey and others (2008).
Only the means move: new variances fit the training speakers, and cost errors on others.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, sparray

from e2e.baselines.hmm.gmm import Gmm, Occupancy, Scorer, Statistics, emission, halves, moments
from e2e.baselines.hmm.graph import UNIT
from e2e.baselines.hmm.training import Trainer
from lm.support.jit import fast_kernel, kernel

log = logging.getLogger(__name__)

_SCALE = 0.1  # of the log-likelihoods; at 1 nearly every frame would be right, and teach nothing
_BOOST = 0.2  # nats by which the wrong units are favoured at each frame
_CAUTION, _SMOOTHING = 2.0, 50.0  # E and τ
_SHORTLISTED = 1e-3  # the least posterior, under single Gaussians, of a senone that is considered at a frame
_LEAST_WEIGHT = 0.1  # smaller ones are rounded to it or to 0, at random
_LEAK, _BEAM = 1e-9, 1e-4
_SLACK = 3  # frames by which the numerator may stray from the alignment
_LONGEST = 2000  # frames; longer utterances are cut, to bound the memory


class Bigram(NamedTuple):
    """From senone s to targets[i] with weights[i], for i from offsets[s] to offsets[s + 1]."""

    offsets: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, paths: Sequence[np.ndarray], stay: np.ndarray) -> "Bigram":
        """As in recognition, staying and leaving are scaled with the likelihoods, but where to go is not."""
        moves = np.hstack([np.stack([path[:-1], path[1:]])[:, path[:-1] != path[1:]] for path in paths])
        counts = csr_array((np.ones(moves.shape[1]), tuple(moves)), shape=(len(stay), len(stay)))
        leave = (1 - stay) ** _SCALE / np.maximum(counts.sum(axis=1), 1)
        return cls._of_matrix(diags_array(leave) @ counts + diags_array(stay**_SCALE))

    @classmethod
    def chain(cls, stay: np.ndarray) -> "Bigram":
        """States in a row."""
        return cls._of_matrix(diags_array([stay**_SCALE, (1 - stay[:-1]) ** _SCALE], offsets=[0, 1]))

    @classmethod
    def _of_matrix(cls, moves: sparray) -> "Bigram":
        matrix = csr_array(moves)
        return cls(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data)


class Cells(NamedTuple):
    """Frame t may be in states[bounds[t]:bounds[t + 1]]."""

    bounds: np.ndarray
    states: np.ndarray

    @property
    def frames(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.bounds) - 1, dtype=np.int32), np.diff(self.bounds))


@dataclass(frozen=True)
class Contest:
    """An utterance: the senones in `rivals`, and at `places` among them the `right` states of its `chain`."""

    features: np.ndarray
    rivals: Cells
    chain: Bigram
    right: Cells
    places: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray, path: np.ndarray, bigram: Bigram, rough: Gmm) -> "Contest":
        """The rivals are the senones that the `rough` model of single Gaussians finds likely."""
        frames, size, begins = np.arange(len(path)), len(rough.stay), np.diff(path, prepend=-1) != 0
        states, senones = np.cumsum(begins) - 1, path[begins]
        firsts, lasts = (states[(frames + shift).clip(0, len(path) - 1)] for shift in (-_SLACK, _SLACK))
        counts = lasts - firsts + 1
        bounds, kind = np.append(0, counts.cumsum()), np.min_scalar_type(max(size, _LONGEST))
        right = Cells(bounds, (np.arange(bounds[-1]) + np.repeat(firsts - bounds[:-1], counts)).astype(kind))

        scores = moments(features) @ (_SCALE * rough.scorer.slopes.T)
        scores += _SCALE * rough.scorer.biases
        scores -= scores.max(axis=1, keepdims=True)
        every = Cells(np.arange(len(path) + 1) * size, np.tile(np.arange(size, dtype=kind), len(path)))
        likelihoods = np.exp(np.maximum(scores, -50, out=scores), out=scores).ravel()
        is_kept = posteriors(bigram, every, likelihoods) > _SHORTLISTED
        needed = right.frames * size + senones[right.states]
        is_kept[needed] = True
        kept = np.flatnonzero(is_kept)
        rivals = Cells(np.searchsorted(kept, every.bounds), every.states[kept])
        places = np.searchsorted(kept, needed).astype(np.int32)
        return cls(features, rivals, Bigram.chain(rough.stay[senones]), right, places)

    def margins(self, gmm: Gmm, bigram: Bigram, units: np.ndarray) -> np.ndarray:
        """Each rival's posterior in the numerator less that in the denominator. `units` is by senone."""
        frames = self.rivals.frames
        scores = _SCALE * _emissions(gmm.scorer, moments(self.features), frames, self.rivals.states)
        scores -= np.maximum.reduceat(scores, self.rivals.bounds[:-1])[frames]
        likelihoods = np.exp(scores.clip(-50), dtype=np.float32)
        in_chain = posteriors(self.chain, self.right, likelihoods[self.places])
        wanted = np.bincount(self.places, in_chain, len(scores))
        alike = frames * (units.max() + 1) + units[self.rivals.states]
        boosts = np.exp(-_BOOST * np.bincount(alike, wanted)[alike], dtype=np.float32)
        return wanted - posteriors(bigram, self.rivals, likelihoods * boosts)


def train_mmi(trainer: Trainer, gmm: Gmm, iterations: int) -> Gmm:
    """`trainer` holds best paths."""
    pieces = [
        (features[first : first + _LONGEST], path.states[first : first + _LONGEST])
        for features, path in trainer.labelled()
        for first in range(0, len(features), _LONGEST)
    ]
    rough = trainer.single_gaussians()
    bigram = Bigram.of([path for _, path in pieces], rough.stay)
    contests = [Contest.of(features, path, bigram, rough) for features, path in pieces]
    units, rng = np.zeros(trainer.tying.size, np.int32), np.random.default_rng(trainer.config.seed)
    for example in trainer.examples:
        units[example.senones(trainer.tying)] = example.graph.contexts[:, UNIT]
    for iteration in range(1, iterations + 1):
        numerator, denominator = _counted(gmm, contests, bigram, units, rng)
        share = 100 * denominator.counts.sum() / trainer.frames
        log.info("MMI iteration %d: wrong senones take %.1f%% of the frames.", iteration, share)
        gmm = extended_baum_welch(numerator, denominator)
    return gmm


def _counted(
    gmm: Gmm, contests: Sequence[Contest], bigram: Bigram, units: np.ndarray, rng: np.random.Generator
) -> tuple[Statistics, Statistics]:
    """Of the numerator and the denominator, less what they have in common."""
    numerator, denominator = Statistics(gmm), Statistics(gmm)
    for contest in contests:
        margins, frames = contest.margins(gmm, bigram, units).astype(np.float32), contest.rivals.frames
        least = _LEAST_WEIGHT * rng.random(len(margins), np.float32)
        for statistics, weights in ((numerator, margins), (denominator, -margins)):
            kept = np.flatnonzero(weights > least)
            senones, rounded = contest.rivals.states[kept].astype(np.int32), weights[kept].clip(_LEAST_WEIGHT)
            statistics.add(contest.features, Occupancy(frames[kept], senones, rounded, 0 * rounded))
    return numerator, denominator


def extended_baum_welch(numerator: Statistics, denominator: Statistics) -> Gmm:
    """Each mean becomes that of its numerator, less its denominator, and of D frames at the old mean.

    D is τ + E times its frames in the denominator.
    """
    gmm = numerator.gmm
    counts = (numerator.counts - denominator.counts)[:, None]
    sums, _ = halves(numerator.sums - denominator.sums, gmm.means.shape[1])
    steady = _SMOOTHING + _CAUTION * denominator.counts[:, None]
    return replace(gmm, means=(sums + steady * gmm.means) / (counts + steady))


@fast_kernel
def _emissions(scorer: Scorer, inputs: np.ndarray, frames: np.ndarray, senones: np.ndarray) -> np.ndarray:
    scores = np.empty(len(frames))
    for cell in range(len(frames)):
        scores[cell] = emission(scorer, senones[cell], inputs, frames[cell])
    return scores


@kernel
def posteriors(bigram: Bigram, cells: Cells, likelihoods: np.ndarray) -> np.ndarray:
    """Of the cells, by forward and backward sums that are scaled to 1 at each frame.

    alpha[t, j] = b_j(t) Σ_i alpha[t - 1, i] (a_ij + leak). The leak keeps a path through any shortlist.
    """
    (offsets, targets, weights), (bounds, senones) = bigram, cells
    shares, flow = np.zeros(len(senones), np.float32), np.zeros(len(offsets) - 1)
    alive, ends, count = np.empty(len(senones), np.uint32), np.zeros(len(bounds), np.int64), 0
    for t in range(len(bounds) - 1):
        total = 0.0
        for cell in range(np.uint64(bounds[t]), np.uint64(bounds[t + 1])):
            shares[cell] = likelihoods[cell] * (flow[senones[cell]] + _LEAK)
            total += shares[cell]
        for cell in range(np.uint64(bounds[t]), np.uint64(bounds[t + 1])):
            is_alive = shares[cell] > _BEAM * total
            shares[cell] *= is_alive / total
            alive[count] = cell
            count += is_alive
        flow[:], ends[t + 1] = 0, count
        for cell in alive[ends[t] : count]:
            for arc in range(offsets[senones[cell]], offsets[senones[cell] + 1]):
                flow[targets[arc]] += shares[cell] * weights[arc]

    flow[:], onwards = 0, np.empty(len(flow))  # flow[j] is now b_j(t + 1) beta[t + 1, j]
    for t in range(len(bounds) - 2, -1, -1):
        total = ahead = 0.0
        for place, cell in enumerate(alive[ends[t] : ends[t + 1]]):
            beta = _LEAK
            for arc in range(offsets[senones[cell]], offsets[senones[cell] + 1]):
                beta += weights[arc] * flow[targets[arc]]
            onwards[place] = beta * likelihoods[cell]
            shares[cell] *= beta
            total, ahead = total + shares[cell], ahead + onwards[place]
        flow[:] = 0
        for place, cell in enumerate(alive[ends[t] : ends[t + 1]]):
            flow[senones[cell]] = onwards[place] / ahead
            shares[cell] /= total
    return shares
