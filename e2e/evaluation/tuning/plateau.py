"""Choosing among tuning trials: the centre of a good region overfits dev less than its best point does."""

from collections.abc import Sequence

import numpy as np

from e2e.evaluation.tuning.trials import Ranges, Trial


def noise_margin(trial: Trial, other: Trial) -> float:
    """Return two standard errors of the paired difference between two trials' total errors."""
    differences = trial.errors - other.errors
    return 2 * float(np.sqrt(len(differences)) * differences.std())


def plateau_centre(trials: Sequence[Trial], ranges: Ranges) -> Trial:
    """Return the trial nearest to the mean weights of those within the noise margin of the best.

    The first trial has the untuned weights, and no trial that is worse than it counts as on the plateau.
    """
    untuned = trials[0]
    best = min(trials, key=lambda trial: trial.total_errors)
    plateau = [
        trial
        for trial in trials
        if trial.total_errors <= min(untuned.total_errors, best.total_errors + noise_margin(trial, best))
    ]
    points = np.array(
        [[trial.weights[name] / (high - low) for name, (low, high) in ranges.items()] for trial in plateau]
    )
    distances = np.linalg.norm(points - points.mean(axis=0), axis=1).round(6)
    # Of equally near trials, the one with the fewest errors wins.
    return plateau[np.lexsort(([trial.total_errors for trial in plateau], distances))[0]]
