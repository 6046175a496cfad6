"""Proposals for a search too slow for many trials, after Och's minimum error rate training (2003).

A hypothesis's score is linear in its terms. So the n-best lists of the searches so far tell, in a matrix
product, roughly what any other weights would choose. The next real search goes where they promise most.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from e2e.decoding.registry import search_names
from e2e.evaluation.tuning.trials import Ranges, Trial, Weights
from e2e.hypothesis import Hypothesis
from e2e.search.settings import SearchSettings

_POINTS = 4000
_TEMPERATURE = 0.5  # near ties count as shared, which favours a flat optimum over a lucky one
_CLOSE = 0.02  # of a weight's range
_MOST_REWARD = 0.25  # for each word, from the LMs and the bonus together
_MOST_COST = 0.3  # likewise, beyond what it is with the middle one of the candidates
_LEAST = 0.005  # a term whose weight is 0 cannot be recovered from a score


class Pool:
    """For each utterance, the unweighted terms and the errors of every hypothesis seen."""

    def __init__(self, utterances: int) -> None:
        self._seen: list[dict[tuple[int, ...], tuple[list[float], int]]] = [{} for _ in range(utterances)]

    def __bool__(self) -> bool:
        return any(self._seen)

    def add(self, position: int, hypothesis: Hypothesis, errors: int, settings: SearchSettings) -> None:
        weights = settings.term_weights()
        terms = [
            hypothesis.parts.get(name, 0.0) / weight if weight else 0.0 for name, weight in weights.items()
        ]
        if hypothesis.parts and np.isfinite(terms).all():
            self._seen[position][hypothesis.tokens] = terms, errors

    def expected_errors(self, candidates: Sequence[SearchSettings]) -> np.ndarray:
        weights = np.array([list(settings.term_weights().values()) for settings in candidates])
        total, mean_terms = np.zeros(len(candidates)), np.zeros(weights.shape[1])
        for seen in filter(None, self._seen):
            terms, errors = map(np.array, zip(*seen.values(), strict=True))
            scores = weights @ terms.T / _TEMPERATURE
            shares = np.exp(scores - scores.max(axis=1, keepdims=True))
            total += shares @ errors / shares.sum(axis=1)
            mean_terms += terms[errors.argmin()]
        # A leading decoder loops where words earn more than they cost, and stops early where they cost much
        # more. Lists from elsewhere show neither.
        means = dict(zip(candidates[0].term_weights(), mean_terms, strict=True))
        text = np.array([0.0 if name in search_names() else mean for name, mean in means.items()])
        earned, words = weights @ text, means["length"]  # a bonus that is fixed at 0 hides their number
        least = min(float(np.median(earned)), 0.0) - _MOST_COST * (words or np.inf)
        excess = abs(earned - earned.clip(least, _MOST_REWARD * words))
        return total + excess * [(settings.ctc_weight or 0) < 0.5 for settings in candidates]


def pooled_trials(
    pool: Pool,
    settings: SearchSettings,
    run: Callable[[Weights], Trial],
    ranges: Ranges,
    first: Weights,
    count: int,
    seed: int,
) -> Iterator[Trial]:
    """At most `count` trials, of which `run` fills the `pool`. They end once a proposal repeats."""
    low, high = np.array(list(ranges.values())).reshape(-1, 2).T
    random, reach = np.random.default_rng(seed), 0.3
    point, tried = np.array([first[name] for name in ranges]), list[np.ndarray]()

    def named(values: np.ndarray) -> Weights:
        return {name: round(value, 3) or _LEAST for name, value in zip(ranges, values.tolist(), strict=True)}

    best = None
    while len(tried) < count and not any((abs(point - old) <= _CLOSE * (high - low)).all() for old in tried):
        tried.append(point)
        yield (trial := run(named(point)))
        if best is None or trial.total <= best[0]:
            best = trial.total, point
        else:  # the lists misled, as they do far from where they were made
            reach /= 2
        near = best[1] + reach * (high - low) * random.uniform(-1, 1, (_POINTS, len(ranges))) ** 3
        near = near.clip(low, high)
        errors = pool.expected_errors([settings.updated(**named(values)) for values in near])
        point = near[np.argsort(errors, kind="stable")[: _POINTS // 100]].mean(axis=0)
