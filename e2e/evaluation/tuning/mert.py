"""Tuning a search that is too slow for many trials, after minimum error rate training (MERT; Och, 2003).

A hypothesis's score is linear in its terms. So rescoring the n-best lists of the trials so far, which is one
matrix product, predicts the errors of any other weights. The next real trial goes where they are fewest.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from e2e.decoding.registry import search_names
from e2e.evaluation.tuning.proposals import WEIGHT_DECIMALS, RunTrial
from e2e.evaluation.tuning.trials import Ranges, Trial, Weights
from e2e.hypothesis import Hypothesis
from e2e.search.settings import SearchSettings

_CANDIDATES = 4000  # random weights that are rated on the n-best lists before each trial
_AVERAGED_CANDIDATES = 40  # the best of them, whose mean is tried
_SOFTMAX_TEMPERATURE = 0.5  # near ties share the choice, which favours a flat optimum over a lucky one
_INITIAL_RADIUS = 0.3  # of the trust region, as a share of each weight's range
_CONVERGED_DISTANCE = 0.02  # from an earlier trial, as a share of each weight's range
_MAX_REWARD_PER_WORD = 0.25  # from the LMs and the length bonus together, in log-probability
_MAX_EXTRA_COST_PER_WORD = 0.3  # likewise, beyond the cost under the median candidate
_NONZERO_WEIGHT = 0.005  # replaces 0, since a term whose weight is 0 cannot be recovered from a score


class NbestPool:
    """The merged n-best lists of all trials: each hypothesis's unweighted score terms and its errors."""

    def __init__(self, utterances: int) -> None:
        self._by_tokens: list[dict[tuple[int, ...], tuple[list[float], int]]] = [
            {} for _ in range(utterances)
        ]

    def add(self, position: int, hypothesis: Hypothesis, errors: int, settings: SearchSettings) -> None:
        """Add a hypothesis that a search with these resolved `settings` found for an utterance."""
        weights = settings.term_weights()
        terms = [
            hypothesis.parts.get(name, 0.0) / weight if weight else 0.0 for name, weight in weights.items()
        ]
        if hypothesis.parts and np.isfinite(terms).all():
            self._by_tokens[position][hypothesis.tokens] = terms, errors

    def expected_errors(self, candidates: Sequence[SearchSettings]) -> np.ndarray:
        """Predict each candidate's errors under a softmax over the rescored lists. Returns [candidates]."""
        weights = np.array([list(settings.term_weights().values()) for settings in candidates])
        expected = np.zeros(len(candidates))
        oracle_terms = np.zeros(weights.shape[1])
        for nbest in filter(None, self._by_tokens):
            terms, errors = map(np.array, zip(*nbest.values(), strict=True))
            scores = weights @ terms.T / _SOFTMAX_TEMPERATURE  # [candidates, hypotheses]
            posteriors = np.exp(scores - scores.max(axis=1, keepdims=True))
            expected += posteriors @ errors / posteriors.sum(axis=1)
            oracle_terms += terms[errors.argmin()]
        penalty = _length_penalty(weights, dict(zip(candidates[0].term_weights(), oracle_terms, strict=True)))
        decoder_leads = [(settings.ctc_weight or 0) < 0.5 for settings in candidates]
        return expected + np.where(decoder_leads, penalty, 0.0)


def _length_penalty(weights: np.ndarray, oracle_terms: dict[str, float]) -> np.ndarray:
    """Return a penalty for each row of `weights` under which a decoder would loop or stop early.

    A decoder loops where a word earns more than it costs, and stops early where it costs much more. The
    n-best lists of other weights show neither, so this is judged from the summed terms of their oracles.
    """
    text_terms = np.array([0.0 if name in search_names() else term for name, term in oracle_terms.items()])
    rewards = weights @ text_terms
    words = oracle_terms["length"]  # 0 where the length bonus is fixed at 0, which hides their number
    lowest = min(float(np.median(rewards)), 0.0) - _MAX_EXTRA_COST_PER_WORD * (words or np.inf)
    return abs(rewards - rewards.clip(lowest, _MAX_REWARD_PER_WORD * words))


def mert_trials(
    pool: NbestPool,
    settings: SearchSettings,
    run: RunTrial,
    ranges: Ranges,
    start: Weights,
    count: int,
    seed: int,
) -> Iterator[Trial]:
    """Run up to `count` trials, and stop once a proposal repeats. `run` must add its lists to `pool`."""
    low, high = np.array(list(ranges.values())).reshape(-1, 2).T
    random = np.random.default_rng(seed)
    tried: list[np.ndarray] = []

    def as_weights(point: np.ndarray) -> Weights:
        values = (round(value, WEIGHT_DECIMALS) or _NONZERO_WEIGHT for value in point.tolist())
        return dict(zip(ranges, values, strict=True))

    def was_tried(point: np.ndarray) -> bool:
        return any((abs(point - old) <= _CONVERGED_DISTANCE * (high - low)).all() for old in tried)

    point = best_point = np.array([start[name] for name in ranges])
    fewest_errors = np.inf
    radius = _INITIAL_RADIUS
    while len(tried) < count and not was_tried(point):
        tried.append(point)
        trial = run(as_weights(point))
        yield trial
        if trial.total_errors <= fewest_errors:
            fewest_errors = trial.total_errors
            best_point = point
        else:  # N-best lists mislead far from the weights that produced them.
            radius /= 2
        steps = random.uniform(-1, 1, (_CANDIDATES, len(ranges))) ** 3  # mostly small
        candidates = (best_point + radius * (high - low) * steps).clip(low, high)
        errors = pool.expected_errors([settings.updated(**as_weights(each)) for each in candidates])
        point = candidates[np.argsort(errors, kind="stable")[:_AVERAGED_CANDIDATES]].mean(axis=0)
