"""Which weights to try next: Optuna's choice, or the points of a grid."""

import itertools
import random
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from e2e.evaluation.tuning.trials import Ranges, Trial, Weights

Run = Callable[[Weights], Trial]
_DECIMALS = 3


def adaptive_trials(
    run: Run, ranges: Ranges, starts: Sequence[Weights], count: int, seed: int
) -> Iterator[Trial]:
    """`count` trials, the `starts` first. The same seed and results give the same proposals again."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
        sampler = optuna.samplers.TPESampler(
            seed=seed, multivariate=True, n_startup_trials=min(10, max(3, count // 3))
        )
    study = optuna.create_study(sampler=sampler)
    for start in starts:
        study.enqueue_trial({name: float(np.clip(start[name], *ranges[name])) for name in ranges})
    space = {name: optuna.distributions.FloatDistribution(*span) for name, span in ranges.items()}
    for _ in range(count if ranges else 1):
        proposal = study.ask(dict(space))
        trial = run({name: round(proposal.params[name], _DECIMALS) for name in ranges})
        study.tell(proposal, trial.total)
        yield trial


def grid_trials(
    run: Run, ranges: Ranges, starts: Sequence[Weights], points: int, seed: int
) -> Iterator[Trial]:
    """The first start, then the grid in random order, so that a search cut short has seen all parts."""
    yield run({name: starts[0][name] for name in ranges})
    axes = [np.linspace(low, high, points).round(_DECIMALS).tolist() for low, high in ranges.values()]
    grid = list(itertools.product(*axes))
    random.Random(seed).shuffle(grid)
    for values in grid:
        yield run(dict(zip(ranges, values, strict=True)))
