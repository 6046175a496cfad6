"""Sliding-window maxima, minima and means on the first axis, so that exports need no SciPy."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def running_max(values: np.ndarray, width: int) -> np.ndarray:
    return _running_extreme(np.maximum, values, width)


def running_min(values: np.ndarray, width: int) -> np.ndarray:
    return _running_extreme(np.minimum, values, width)


def running_mean(values: np.ndarray, width: int, padding: str = "symmetric") -> np.ndarray:
    """Return the mean of each centred window. The ends are padded by mirroring, or with 0 for "constant"."""
    if not len(values):
        return values
    return sliding_window_view(_padded(values, width, padding), width, axis=0).mean(-1)


def _running_extreme(extreme: np.ufunc, values: np.ndarray, width: int) -> np.ndarray:
    """Return each window's extreme in log2(width) rounds, each of which doubles the span covered."""
    if not len(values):
        return values
    best = _padded(values, width, "symmetric")
    span = 1
    while shift := min(span, width - span):
        best = extreme(best[:-shift], best[shift:])
        span += shift
    return best


def _padded(values: np.ndarray, width: int, mode: Any) -> np.ndarray:
    other_axes = [(0, 0)] * (values.ndim - 1)
    return np.pad(values, [(width // 2, (width - 1) // 2), *other_axes], mode)
