"""Diagonal-covariance Gaussian mixture models (GMMs) of HMM states, and their EM re-estimation.

A senone is a tied state: the GMM and self-loop probability that several HMM states share (Kaldi's pdf). The
log-density of a diagonal Gaussian is linear in the moments z = [x, x²] of a frame x, and weighted sums of z
are the sufficient statistics for re-estimation.
"""

import heapq
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lm.support.jit import fast_kernel, kernel

_SIMD_LANES = 32  # floats; rows are padded to a multiple of this, so that dot products vectorise fully
_GAUSSIAN_PRUNE_NATS = 10.0  # a Gaussian this far below the best one of its mixture is left out of the sum
_MIN_GAUSSIAN_FRAMES = 3.0  # a Gaussian with a lower occupancy keeps its mean and variance
_MIN_FRAMES_TO_SPLIT = 20.0  # mixture splitting stops at this occupancy for each Gaussian
_OCCUPANCY_POWER = 0.25  # a senone's share of the Gaussians follows its occupancy to this power
_SPLIT_DEVIATIONS = 0.1  # standard deviations by which the two halves of a split Gaussian are perturbed
_INITIAL_SELF_LOOP_PROB = 0.7
_SELF_LOOP_PROB_RANGE = (0.01, 0.99)


class SenoneScorer(NamedTuple):
    """The emission and transition log-probabilities of all senones, in the form that the kernels take.

    log p(z | senone s) = logsumexp(biases[g] + slopes[g] · z), for g from offsets[s] to offsets[s + 1].

    Gaussian mixtures have this form, and so has the last layer of a network. `stay` and `leave` are the
    log-probabilities of each senone's self-loop and exit.
    """

    offsets: np.ndarray
    biases: np.ndarray
    slopes: np.ndarray
    stay: np.ndarray
    leave: np.ndarray


class Occupancy(NamedTuple):
    """Sparse state posteriors (occupation probabilities) of one utterance.

    Frame frames[i] is in state states[i] with probability weights[i]. stays[i] is the probability that it
    is there and then takes the self-loop. A Viterbi alignment has one entry of weight 1 for each frame.
    """

    frames: np.ndarray
    states: np.ndarray
    weights: np.ndarray
    stays: np.ndarray


@kernel
def moments(features: np.ndarray) -> np.ndarray:
    """Return [x, x²] for each frame x, padded with zeros as by `pad_to_lanes`."""
    frames, dims = features.shape
    result = np.zeros((frames, 2 * dims + -2 * dims % _SIMD_LANES), np.float32)
    for frame in range(frames):
        for i in range(dims):
            result[frame, i] = features[frame, i]
            result[frame, dims + i] = features[frame, i] ** 2
    return result


def pad_to_lanes(rows: np.ndarray) -> np.ndarray:
    """Append zero columns up to a multiple of the SIMD width, so that dot products need no scalar tail."""
    return np.pad(rows.astype(np.float32), ((0, 0), (0, -rows.shape[1] % _SIMD_LANES)))


def split_moments(rows: np.ndarray, dims: int) -> tuple[np.ndarray, np.ndarray]:
    """Split padded rows into the columns that belong to x and those that belong to x²."""
    return rows[:, :dims], rows[:, dims : 2 * dims]


