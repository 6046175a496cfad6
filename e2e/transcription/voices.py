"""Which segments are in the same voice, for recognisers that adapt to a speaker."""

from collections.abc import Sequence

import numpy as np

from e2e.audio.reading import Clip
from e2e.frontend.classic import FeatureConfig, extract

_CEPSTRA = FeatureConfig(deltas=0, normalize="none")
_PENALTY = 2.0  # BIC's is 1, but frames are far from independent
_PRIOR = 1.0  # added to the diagonal of a scatter matrix, so that a few frames still have a volume


def group_voices(segments: Sequence[np.ndarray], sample_rate: int) -> list[int]:
    """A number for each segment. Two share one if, by BIC, one Gaussian describes their cepstra well."""
    labels = np.arange(len(segments))
    if len(segments) > 1:
        moments = [_moments(frames) for frames in extract(list(map(Clip, segments)), sample_rate, _CEPSTRA)]
        # The second round joins groups that began apart, when there was little to judge by.
        for _ in range(2):
            moments, places = _merge(moments)
            labels = places[labels]
    return labels.tolist()


def _moments(cepstra: np.ndarray) -> np.ndarray:
    """The sum of x x' with x = (1, cepstra), over the louder half of the frames."""
    energy = cepstra[:, 0]
    frames = cepstra[energy >= np.median(energy)] if len(cepstra) else cepstra
    frames = np.column_stack([np.ones(len(frames)), frames])
    return frames.T @ frames


def _merge(moments: Sequence[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """Add each to the group that it suits best, or begin a new one. Returns the groups, and each one's."""
    groups, places = [moments[0]], [0]
    for new in moments[1:]:
        old = np.array(groups)
        parameters = len(new) * (len(new) + 1) / 2 - 1
        penalty = _PENALTY * parameters * np.log1p(old[:, 0, 0] + new[0, 0])
        loss = _cost(old + new) - _cost(old) - _cost(new[None]) - penalty
        if loss.min() < 0:
            places.append(int(loss.argmin()))
            groups[places[-1]] = groups[places[-1]] + new
        else:
            places.append(len(groups))
            groups.append(new)
    return groups, np.array(places)


def _cost(moments: np.ndarray) -> np.ndarray:
    """n log det(covariance), which is minus twice the log-likelihood but for a constant."""
    count, total = np.maximum(moments[:, :1, :1], 1), moments[:, 1:, :1]
    scatter = moments[:, 1:, 1:] - total * total.mT / count + _PRIOR * np.eye(total.shape[1])
    return count[:, 0, 0] * np.linalg.slogdet(scatter / count).logabsdet
