"""Sums of probabilities in the log domain, several times as fast as the C library's."""

import numpy as np

from e2e.search.inlining import inlined
from lm.support.jit import fast_kernel

_STEPS, _REACH = 256, 16
_LOG_ONE_PLUS = np.log1p(np.exp(-np.arange(_STEPS * _REACH + 2) / _STEPS)).astype(np.float32)


@inlined
def log_add(a: float, b: float) -> float:
    """log(exp(a) + exp(b)) to within 1e-6, by interpolation in a table."""
    larger, position = max(a, b), abs(a - b) * _STEPS
    if not position < _STEPS * _REACH:
        return larger
    below = np.uint32(position)
    low, high = _LOG_ONE_PLUS[below], _LOG_ONE_PLUS[below + np.uint32(1)]
    return larger + low + (position - below) * (high - low)


@fast_kernel
def log_total(scores: np.ndarray, largest: np.float32) -> float:
    """log sum exp `scores` to within 1e-6. exp(x) is taken as taylor(x / 8) ** -8, which vectorises."""
    total = np.float32(0)
    one, top = np.float32(1), np.float32(largest)
    for index in range(len(scores)):
        x = min(top - scores[index], np.float32(40)) * np.float32(1 / 8)
        series = np.float32(1 / 24) + x * (np.float32(1 / 120) + x * np.float32(1 / 650))
        series = one + x * (one + x * (np.float32(1 / 2) + x * (np.float32(1 / 6) + x * series)))
        series *= series
        series *= series
        total += one / (series * series)
    return largest + np.log(total)