@dataclass(frozen=True)
class Gmm:
    """The GMMs and self-loop probabilities of all senones.

    Senone s has the Gaussians from offsets[s] to offsets[s + 1] and the self-loop probability stay[s].
    `weights` is [Gaussians], and `means` and `variances` are [Gaussians, dims]. Model files store these
    names.
    """

    offsets: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    stay: np.ndarray

    @classmethod
    def flat(cls, senones: int, frames: np.ndarray, variance_floor: np.ndarray) -> "Gmm":
        """Return a flat-start model, in which every senone has the global mean and variance of `frames`."""
        mean = frames.mean(0, np.float64)
        variance = np.maximum(frames.var(0, np.float64), variance_floor)
        means, variances = np.tile(mean, (senones, 1)), np.tile(variance, (senones, 1))
        stay = np.full(senones, _INITIAL_SELF_LOOP_PROB)
        return cls(np.arange(senones + 1), np.ones(senones), means, variances, stay)

    @cached_property
    def scorer(self) -> SenoneScorer:
        normalizers = np.log(2 * np.pi * self.variances) + self.means**2 / self.variances
        biases = np.log(self.weights) - normalizers.sum(axis=1) / 2
        slopes = pad_to_lanes(np.hstack([self.means / self.variances, -0.5 / self.variances]))
        return SenoneScorer(
            self.offsets, biases.astype(np.float32), slopes, np.log(self.stay), np.log1p(-self.stay)
        )

    def per_senone(self, values: np.ndarray) -> np.ndarray:
        """Sum a value of each Gaussian over each senone."""
        return np.add.reduceat(values, self.offsets[:-1])

    def per_gaussian(self, values: np.ndarray) -> np.ndarray:
        """Repeat a value of each senone for each of its Gaussians."""
        return np.repeat(values, np.diff(self.offsets), axis=0)

    def split(self, occupancies: np.ndarray, total: int, rng: np.random.Generator) -> "Gmm":
        """Mix up towards `total` Gaussians, by splitting the heaviest Gaussian of a mixture again and again.

        occupancies[s] is the number of frames of senone s, which decides its share of the total.
        """
        sizes = _mixture_sizes(np.diff(self.offsets), occupancies, total)
        offsets = np.concatenate([[0], np.cumsum(sizes)])
        kept = np.arange(len(self.weights)) + self.per_gaussian(offsets[:-1] - self.offsets[:-1])
        weights = np.zeros(offsets[-1])
        means, variances = np.zeros((2, offsets[-1], self.means.shape[1]))
        weights[kept] = self.weights
        means[kept] = self.means
        variances[kept] = self.variances
        for new in np.flatnonzero(weights == 0):
            first = offsets[np.searchsorted(offsets, new, "right") - 1]
            old = first + weights[first:new].argmax()
            perturbation = _SPLIT_DEVIATIONS * np.sqrt(variances[old]) * rng.standard_normal(means.shape[1])
            weights[[old, new]] = weights[old] / 2
            means[[old, new]] = means[old] + perturbation, means[old] - perturbation
            variances[new] = variances[old]
        return Gmm(offsets, weights, means, variances, self.stay)


def _mixture_sizes(sizes: np.ndarray, occupancies: np.ndarray, total: int) -> np.ndarray:
    """Return the new size of each mixture. Each new Gaussian goes to the senone furthest below its share."""
    sizes = sizes.copy()
    shares = np.maximum(occupancies, 1) ** _OCCUPANCY_POWER
    queue = sorted((sizes[senone] / shares[senone], senone) for senone in range(len(sizes)))
    unassigned = total - sizes.sum()
    while queue and unassigned > 0:
        _, senone = heapq.heappop(queue)
        if occupancies[senone] >= _MIN_FRAMES_TO_SPLIT * (sizes[senone] + 1):
            sizes[senone] += 1
            unassigned -= 1
            heapq.heappush(queue, (sizes[senone] / shares[senone], senone))
    return sizes


class GmmStatistics:
    """The accumulators of one EM iteration: `add` is the E step, and `estimate` the M step.

    `counts` holds each Gaussian's occupancy, `sums` its weighted sum of [x, x²], and `stays` each senone's
    expected number of self-loops.
    """

    def __init__(self, gmm: Gmm) -> None:
        self.gmm = gmm
        self.counts = np.zeros(len(gmm.weights))
        self.sums = np.zeros(gmm.scorer.slopes.shape)
        self.stays = np.zeros(len(gmm.stay))

    @property
    def frames(self) -> np.ndarray:
        """The occupancy of each senone, in frames."""
        return self.gmm.per_senone(self.counts)

    def add(self, features: np.ndarray, senones: Occupancy, summed: np.ndarray | None = None) -> None:
        """Accumulate one utterance, given its senone posteriors.

        The Gaussian posteriors always come from `features`. If `summed` is given, the sums are taken over
        those other features of the same frames, which is single-pass retraining.
        """
        scored = moments(features)
        added = scored if summed is None else moments(summed)
        _accumulate(self.gmm.scorer, scored, added, senones, self.counts, self.sums, self.stays)

    def estimate(self, variance_floor: np.ndarray) -> Gmm:
        """Return the maximum-likelihood GMMs and self-loop probabilities for these statistics."""
        gmm = self.gmm
        frames = self.frames
        has_enough_frames = (self.counts >= _MIN_GAUSSIAN_FRAMES)[:, None]
        means, squares = split_moments(
            self.sums / np.maximum(self.counts, _MIN_GAUSSIAN_FRAMES)[:, None], len(variance_floor)
        )
        # A tiny count of the old values keeps them for a senone that got no frames.
        counts = self.counts + 1e-6 * gmm.weights
        return replace(
            gmm,
            weights=np.maximum(counts / gmm.per_gaussian(gmm.per_senone(counts)), 1e-12),
            means=np.where(has_enough_frames, means, gmm.means),
            variances=np.where(
                has_enough_frames, np.maximum(squares - means**2, variance_floor), gmm.variances
            ),
            stay=np.clip((self.stays + 1e-6 * gmm.stay) / (frames + 1e-6), *_SELF_LOOP_PROB_RANGE),
        )


