"""Fast approximations of logaddexp and logsumexp, several times as fast as the C library's."""

import numpy as np

from e2e.search.inlining import inlined
from lm.support.jit import fast_kernel

_ENTRIES_PER_NAT = 256
_TABLE_NATS = 16  # beyond this difference, the smaller term adds less than 1e-6
_LOG_ONE_PLUS = np.log1p(np.exp(-np.arange(_ENTRIES_PER_NAT * _TABLE_NATS + 2) / _ENTRIES_PER_NAT)).astype(
    np.float32
)


@inlined
def log_add(a: float, b: float) -> float:
    """Return log(exp(a) + exp(b)) to within 1e-6, by interpolation in a table."""
    larger = max(a, b)
    position = abs(a - b) * _ENTRIES_PER_NAT
    if not position < _ENTRIES_PER_NAT * _TABLE_NATS:
        return larger
    below = np.uint32(position)
    low, high = _LOG_ONE_PLUS[below], _LOG_ONE_PLUS[below + np.uint32(1)]
    return larger + low + (position - below) * (high - low)


@fast_kernel
def log_sum_exp(scores: np.ndarray, largest: np.float32) -> float:
    """Return log(sum(exp(scores))) to within 1e-6, given the `largest` of the scores.

    exp(-x) is computed as polynomial(x / 8) ** -8, which the compiler can vectorise.
    """
    total = np.float32(0)
    one = np.float32(1)
    top = np.float32(largest)
    for index in range(len(scores)):
        x = min(top - scores[index], np.float32(40)) * np.float32(1 / 8)
        series = np.float32(1 / 24) + x * (np.float32(1 / 120) + x * np.float32(1 / 650))
        series = one + x * (one + x * (np.float32(1 / 2) + x * (np.float32(1 / 6) + x * series)))
        series *= series
        series *= series
        total += one / (series * series)
    return largest + np.log(total)
