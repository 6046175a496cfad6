"""Intervals for error rates and for their differences, by resampling utterances."""

import math
from dataclasses import dataclass

import numpy as np

_ROUND = 1000  # resamples drawn at a time: one round for an interval
_TEST_ROUNDS = 10


@dataclass(frozen=True)
class Difference:
    """One error rate less another on the same utterances. `p` is two-sided."""

    value: float
    low: float
    high: float
    p: float

    @property
    def real(self) -> bool:
        return self.p < 0.05

    def __neg__(self) -> "Difference":
        return Difference(0 - self.value, 0 - self.high, 0 - self.low, self.p)  # 0 - x is never -0.0


def interval(errors: np.ndarray, lengths: np.ndarray) -> tuple[float, float]:
    """The 95% percentile interval of ``sum(errors) / sum(lengths)``; both are [utterances]."""
    return _central(_resampled_rates(errors, lengths, 1))


def binomial_interval(rate: float, length: int) -> tuple[float, float]:
    """The textbook interval, which takes errors as independent. It has no width from 100% up."""
    share = min(rate, 1.0)
    half = 1.96 * math.sqrt(share * (1 - share) / max(length, 1))
    return max(rate - half, 0.0), rate + half


def paired_difference(errors: np.ndarray, other_errors: np.ndarray, lengths: np.ndarray) -> Difference:
    """Both systems meet the same resamples, so the difficulty that they share cancels."""
    excess = errors - other_errors
    rates = _resampled_rates(excess, lengths, _TEST_ROUNDS)
    tail = min(np.count_nonzero(rates <= 0), np.count_nonzero(rates >= 0))
    # Resampling a handful of utterances overstates certainty. If k of them differ, all in one
    # direction, chance alone does that once in 2^(k-1) times: no p is smaller.
    p = max(2 * (tail + 1) / (len(rates) + 1), 2.0 ** (1 - int(np.count_nonzero(excess))))
    return Difference(float(excess.sum() / max(lengths.sum(), 1)), *_central(rates), min(float(p), 1.0))


def _resampled_rates(errors: np.ndarray, lengths: np.ndarray, rounds: int) -> np.ndarray:
    """Utterances with equal counts are interchangeable, so a resample is one multinomial draw over
    the distinct (errors, length) pairs, and its cost does not grow with the test set.
    """
    kinds, counts = np.unique(np.column_stack([errors, lengths]), axis=0, return_counts=True)
    rng, shares = np.random.default_rng(0), counts / len(errors)
    totals = np.concatenate([rng.multinomial(len(errors), shares, _ROUND) @ kinds for _ in range(rounds)])
    return totals[:, 0] / np.maximum(totals[:, 1], 1)


def _central(rates: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(rates, [0.025, 0.975])
    return float(low), float(high)
