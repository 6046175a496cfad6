"""Clustering speaker embeddings, without a threshold that belongs to one model.

The windows are first divided into more clusters than there are speakers. Two clusters are then merged for as
long as their Fisher ratio is small: the squared distance between their means, over the variance within them.
So the recording's own variance sets the scale, whatever the model and however noisy the room.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from e2e.speakers.model import unit_length

_MAX_SAME_SPEAKER_RATIO = 0.9
_SMALL_CLUSTER_MARGIN = 1.0  # the threshold rises by this value, divided by the smaller cluster's size
_MAX_MIDPOINT_RATIO = 0.4  # the Fisher ratio between a cluster and the midpoint of two others
_MIN_SIZE_FACTOR = 3  # by which those two must be larger
_BLOCK_WINDOWS = 400  # clustered at a time, so that time and memory grow in proportion to the length
_CLUSTERS_IN_BLOCK = 40
_WINDOWS_IN_CLUSTER = 3  # on average, in a short recording
_ROUNDS = 3
_MIN_VARIANCE = 1e-6


@dataclass(frozen=True)
class Cluster:
    """The sufficient statistics of some embeddings of unit length: their `total` and their `count`."""

    total: np.ndarray
    count: int

    @classmethod
    def of(cls, embeddings: np.ndarray) -> "Cluster":
        return cls(embeddings.sum(axis=0, dtype=np.float64), len(embeddings))

    def __add__(self, other: "Cluster") -> "Cluster":
        return Cluster(self.total + other.total, self.count + other.count)

    @property
    def mean(self) -> np.ndarray:
        return self.total / self.count

    @property
    def scatter(self) -> float:
        """The sum of the embeddings' squared distances from their mean."""
        return self.count - float(self.total @ self.mean)


def centroids(clusters: Sequence[Cluster]) -> np.ndarray:
    """Return the clusters' means at unit length, [clusters, size]."""
    return unit_length(np.array([cluster.total for cluster in clusters], np.float32))


def within_variance(clusters: Sequence[Cluster]) -> float:
    """Return the pooled variance of the embeddings around their clusters' means."""
    degrees_of_freedom = sum(cluster.count - 1 for cluster in clusters)
    return max(_MIN_VARIANCE, sum(cluster.scatter for cluster in clusters) / max(1, degrees_of_freedom))


def fisher_ratios(rows: Sequence[Cluster], columns: Sequence[Cluster], variance: float) -> np.ndarray:
    """Return the Fisher ratio of each pair, [rows, columns], corrected for the bias of small samples."""
    left, right = (np.array([cluster.mean for cluster in side]) for side in (rows, columns))
    distances = (left**2).sum(axis=1)[:, None] + (right**2).sum(axis=1) - 2 * left @ right.T
    by_chance = np.add.outer([1 / each.count for each in rows], [1 / each.count for each in columns])
    return distances / variance - by_chance


def find_speakers(embeddings: np.ndarray, count: int | None = None) -> list[Cluster]:
    """Return a cluster for each speaker. `count` is their number, if that is known."""
    clusters = _overcluster(embeddings, count or 1)
    for _ in range(_ROUNDS):
        clusters = _merged(_reassigned(embeddings, clusters), count or 1, stops_early=not count)
        if not count:
            clusters = _without_two_speaker_clusters(clusters)
    return clusters


def _overcluster(embeddings: np.ndarray, at_least: int) -> list[Cluster]:
    """Return small clusters. Those of a single window are mostly noise or overlap, and are dropped."""
    clusters = []
    for block in np.array_split(embeddings, -(-len(embeddings) // _BLOCK_WINDOWS)):
        count = max(at_least, min(_CLUSTERS_IN_BLOCK, round(len(block) / _WINDOWS_IN_CLUSTER)))
        clusters += _clusters(block, _ward_linkage(block, count))
    largest_first = sorted(clusters, key=lambda cluster: -cluster.count)
    return largest_first[: max(at_least, sum(cluster.count > 1 for cluster in clusters))]


def _clusters(embeddings: np.ndarray, labels: np.ndarray) -> list[Cluster]:
    return [Cluster.of(embeddings[labels == label]) for label in np.unique(labels)]


def _reassigned(embeddings: np.ndarray, clusters: Sequence[Cluster]) -> list[Cluster]:
    """Return the clusters after one step of spherical k-means."""
    return _clusters(embeddings, (embeddings @ centroids(clusters).T).argmax(axis=1))


def _merged(clusters: Sequence[Cluster], count: int, stops_early: bool) -> list[Cluster]:
    """Merge the nearest clusters until `count` are left or, with `stops_early`, all are clearly apart."""
    clusters = list(clusters)
    variance = within_variance(clusters)  # it stays fixed, so that a wrong merge cannot inflate it
    # For unit vectors |mean|^2 = 1 - variance, so noise shrinks all distances, and the threshold with them.
    max_ratio = _MAX_SAME_SPEAKER_RATIO * (1 - variance)
    while len(clusters) > count:
        sizes = np.array([cluster.count for cluster in clusters])
        ratios = fisher_ratios(clusters, clusters, variance)
        np.fill_diagonal(ratios, np.inf)
        excess = ratios - max_ratio - _SMALL_CLUSTER_MARGIN / np.minimum.outer(sizes, sizes)
        if stops_early and excess.min() > 0:
            break
        # Of the pairs that may merge, take the nearest. If none may, take the one that comes closest to it.
        nearest = np.where(excess <= max(0, excess.min()), ratios, np.inf).argmin()
        first, second = sorted(np.unravel_index(nearest, ratios.shape))
        clusters[first] += clusters.pop(second)
    return clusters


def _without_two_speaker_clusters(clusters: list[Cluster]) -> list[Cluster]:
    """Drop the clusters that lie midway between two much larger ones: their windows hold both speakers."""
    variance = within_variance(clusters)

    def holds_two_speakers(cluster: Cluster) -> bool:
        larger = [other for other in clusters if other.count >= _MIN_SIZE_FACTOR * cluster.count]
        if len(larger) < 2:
            return False
        pairs = unit_length(
            np.array([first + second for first, second in combinations(centroids(larger), 2)])
        )
        length = np.linalg.norm(cluster.mean)
        distance = ((length * pairs - cluster.mean) ** 2).sum(axis=1).min()
        return bool(distance / variance - 1 / cluster.count <= _MAX_MIDPOINT_RATIO)

    return [cluster for cluster in clusters if not holds_two_speakers(cluster)]


def _ward_linkage(embeddings: np.ndarray, count: int) -> np.ndarray:
    """Return each embedding's label after agglomerative clustering (Ward, 1963), down to `count` clusters.

    Average linkage tends to leave the windows of a speaker with a high variance as singletons.
    """
    costs = 1 - embeddings @ embeddings.T  # by how much a merge would raise the scatter
    np.fill_diagonal(costs, np.inf)
    labels = np.arange(len(embeddings))
    sizes = np.ones(len(embeddings))
    for _ in range(len(embeddings) - count):
        kept, gone = np.unravel_index(costs.argmin(), costs.shape)
        weighted = (sizes + sizes[kept]) * costs[kept] + (sizes + sizes[gone]) * costs[gone]
        merged = (weighted - sizes * costs[kept, gone]) / (sizes + sizes[kept] + sizes[gone])
        costs[kept] = costs[:, kept] = merged
        costs[gone] = costs[:, gone] = np.inf
        sizes[kept] += sizes[gone]
        labels[labels == gone] = kept
    return labels