@fast_kernel
def _gaussian_score(
    biases: np.ndarray, slopes: np.ndarray, gaussian: int, inputs: np.ndarray, frame: int
) -> float:
    total = biases[gaussian]
    for i in range(slopes.shape[1]):
        total += slopes[gaussian, i] * inputs[frame, i]
    return total


@fast_kernel
def emission(scorer: SenoneScorer, senone: int, inputs: np.ndarray, frame: int) -> float:
    """Return the emission log-likelihood log p(inputs[frame] | senone)."""
    best = -np.inf
    total = 1.0
    for gaussian in range(scorer.offsets[senone], scorer.offsets[senone + 1]):
        score = _gaussian_score(scorer.biases, scorer.slopes, gaussian, inputs, frame)
        if score > best + _GAUSSIAN_PRUNE_NATS:
            best = score
            total = 1.0
        elif score > best:
            total = 1.0 + total * np.exp(np.float32(best - score))
            best = score
        elif score > best - _GAUSSIAN_PRUNE_NATS:
            total += np.exp(np.float32(score - best))
    return best if total == 1.0 else best + np.log(np.float32(total))


@fast_kernel
def best_emissions(scorer: SenoneScorer, inputs: np.ndarray) -> np.ndarray:
    """Return the highest emission log-likelihood of any senone, for each frame."""
    best = np.full(len(inputs), -np.inf)
    for frame in range(len(inputs)):
        for senone in range(len(scorer.stay)):
            best[frame] = max(best[frame], emission(scorer, senone, inputs, frame))
    return best


@fast_kernel
def _gaussian_posteriors(
    scorer: SenoneScorer, senone: int, inputs: np.ndarray, frame: int, posteriors: np.ndarray
) -> None:
    """Set posteriors[g] to the posterior of each Gaussian g of the senone at this frame."""
    first, end = scorer.offsets[senone], scorer.offsets[senone + 1]
    best = -np.inf
    total = 0.0
    for gaussian in range(first, end):
        posteriors[gaussian] = _gaussian_score(scorer.biases, scorer.slopes, gaussian, inputs, frame)
        best = max(best, posteriors[gaussian])
    for gaussian in range(first, end):
        below = np.float32(posteriors[gaussian] - best)
        posteriors[gaussian] = np.exp(below) if below > -_GAUSSIAN_PRUNE_NATS else 0.0
        total += posteriors[gaussian]
    for gaussian in range(first, end):
        posteriors[gaussian] /= total


@fast_kernel
def _accumulate(
    scorer: SenoneScorer,
    scored: np.ndarray,
    added: np.ndarray,
    senones: Occupancy,
    counts: np.ndarray,
    sums: np.ndarray,
    stays: np.ndarray,
) -> None:
    posteriors = np.empty(len(counts))
    for entry in range(len(senones.frames)):
        frame = senones.frames[entry]
        senone = senones.states[entry]
        stays[senone] += senones.stays[entry]
        _gaussian_posteriors(scorer, senone, scored, frame, posteriors)
        for gaussian in range(scorer.offsets[senone], scorer.offsets[senone + 1]):
            weight = posteriors[gaussian] * senones.weights[entry]
            if weight > 0:
                counts[gaussian] += weight
                for i in range(added.shape[1]):
                    sums[gaussian, i] += weight * added[frame, i]


@fast_kernel
def expected_slopes(scorer: SenoneScorer, inputs: np.ndarray, senones: Occupancy) -> np.ndarray:
    """Return each frame's posterior-weighted sum of [μ/σ², -1/2σ²] over the Gaussians, for fMLLR."""
    expected = np.zeros(inputs.shape, np.float32)
    posteriors = np.empty(len(scorer.biases))
    for entry in range(len(senones.frames)):
        frame = senones.frames[entry]
        senone = senones.states[entry]
        _gaussian_posteriors(scorer, senone, inputs, frame, posteriors)
        for gaussian in range(scorer.offsets[senone], scorer.offsets[senone + 1]):
            weight = np.float32(posteriors[gaussian] * senones.weights[entry])
            if weight > 0:
                for i in range(inputs.shape[1]):
                    expected[frame, i] += weight * scorer.slopes[gaussian, i]
    return expected
