"""The parameters of the HMM states: diagonal Gaussian mixtures and self-loops, and their re-estimation.

A senone is a state's set of parameters, which tied states share. The log of a diagonal Gaussian is
linear in the moments z = [x, x²] of a frame x, and sums of z are all that re-estimation needs.
"""

import heapq
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lm.support.jit import fast_kernel, kernel

_LANES = 32
_NEGLIGIBLE = 10.0  # a Gaussian this many nats below the best one of its mixture is left out of the sum
_FEWEST_FRAMES = 3.0  # a Gaussian that got fewer keeps its mean and variance
_FRAMES_TO_SPLIT = 20.0  # splitting stops at this many frames for each Gaussian
_STAY_RANGE = (0.01, 0.99)


class Scorer(NamedTuple):
    """log p(z | senone s) = logsumexp(biases[g] + slopes[g] · z), for g from offsets[s] to offsets[s + 1].

    Gaussian mixtures have this form, and so has the last layer of a network. `stay` and `leave` are the
    log-probabilities of each senone's self-loop and exit.
    """

    offsets: np.ndarray
    biases: np.ndarray
    slopes: np.ndarray
    stay: np.ndarray
    leave: np.ndarray


class Occupancy(NamedTuple):
    """A sparse alignment: frames[i] is in states[i] with probability weights[i], and stays[i] of it loops."""

    frames: np.ndarray
    states: np.ndarray
    weights: np.ndarray
    stays: np.ndarray


@kernel
def moments(features: np.ndarray) -> np.ndarray:
    """[x, x²] for each frame, `padded`."""
    frames, dims = features.shape
    result = np.zeros((frames, 2 * dims + -2 * dims % _LANES), np.float32)
    for frame in range(frames):
        for i in range(dims):
            result[frame, i], result[frame, dims + i] = features[frame, i], features[frame, i] ** 2
    return result


def padded(rows: np.ndarray) -> np.ndarray:
    """With zeros appended, up to a width at which dot products need no slow scalar tail."""
    return np.pad(rows.astype(np.float32), ((0, 0), (0, -rows.shape[1] % _LANES)))


def halves(rows: np.ndarray, dims: int) -> tuple[np.ndarray, np.ndarray]:
    """The parts of padded rows that go with x and with x²."""
    return rows[:, :dims], rows[:, dims : 2 * dims]


@dataclass(frozen=True)
class Gmm:
    """Senone s has the Gaussians from offsets[s] to offsets[s + 1], and loops with probability stay[s]."""

    offsets: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    stay: np.ndarray

    @classmethod
    def flat(cls, senones: int, frames: np.ndarray, variance_floor: np.ndarray) -> "Gmm":
        """Every senone is the one Gaussian of all `frames`."""
        mean, variance = frames.mean(0, np.float64), np.maximum(frames.var(0, np.float64), variance_floor)
        means, variances = np.tile(mean, (senones, 1)), np.tile(variance, (senones, 1))
        return cls(np.arange(senones + 1), np.ones(senones), means, variances, np.full(senones, 0.7))

    @cached_property
    def scorer(self) -> Scorer:
        spread = np.log(2 * np.pi * self.variances) + self.means**2 / self.variances
        biases = np.log(self.weights) - spread.sum(axis=1) / 2
        slopes = padded(np.hstack([self.means / self.variances, -0.5 / self.variances]))
        return Scorer(
            self.offsets, biases.astype(np.float32), slopes, np.log(self.stay), np.log1p(-self.stay)
        )

    def per_senone(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.offsets[:-1])

    def per_gaussian(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, np.diff(self.offsets), axis=0)

    def split(self, frames: np.ndarray, total: int, rng: np.random.Generator) -> "Gmm":
        """Grow towards `total` Gaussians by halving the heaviest. Senone s gets frames[s] ** 0.25 shares."""
        sizes = _allot(np.diff(self.offsets), frames, total)
        offsets = np.concatenate([[0], np.cumsum(sizes)])
        kept = np.arange(len(self.weights)) + self.per_gaussian(offsets[:-1] - self.offsets[:-1])
        weights = np.zeros(offsets[-1])
        means, variances = np.zeros((2, offsets[-1], self.means.shape[1]))
        weights[kept], means[kept], variances[kept] = self.weights, self.means, self.variances
        for new in np.flatnonzero(weights == 0):
            first = offsets[np.searchsorted(offsets, new, "right") - 1]
            old = first + weights[first:new].argmax()
            step = 0.1 * np.sqrt(variances[old]) * rng.standard_normal(means.shape[1])
            weights[[old, new]] = weights[old] / 2
            means[[old, new]] = means[old] + step, means[old] - step
            variances[new] = variances[old]
        return Gmm(offsets, weights, means, variances, self.stay)


def _allot(sizes: np.ndarray, frames: np.ndarray, total: int) -> np.ndarray:
    """Hand out Gaussians one at a time, each to the senone that is furthest below its share."""
    sizes, shares = sizes.copy(), np.maximum(frames, 1) ** 0.25
    queue = sorted((sizes[senone] / shares[senone], senone) for senone in range(len(sizes)))
    spare = total - sizes.sum()
    while queue and spare > 0:
        _, senone = heapq.heappop(queue)
        if frames[senone] >= _FRAMES_TO_SPLIT * (sizes[senone] + 1):
            sizes[senone] += 1
            spare -= 1
            heapq.heappush(queue, (sizes[senone] / shares[senone], senone))
    return sizes


