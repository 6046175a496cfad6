"""Template training: learning the distance metric, and clustering a word's examples into templates."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from e2e.baselines.dtw.config import Distance, DtwConfig, Warping
from e2e.baselines.dtw.costs import local_costs
from e2e.baselines.dtw.nearest import TemplateIndex, coarse_summary
from e2e.baselines.dtw.warping import warp

_UNCONSTRAINED = Warping("weighted")
"""Examples are compared without slope or band limits, so that any two can be aligned."""

_MAX_PAIRS = 1000  # of examples, from which the transform is estimated
_WHITENING_ITERATIONS = 2  # each realigns the pairs under the transform so far
_MIN_SHRINKAGE = 0.01  # of the covariance towards its diagonal
_SEED_CANDIDATES = 256  # examples that may seed a cluster, besides one for each template
_CLUSTERING_ROUNDS = 3


def learn_transform(words: Sequence[Sequence[np.ndarray]], distance: Distance) -> np.ndarray:
    """Return the matrix after which aligned frames of the same word are at distance 1 on average.

    For the Mahalanobis distance it also whitens their differences. For the other distances it only scales.
    """
    pairs = _same_word_pairs(words)
    transform = np.eye(pairs[0][0].shape[1])
    if distance == "mahalanobis":
        for _ in range(_WHITENING_ITERATIONS):
            differences = _aligned_differences(pairs, transform, distance)
            covariance = differences.T @ differences / len(differences)
            shrinkage = max(_MIN_SHRINKAGE, len(covariance) / len(differences))
            covariance += np.diag(shrinkage * covariance.diagonal() + 1e-8)
            transform = np.linalg.inv(np.linalg.cholesky(covariance)).T
    differences = _aligned_differences(pairs, transform, distance) @ transform
    mean_distance = float(local_costs(np.zeros_like(differences[:1]), differences, distance).mean()) or 1.0
    return (transform / (mean_distance**0.5 if distance == "squared" else mean_distance)).astype(np.float32)


def _same_word_pairs(words: Sequence[Sequence[np.ndarray]]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return random pairs of examples of one word. If no word has two, pair its even and odd frames."""
    rng = np.random.default_rng(0)
    shuffled = [[examples[n] for n in rng.permutation(len(examples))] for examples in words]
    pairs = [pair for examples in shuffled for pair in pairwise(examples)]
    pairs = pairs or [(only[::2], only[1::2]) for (only,) in words]
    return [pairs[n] for n in rng.permutation(len(pairs))[:_MAX_PAIRS]]


def _aligned_differences(
    pairs: Sequence[tuple[np.ndarray, np.ndarray]], transform: np.ndarray, distance: Distance
) -> np.ndarray:
    """Align each pair by DTW under `transform`, and return the differences of the untransformed frames."""
    differences = []
    for one, other in pairs:
        i, j = warp(local_costs(one @ transform, other @ transform, distance), _UNCONSTRAINED)[1].T
        differences.append(one[i] - other[j])
    return np.concatenate(differences).astype(np.float64)


def reduce_examples(examples: Sequence[np.ndarray], config: DtwConfig) -> list[np.ndarray]:
    """Return at most `config.templates` templates for one word, by k-means under the DTW distance."""
    if not isinstance(config.templates, int) or len(examples) <= config.templates:
        return list(examples)
    summaries = np.array([coarse_summary(example) for example in examples])
    candidates = np.random.default_rng(0).permutation(len(examples))[: _SEED_CANDIDATES + config.templates]
    seeds = _medoids(local_costs(summaries, summaries[candidates], "euclidean"), config.templates)
    centres = [examples[candidates[seed]] for seed in seeds]
    for _ in range(_CLUSTERING_ROUNDS):
        index = TemplateIndex(centres, config.distance, _UNCONSTRAINED)
        members = defaultdict(list)
        for example in examples:
            members[int(index.distances(example, within=1).argmin())].append(example)
        clusters = list(members.values())
        centres = [barycentre_average(members[n], centres[n], config.distance) for n in members]
    if config.reduction == "average":
        return centres
    return [
        cluster[TemplateIndex(cluster, config.distance, _UNCONSTRAINED).distances(centre, within=1).argmin()]
        for cluster, centre in zip(clusters, centres, strict=True)
    ]


def _medoids(distances: np.ndarray, count: int) -> list[int]:
    """Choose up to `count` k-medoids among the columns of [examples, candidates]: greedily, then by swaps."""
    chosen: list[int] = []
    for turn in range(count * _CLUSTERING_ROUNDS):
        others = chosen[1:] if turn >= count else chosen
        nearest_distances = distances[:, others].min(axis=1, initial=np.inf, keepdims=True)
        chosen = [*others, int(np.minimum(distances, nearest_distances).sum(axis=0).argmin())]
    return sorted(set(chosen))


def barycentre_average(examples: Sequence[np.ndarray], start: np.ndarray, distance: Distance) -> np.ndarray:
    """Run one step of DTW barycentre averaging (DBA; Petitjean, Ketterlin and Gançarski, 2011).

    Each frame of `start` moves to the mean of the example frames that are aligned to it.
    """
    sums = np.zeros_like(start)
    counts = np.zeros(len(start), np.float32)
    for example in examples:
        i, j = warp(local_costs(example, start, distance), _UNCONSTRAINED)[1].T
        sums += np.add.reduceat(example[i], np.searchsorted(j, np.arange(len(start))))
        counts += np.bincount(j)
    return sums / counts[:, None]
