"""Nearest-neighbour search for an isolated word among many templates, with early abandoning."""

from collections.abc import Sequence

import numpy as np

from e2e.baselines.dtw.config import Distance, Warping
from e2e.baselines.dtw.costs import METRICS, as_columns, as_rows
from e2e.baselines.dtw.warping import (
    WarpConstraints,
    accumulate,
    constraints_of,
    cost_tables,
    path_normalizers,
)
from lm.support.jit import kernel

_SUMMARY_SEGMENTS = 6
_SIMD_LANES = 4


def coarse_summary(frames: np.ndarray) -> np.ndarray:
    """Return one fixed-length vector for a word: the mean frames of equal segments (linear time warping)."""
    repeated = np.repeat(frames, _SUMMARY_SEGMENTS, axis=0)
    return repeated.reshape(_SUMMARY_SEGMENTS, len(frames), -1).mean(axis=1).ravel()


def _padded(frames: np.ndarray) -> np.ndarray:
    """Append zero dimensions up to a multiple of the SIMD width."""
    result = np.zeros((len(frames), -(-frames.shape[1] // _SIMD_LANES) * _SIMD_LANES), np.float32)
    result[:, : frames.shape[1]] = frames
    return result


class TemplateIndex:
    """Templates that are ready to be searched by DTW distance.

    They are tried in the order of a coarse distance, so that a tight bound for early abandoning is found
    soon.
    """

    def __init__(self, templates: Sequence[np.ndarray], distance: Distance, warping: Warping) -> None:
        self._metric = METRICS[distance]
        self._warping = warping
        self._frames = _padded(np.concatenate(templates))
        self._lengths = np.array([len(template) for template in templates])
        self._offsets = np.cumsum([0, *self._lengths])
        self._summaries = as_columns(np.array([coarse_summary(template) for template in templates]))

    def distances(self, frames: np.ndarray, within: float = np.inf) -> np.ndarray:
        """Return the DTW distance to each template.

        Distances up to `within` times the smallest are exact. Larger ones may be returned as infinite.
        """
        order = np.argsort(as_rows(coarse_summary(frames)[None])[0] @ self._summaries)
        normalizers = path_normalizers(self._warping, len(frames), self._lengths)
        total, local = cost_tables(len(frames), self._lengths.max())
        return _distances(
            _padded(frames),
            self._frames,
            self._offsets,
            order,
            normalizers,
            self._metric,
            constraints_of(self._warping),
            float(within),
            total,
            local,
        )


@kernel
def _distances(
    frames: np.ndarray,
    templates: np.ndarray,
    offsets: np.ndarray,
    order: np.ndarray,
    normalizers: np.ndarray,
    metric: int,
    constraints: WarpConstraints,
    within: float,
    total: np.ndarray,
    local: np.ndarray,
) -> np.ndarray:
    distances = np.empty(len(order))
    bound = np.inf
    for n in order:
        template = templates[offsets[n] : offsets[n + 1]]
        distances[n] = (
            accumulate(frames, template, metric, constraints, bound * normalizers[n], total, local)[0]
            / normalizers[n]
        )
        if within * distances[n] < bound:
            bound = within * float(distances[n])
    return distances
