"""Clustering neighbouring chunks by speaker with the Bayesian information criterion (BIC).

The method is that of Chen and Gopalakrishnan (1998). It pools audio for speaker adaptation, such as fMLLR,
and is too coarse for diarization.
"""

from collections.abc import Sequence

import numpy as np

from e2e.audio.reading import Clip
from e2e.frontend.classic import FeatureConfig, extract

_MFCC = FeatureConfig(deltas=0, normalize="none")
_BIC_PENALTY_WEIGHT = 2.0  # it is 1 in theory, but frames are far from independent
_SCATTER_PRIOR = 1.0  # added to a scatter matrix's diagonal, so that a few frames do not make it singular
_PASSES = 2  # the second merges clusters that began apart, when they had few frames


def cluster_speakers(chunks: Sequence[np.ndarray], sample_rate: int) -> list[int]:
    """Return a cluster's number for each chunk. Chunks share one if one Gaussian models their MFCCs well."""
    labels = np.arange(len(chunks))
    if len(chunks) > 1:
        statistics = [_statistics(mfcc) for mfcc in extract(list(map(Clip, chunks)), sample_rate, _MFCC)]
        for _ in range(_PASSES):
            statistics, assignments = _merge(statistics)
            labels = assignments[labels]
    return labels.tolist()


def _statistics(mfcc: np.ndarray) -> np.ndarray:
    """Return sufficient statistics: the sum of x x' with x = (1, MFCCs), over the louder frames."""
    energy = mfcc[:, 0]
    frames = mfcc[energy >= np.median(energy)] if len(mfcc) else mfcc
    frames = np.column_stack([np.ones(len(frames)), frames])
    return frames.T @ frames


def _merge(statistics: Sequence[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """Add each item to the cluster that lowers the BIC most, or else start a new cluster with it.

    Returns the clusters' statistics, and the number of each item's cluster.
    """
    clusters = [statistics[0]]
    assignments = [0]
    for item in statistics[1:]:
        existing = np.array(clusters)
        parameters = len(item) * (len(item) + 1) / 2 - 1
        penalty = _BIC_PENALTY_WEIGHT * parameters * np.log1p(existing[:, 0, 0] + item[0, 0])
        delta_bic = _deviance(existing + item) - _deviance(existing) - _deviance(item[None]) - penalty
        if delta_bic.min() < 0:
            best = int(delta_bic.argmin())
            assignments.append(best)
            clusters[best] = clusters[best] + item
        else:
            assignments.append(len(clusters))
            clusters.append(item)
    return clusters, np.array(assignments)


def _deviance(statistics: np.ndarray) -> np.ndarray:
    """Return n log det(covariance) for each cluster: minus twice its log-likelihood, but for a constant."""
    count = np.maximum(statistics[:, :1, :1], 1)
    total = statistics[:, 1:, :1]
    scatter = statistics[:, 1:, 1:] - total * total.mT / count + _SCATTER_PRIOR * np.eye(total.shape[1])
    return count[:, 0, 0] * np.linalg.slogdet(scatter / count).logabsdet
