"""Clustering speaker embeddings, without a threshold that belongs to one model.

The windows are first divided into more clusters than there are speakers. Two clusters are then merged for as
long as their Fisher ratio is small: the squared distance between their means, over the variance within them.
That ratio does not change with the scale or the offset of a model's embeddings.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

MAX_SAME_SPEAKER_RATIO = 0.55
_BLOCK_WINDOWS = 400  # clustered at a time, so that time and memory grow in proportion to the length
_CLUSTERS_IN_BLOCK = 24
_WINDOWS_IN_CLUSTER = 4  # on average, in a short recording
_MIN_SPEAKER_WINDOWS = 2
_KMEANS_ROUNDS = 3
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


def within_variance(clusters: Sequence[Cluster]) -> float:
    """Return the pooled variance of the embeddings around their clusters' means."""
    degrees_of_freedom = sum(cluster.count - 1 for cluster in clusters)
    return max(_MIN_VARIANCE, sum(cluster.scatter for cluster in clusters) / max(1, degrees_of_freedom))


def fisher_ratios(rows: Sequence[Cluster], columns: Sequence[Cluster], variance: float) -> np.ndarray:
    """Return [rows, columns]. The distance that two samples of one speaker have by chance is subtracted."""
    left, right = (np.array([cluster.mean for cluster in side]) for side in (rows, columns))
    distances = (left**2).sum(axis=1)[:, None] + (right**2).sum(axis=1) - 2 * left @ right.T
    by_chance = np.add.outer([1 / each.count for each in rows], [1 / each.count for each in columns])
    return distances / variance - by_chance


def find_speakers(embeddings: np.ndarray, count: int | None = None) -> list[Cluster]:
    """Return a cluster for each speaker, from embeddings in order of time. `count` is their number, if known."""
    clusters = _too_many_clusters(embeddings, count or 1)
    clusters = _merged(clusters, count, within_variance(clusters))
    return _kmeans(embeddings, clusters)


def _too_many_clusters(embeddings: np.ndarray, at_least: int) -> list[Cluster]:
    clusters = []
    for block in np.array_split(embeddings, -(-len(embeddings) // _BLOCK_WINDOWS)):
        count = max(at_least, min(_CLUSTERS_IN_BLOCK, len(block) // _WINDOWS_IN_CLUSTER))
        labels = _average_linkage(block, count)
        clusters += [Cluster.of(block[labels == label]) for label in np.unique(labels)]
    return clusters


def _average_linkage(embeddings: np.ndarray, count: int) -> np.ndarray:
    """Return each embedding's label after agglomerative clustering by cosine, down to `count` clusters."""
    similarities = embeddings @ embeddings.T
    np.fill_diagonal(similarities, -np.inf)
    labels = np.arange(len(embeddings))
    sizes = np.ones(len(embeddings))
    for _ in range(len(embeddings) - count):
        kept, gone = np.unravel_index(similarities.argmax(), similarities.shape)
        merged = np.average(similarities[[kept, gone]], axis=0, weights=sizes[[kept, gone]])
        similarities[kept] = similarities[:, kept] = merged
        similarities[gone] = similarities[:, gone] = -np.inf
        sizes[kept] += sizes[gone]
        labels[labels == gone] = kept
    return labels
