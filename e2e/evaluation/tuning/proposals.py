"""Choosing which weights to try next, by Optuna's Tree-structured Parzen Estimator (TPE) or on a grid."""

import itertools
import random
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from e2e.evaluation.tuning.trials import Ranges, Trial, Weights

RunTrial = Callable[[Weights], Trial]
WEIGHT_DECIMALS = 3


def tpe_trials(
    run: RunTrial, ranges: Ranges, starts: Sequence[Weights], count: int, seed: int
) -> Iterator[Trial]:
    """Run `count` trials: the `starts`, and then the proposals of TPE (Bergstra et al., 2011).

    The same seed and results give the same proposals, so an interrupted search can replay its trials.
    """
    import optuna

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    random_trials = min(10, max(3, count // 3))
    with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
        sampler = optuna.samplers.TPESampler(seed=seed, multivariate=True, n_startup_trials=random_trials)
    study = optuna.create_study(sampler=sampler)
    for start in starts:
        study.enqueue_trial({name: float(np.clip(start[name], *ranges[name])) for name in ranges})
    space = {name: optuna.distributions.FloatDistribution(*bounds) for name, bounds in ranges.items()}
    for _ in range(count if ranges else 1):
        proposal = study.ask(dict(space))
        trial = run({name: round(proposal.params[name], WEIGHT_DECIMALS) for name in ranges})
        study.tell(proposal, trial.total_errors)
        yield trial


def grid_trials(run: RunTrial, ranges: Ranges, start: Weights, points: int, seed: int) -> Iterator[Trial]:
    """Run `start`, and then a grid with `points` values of each weight.

    The grid is shuffled, so that a search that a time limit cuts short has sampled all parts of it.
    """
    yield run({name: start[name] for name in ranges})
    axes = [np.linspace(low, high, points).round(WEIGHT_DECIMALS).tolist() for low, high in ranges.values()]
    grid = list(itertools.product(*axes))
    random.Random(seed).shuffle(grid)
    for values in grid:
        yield run(dict(zip(ranges, values, strict=True)))
