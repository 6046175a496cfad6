"""Choosing among tuning trials: the middle of a good region, not the luckiest point."""

from collections.abc import Sequence

import numpy as np

from e2e.evaluation.tuning.trials import Ranges, Trial


def standard_error(trial: Trial, other: Trial) -> float:
    """Of the difference between two trials' totals, were the dev set drawn again."""
    excess = trial.errors - other.errors
    return float(np.sqrt(len(excess)) * excess.std())


def plateau_centre(trials: Sequence[Trial], ranges: Ranges) -> Trial:
    """Of the trials that the dev set cannot tell from the best, the one nearest to their mean.

    None that is worse than the first, the untuned one, belongs to them.
    """
    best = min(trials, key=lambda trial: trial.total)
    plateau = [t for t in trials if t.total <= min(trials[0].total, best.total + 2 * standard_error(t, best))]
    points = np.array(
        [[t.weights[name] / (high - low) for name, (low, high) in ranges.items()] for t in plateau]
    )
    distances = np.linalg.norm(points - points.mean(axis=0), axis=1).round(6)
    return plateau[np.lexsort(([trial.total for trial in plateau], distances))[0]]
