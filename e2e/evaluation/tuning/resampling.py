"""Whether a gain on a dev set holds when that set is resampled, so that tuning does not fit its noise."""

from collections.abc import Sequence

import numpy as np

from e2e.evaluation.scoring.bootstrap import gain_holds
from e2e.evaluation.tuning.trials import Ranges, Trial

_RESAMPLES = 200
_MIN_OUT_OF_BAG_WINS = 0.8  # as a share of the resamples
# A weight is tuned for each so many utterances, or words, of the dev set.
_UTTERANCES_PER_WEIGHT = 10
_WORDS_PER_WEIGHT = 150
_MOST_USEFUL_FIRST = ("lm_weight", "length_bonus", "ctc_weight", "second_weight", "neural_lm_weight")


def supported_ranges(ranges: Ranges, references: Sequence[str], least_useful: str | None = None) -> Ranges:
    """Return the ranges of as many weights as a dev set with these references has the data to tune.

    If there is too little data for all, the weight that `least_useful` names is the first to be left out.
    """
    words = sum(len(reference.split()) for reference in references)
    count = max(len(references) // _UTTERANCES_PER_WEIGHT, words // _WORDS_PER_WEIGHT)
    in_order = dict.fromkeys(name for name in (*_MOST_USEFUL_FIRST, *ranges) if name in ranges)
    supported = sorted(in_order, key=lambda name: name == least_useful)[:count]
    return {name: bounds for name, bounds in ranges.items() if name in supported}


def confirmed(proposal: Trial, trials: Sequence[Trial]) -> Trial:
    """Return the `proposal` or the best of the `trials` if its gain over the first holds, or else the first.

    The first trial has the untuned weights. Among many trials one beats it by chance, so the choosing is
    put to the test as well as the choice.
    """
    untuned = trials[0]
    best = min(trials, key=lambda trial: trial.total_errors)
    winner = next((each for each in (proposal, best) if gain_holds(untuned.errors, each.errors)), None)
    if winner and _out_of_bag_wins(trials) >= _MIN_OUT_OF_BAG_WINS:
        return winner
    return untuned


def _out_of_bag_wins(trials: Sequence[Trial]) -> float:
    """Return how often a bootstrap resample's best trial beats the first on the utterances left out of it."""
    gains = np.array([trials[0].errors - trial.errors for trial in trials], np.float32)
    count = gains.shape[1]
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    winners = (draws @ gains.T).argmax(axis=1)  # [resamples]
    out_of_bag_gains = (gains[winners] * (draws == 0)).sum(axis=1)
    return float(np.mean(out_of_bag_gains > 0))
