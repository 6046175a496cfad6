"""Confidence intervals and significance tests for error rates, by the bootstrap (Bisani and Ney, 2004)."""

import math
from dataclasses import dataclass

import numpy as np

SIGNIFICANCE_LEVEL = 0.05
_INTERVAL_RESAMPLES = 1000
_TEST_RESAMPLES = 10_000
_RESAMPLES_PER_DRAW = 1000  # bounds the memory
_Z_95 = 1.96  # standard deviations that hold 95% of a normal distribution
_Z_POWER_80 = 0.84  # standard deviations that 80% of a normal distribution lie below


@dataclass(frozen=True)
class Difference:
    """One system's error rate minus another's on the same utterances.

    Attributes:
        low, high: The 95% confidence interval of `value`.
        p: The two-sided p-value of the paired bootstrap test.
    """

    value: float
    low: float
    high: float
    p: float

    @property
    def is_significant(self) -> bool:
        return self.p < SIGNIFICANCE_LEVEL

    @property
    def data_factor_to_settle(self) -> float:
        """How many times the data a test needs, to find a difference of this size four times out of five."""
        standard_error = (self.high - self.low) / (2 * _Z_95)
        return ((_Z_95 + _Z_POWER_80) * standard_error / self.value) ** 2 if self.value else math.inf

    def __neg__(self) -> "Difference":
        return Difference(0 - self.value, 0 - self.high, 0 - self.low, self.p)  # 0 - x is never -0.0


def bootstrap_interval(errors: np.ndarray, lengths: np.ndarray) -> tuple[float, float]:
    """Return the 95% percentile interval of ``sum(errors) / sum(lengths)``. Both are [utterances]."""
    return _percentile_interval(_resampled_rates(errors, lengths, _INTERVAL_RESAMPLES))


def binomial_interval(rate: float, length: int) -> tuple[float, float]:
    """Return the 95% Wald interval, which takes errors as independent. It has no width from 100% up."""
    probability = min(rate, 1.0)
    half_width = _Z_95 * math.sqrt(probability * (1 - probability) / max(length, 1))
    return max(rate - half_width, 0.0), rate + half_width


def paired_difference(errors: np.ndarray, other_errors: np.ndarray, lengths: np.ndarray) -> Difference:
    """Run a paired bootstrap test: both systems get the same resamples, so shared difficulty cancels."""
    differences = errors - other_errors
    rates = _resampled_rates(differences, lengths, _TEST_RESAMPLES)
    tail = min(np.count_nonzero(rates <= 0), np.count_nonzero(rates >= 0))
    bootstrap_p = 2 * (tail + 1) / (len(rates) + 1)
    # Resampling a handful of utterances overstates certainty. If k of them differ, all in one
    # direction, a sign test gives p = 2^(1-k), and no p is allowed to be smaller.
    sign_test_p = 2.0 ** (1 - int(np.count_nonzero(differences)))
    p = min(float(max(bootstrap_p, sign_test_p)), 1.0)
    return Difference(float(differences.sum() / max(lengths.sum(), 1)), *_percentile_interval(rates), p)


def gain_holds(errors: np.ndarray, new_errors: np.ndarray) -> bool:
    """Whether `new_errors` are significantly fewer than `errors`, by a one-sided paired bootstrap test."""
    difference = paired_difference(errors, new_errors, np.ones_like(errors))
    return difference.value > 0 and difference.p < 2 * SIGNIFICANCE_LEVEL


def _resampled_rates(errors: np.ndarray, lengths: np.ndarray, resamples: int) -> np.ndarray:
    """Return the error rate of each resample of the utterances, [resamples].

    Utterances with equal counts are interchangeable, so a resample is one multinomial draw over the
    distinct (errors, length) pairs, and its cost does not grow with the test set.
    """
    distinct, counts = np.unique(np.column_stack([errors, lengths]), axis=0, return_counts=True)
    random = np.random.default_rng(0)
    probabilities = counts / len(errors)
    totals = np.concatenate(
        [
            random.multinomial(len(errors), probabilities, _RESAMPLES_PER_DRAW) @ distinct
            for _ in range(resamples // _RESAMPLES_PER_DRAW)
        ]
    )
    return totals[:, 0] / np.maximum(totals[:, 1], 1)


def _percentile_interval(rates: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(rates, [0.025, 0.975])
    return float(low), float(high)