class Statistics:
    """The expected counts of one pass over the data (the E step), and the model they give (the M step)."""

    def __init__(self, gmm: Gmm) -> None:
        self.gmm = gmm
        self.counts = np.zeros(len(gmm.weights))
        self.sums = np.zeros(gmm.scorer.slopes.shape)
        self.stays = np.zeros(len(gmm.stay))

    @property
    def frames(self) -> np.ndarray:
        """The count of each senone."""
        return self.gmm.per_senone(self.counts)

    def add(self, features: np.ndarray, senones: Occupancy, summed: np.ndarray | None = None) -> None:
        """Share each frame out among the Gaussians by `features`; sum `summed` in their place if given."""
        scored = moments(features)
        added = scored if summed is None else moments(summed)
        _accumulate(self.gmm.scorer, scored, added, senones, self.counts, self.sums, self.stays)

    def estimate(self, variance_floor: np.ndarray) -> Gmm:
        gmm, frames = self.gmm, self.frames
        enough = (self.counts >= _FEWEST_FRAMES)[:, None]
        means, squares = halves(
            self.sums / np.maximum(self.counts, _FEWEST_FRAMES)[:, None], len(variance_floor)
        )
        counts = self.counts + 1e-6 * gmm.weights
        return replace(
            gmm,
            weights=np.maximum(counts / gmm.per_gaussian(gmm.per_senone(counts)), 1e-12),
            means=np.where(enough, means, gmm.means),
            variances=np.where(enough, np.maximum(squares - means**2, variance_floor), gmm.variances),
            stay=np.clip((self.stays + 1e-6 * gmm.stay) / (frames + 1e-6), *_STAY_RANGE),
        )


@fast_kernel
def _linear(biases: np.ndarray, slopes: np.ndarray, gaussian: int, inputs: np.ndarray, frame: int) -> float:
    total = biases[gaussian]
    for i in range(slopes.shape[1]):
        total += slopes[gaussian, i] * inputs[frame, i]
    return total


@fast_kernel
def emission(scorer: Scorer, senone: int, inputs: np.ndarray, frame: int) -> float:
    """log p(inputs[frame] | senone)."""
    best, total = -np.inf, 1.0
    for gaussian in range(scorer.offsets[senone], scorer.offsets[senone + 1]):
        score = _linear(scorer.biases, scorer.slopes, gaussian, inputs, frame)
        if score > best + _NEGLIGIBLE:
            best, total = score, 1.0
        elif score > best:
            best, total = score, 1.0 + total * np.exp(np.float32(best - score))
        elif score > best - _NEGLIGIBLE:
            total += np.exp(np.float32(score - best))
    return best if total == 1.0 else best + np.log(np.float32(total))


@fast_kernel
def best_emissions(scorer: Scorer, inputs: np.ndarray) -> np.ndarray:
    """For each frame, the score of the senone that suits it best."""
    best = np.full(len(inputs), -np.inf)
    for frame in range(len(inputs)):
        for senone in range(len(scorer.stay)):
            best[frame] = max(best[frame], emission(scorer, senone, inputs, frame))
    return best


@fast_kernel
def _share_out(scorer: Scorer, senone: int, inputs: np.ndarray, frame: int, shares: np.ndarray) -> None:
    """Set shares[g] to the posterior of each Gaussian g of the senone."""
    first, end = scorer.offsets[senone], scorer.offsets[senone + 1]
    best, total = -np.inf, 0.0
    for gaussian in range(first, end):
        shares[gaussian] = _linear(scorer.biases, scorer.slopes, gaussian, inputs, frame)
        best = max(best, shares[gaussian])
    for gaussian in range(first, end):
        below = np.float32(shares[gaussian] - best)
        shares[gaussian] = np.exp(below) if below > -_NEGLIGIBLE else 0.0
        total += shares[gaussian]
    for gaussian in range(first, end):
        shares[gaussian] /= total


@fast_kernel
def _accumulate(
    scorer: Scorer,
    scored: np.ndarray,
    added: np.ndarray,
    senones: Occupancy,
    counts: np.ndarray,
    sums: np.ndarray,
    stays: np.ndarray,
) -> None:
    shares = np.empty(len(counts))
    for entry in range(len(senones.frames)):
        frame, senone = senones.frames[entry], senones.states[entry]
        stays[senone] += senones.stays[entry]
        _share_out(scorer, senone, scored, frame, shares)
        for gaussian in range(scorer.offsets[senone], scorer.offsets[senone + 1]):
            share = shares[gaussian] * senones.weights[entry]
            if share > 0:
                counts[gaussian] += share
                for i in range(added.shape[1]):
                    sums[gaussian, i] += share * added[frame, i]


@fast_kernel
def expected_slopes(scorer: Scorer, inputs: np.ndarray, senones: Occupancy) -> np.ndarray:
    """[frames, 2 dims]: the slopes [μ/σ², -1/2σ²] of the Gaussians, weighted by their share of each frame."""
    expected = np.zeros(inputs.shape, np.float32)
    shares = np.empty(len(scorer.biases))
    for entry in range(len(senones.frames)):
        frame, senone = senones.frames[entry], senones.states[entry]
        _share_out(scorer, senone, inputs, frame, shares)
        for gaussian in range(scorer.offsets[senone], scorer.offsets[senone + 1]):
            share = np.float32(shares[gaussian] * senones.weights[entry])
            if share > 0:
                for i in range(inputs.shape[1]):
                    expected[frame, i] += share * scorer.slopes[gaussian, i]
    return expected
