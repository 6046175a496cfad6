"""Running maxima, minima and means along the first axis. They are SciPy's, which the small install lacks."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def running_max(values: np.ndarray, width: int) -> np.ndarray:
    return _running(np.maximum, values, width)


def running_min(values: np.ndarray, width: int) -> np.ndarray:
    return _running(np.minimum, values, width)


def running_mean(values: np.ndarray, width: int, beyond: str = "symmetric") -> np.ndarray:
    """`beyond` the ends the values are mirrored, or with "constant" zero."""
    if not len(values):
        return values
    return sliding_window_view(_padded(values, width, beyond), width, axis=0).mean(-1)


def _running(better: np.ufunc, values: np.ndarray, width: int) -> np.ndarray:
    """Each round doubles the stretch that a value stands for."""
    if not len(values):
        return values
    best, span = _padded(values, width, "symmetric"), 1
    while shift := min(span, width - span):
        best, span = better(best[:-shift], best[shift:]), span + shift
    return best


def _padded(values: np.ndarray, width: int, mode: Any) -> np.ndarray:
    return np.pad(values, [(width // 2, (width - 1) // 2), *[(0, 0)] * (values.ndim - 1)], mode)
