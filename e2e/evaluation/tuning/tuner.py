"""Finding the best search weights on a dev set, and whether fusing its language models helps at all."""

import logging
import math
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import lm
from e2e.evaluation.dataset import EvaluationSet
from e2e.evaluation.encodings import EncodedSet
from e2e.evaluation.progress import ProgressLogger
from e2e.evaluation.scoring.bootstrap import Difference, gain_holds, paired_difference
from e2e.evaluation.tuning.mert import mert_trials
from e2e.evaluation.tuning.objective import TuningObjective, is_transducer_alone
from e2e.evaluation.tuning.plateau import plateau_centre
from e2e.evaluation.tuning.proposals import grid_trials, tpe_trials
from e2e.evaluation.tuning.resampling import confirmed
from e2e.evaluation.tuning.trials import Ranges, Trial, Weights, trials_path
from e2e.recognizers.base import Recognizer
from e2e.search.settings import UNKNOWN_PENALTY, SearchSettings
from lm.support.errors import InputError
from lm.support.hub import is_pretrained

log = logging.getLogger(__name__)

MAX_TRIALS = 10_000
_MAX_SLOW_TRIALS = 5
_LM_WEIGHTS = ("lm_weight", "neural_lm_weight")
_TRIALS_PER_NO_LM_TRIAL = 8
_EDGE_SHARE = 0.1  # a weight within this share of its range from one end counts as at that end
_ILM_START_LM_FACTOR = 1.4  # times the default LM weight
_ILM_START_SUBTRACTED_SHARE = 0.8  # the internal LM's weight, as a share of the external LM's
# Between the best weights for a word LM and for a piece LM, on librispeech-10h's dev set.
_JOINT_TRANSDUCER_START = {"ctc_weight": 0.4, "lm_weight": 0.65, "prior_weight": 0.4}


@dataclass(frozen=True)
class TuningResult:
    """The outcome of tuning. Printing it gives the lines that ``e2e tune`` prints.

    Attributes:
        settings: All the search settings, with the chosen weights, ready for `Recognizer.with_settings`.
        weights: The value of each weight that the search uses, whether it was tuned or fixed.
        metric: ``wer``, or ``cer`` for a script that has no spaces between words.
        rate: That error rate on the dev set with `settings`, as a fraction.
        trials: The number of passes over the dev set.
        gain: How much lower `rate` is than the best rate without an LM, or None if no LM is used.
        lm_rejected: Whether an LM was given, but got weight 0 because it did not help.
        kept_untuned: Whether the weights stayed as they were, because no gain held when dev was resampled.
    """

    settings: SearchSettings
    weights: Weights
    metric: str
    rate: float
    trials: int
    gain: Difference | None = None
    lm_rejected: bool = False
    kept_untuned: bool = False

    def __str__(self) -> str:
        weights = ", ".join(f"{name} {value:g}" for name, value in self.weights.items())
        trials = "1 trial" if self.trials == 1 else f"{self.trials} trials"
        metric = self.metric.upper()
        lines = [f"Dev {metric} {self.rate:.2%} after {trials}, with {weights or 'no weights to tune'}."]
        if self.kept_untuned:
            lines.append("These are the untuned weights: no gain held when the dev set was resampled.")
        if gain := self.gain:
            lines.append(
                f"Gain over no LM: {100 * gain.value:.2f} points, from {self.rate + gain.value:.2%} {metric} "
                f"(95% confidence interval {100 * gain.low:.2f} to {100 * gain.high:.2f})."
            )
        elif self.lm_rejected:
            lines.append("The LM does not help on this dev set, so its weight is 0.")
        return "\n".join(lines)


def tune(
    recognizer: Recognizer,
    manifest: str | Path | EncodedSet,
    out: str | Path | None,
    trials: int = 50,
    *,
    grid: int | None = None,
    seconds: float | None = None,
    seed: int = 0,
    fixed: Collection[str] | None = None,
    metric: str | None = None,
    tries_without_lm: bool = True,
) -> TuningResult:
    """Tune the weights, starting from `recognizer.settings`. `e2e.tune` describes the arguments.

    The weights that `fixed` names keep their values. By default those are the ones that the settings give.
    If `tries_without_lm` is false, the trials without LMs are skipped.
    """
    deadline = time.monotonic() + (math.inf if seconds is None else seconds)
    given = recognizer.settings
    if fixed is None:
        fixed = given.changed().keys()
    resolved = recognizer.resolve(given)
    tunable = recognizer.tunable(resolved)
    ranges = {name: (low, high) for name, (low, high) in tunable.items() if name not in fixed and low < high}
    if grid and is_transducer_alone(resolved):  # one more axis would make the grid several times as large
        ranges.pop("ctc_weight", None)
    _check_options(trials, grid, seed, len(ranges))
    record_path = None if out is None else trials_path(Path(out))
    # Without its LM, a hybrid HMM is far worse, and its search can be over ten times as slow.
    tries_without_lm = tries_without_lm and not recognizer.is_lf_mmi_hybrid
    no_lm_settings = _no_lm_settings(resolved, tunable) if tries_without_lm else {}
    objective = TuningObjective(recognizer, manifest, record_path, ranges, no_lm_settings, metric)
    if left_out := [name for name in ranges if name not in objective.ranges]:
        log.info(f"{len(objective.references)} dev utterances are too few to tune {', '.join(left_out)}.")
    for path in filter(None, (resolved.lm, resolved.neural_lm)):
        _warn_of_dev_leakage(path, recognizer, objective.data)

    finished = _run_trials(objective, trials, grid, seed, deadline)
    if no_lm_settings and not any(trial.without_lm for trial in finished):
        finished.append(objective.run(_untuned_without_lm(objective), without_lm=True))
    with_lm_trials = [trial for trial in finished if not trial.without_lm]
    no_lm_trials = [trial for trial in finished if trial.without_lm]
    chosen = _choose(objective, with_lm_trials, objective.ranges)
    no_lm = _choose(objective, no_lm_trials, _no_lm_ranges(objective)) if no_lm_trials else None
    if no_lm and not _lm_helps(chosen, no_lm, is_tuned=chosen is not with_lm_trials[0]):
        if any(name in fixed and getattr(given, name) for name in _LM_WEIGHTS):
            log.warning("The LM does not help at the weight that was given. Leave it out to have it tuned.")
        else:
            chosen = no_lm
    kept_untuned = chosen is with_lm_trials[0]
    if not kept_untuned:
        _log_weights_at_range_ends(chosen, objective.ranges)

    objective.finish(chosen)
    settings = objective.settings(_untuned(objective) if kept_untuned else chosen.weights, chosen.without_lm)
    if out is not None:
        settings.save(out)
    final = recognizer.resolve(settings)
    gain = None
    if no_lm and not chosen.without_lm:
        gain = paired_difference(no_lm.errors, chosen.errors, objective.lengths)
    return TuningResult(
        settings=settings,
        weights={name: getattr(final, name) for name in tunable if getattr(final, name) is not None},
        metric=objective.metric.name,
        rate=objective.record.rate(chosen),
        trials=len(finished),
        gain=gain,
        lm_rejected=chosen.without_lm,
        kept_untuned=kept_untuned and len(with_lm_trials) > 1,
    )


def _run_trials(
    objective: TuningObjective, trials: int, grid: int | None, seed: int, deadline: float
) -> list[Trial]:
    """Run trials until the `deadline`.

    Even after it, the untuned weights are tried, and so are TPE's starts that subtract an internal LM.
    """
    uses_tpe = not (grid or objective.is_slow)
    min_lm_trials = 1 + (len(_ilm_subtraction_starts(objective, _untuned(objective))) if uses_tpe else 0)
    finished: dict[Trial, None] = {}  # an ordered set, since weights may be proposed twice
    progress = ProgressLogger()
    for trial in _proposed_trials(objective, trials, grid, seed):
        finished[trial] = None
        best = min(map(objective.record.rate, finished))
        progress(f"Trial {len(finished)}: the best dev {objective.metric.name.upper()} so far is {best:.2%}.")
        lm_trials = sum(not each.without_lm for each in finished)
        if not trial.without_lm and lm_trials >= min_lm_trials and time.monotonic() > deadline:
            log.info(f"Stopped at the time limit, after trial {len(finished)}.")
            break
    return list(finished)


def _proposed_trials(objective: TuningObjective, trials: int, grid: int | None, seed: int) -> Iterator[Trial]:
    """Interleave two lazy searches: the main one with the LMs, and a smaller one without."""
    untuned = _untuned(objective)
    no_lm_count = max(1, trials // _TRIALS_PER_NO_LM_TRIAL) if objective.no_lm_settings else 0
    lm_count = max(1, trials - no_lm_count)
    if objective.is_slow and not grid:
        yield from _slow_search_trials(objective, untuned, min(lm_count, _MAX_SLOW_TRIALS), seed)
        return

    def search(ranges: Ranges, start: Weights, count: int, without_lm: bool) -> Iterator[Trial]:
        run = partial(objective.run, without_lm=without_lm)
        if grid:
            return grid_trials(run, ranges, start, grid, seed)
        return tpe_trials(run, ranges, [start, *_ilm_subtraction_starts(objective, start)], count, seed)

    with_lm = search(objective.ranges, untuned, lm_count, without_lm=False)
    if objective.no_lm_settings:
        no_lm_start = _untuned_without_lm(objective)
        for trial in search(_no_lm_ranges(objective), no_lm_start, no_lm_count, without_lm=True):
            yield trial
            yield from islice(with_lm, _TRIALS_PER_NO_LM_TRIAL - 1)
    yield from with_lm


def _untuned(objective: TuningObjective) -> Weights:
    """Return the values that the tuned weights have before tuning."""
    resolved = objective.recognizer.resolve(objective.recognizer.settings)
    resolved = resolved.with_defaults(unknown_penalty=UNKNOWN_PENALTY)
    return {name: getattr(resolved, name) or 0.0 for name in objective.ranges}


def _untuned_without_lm(objective: TuningObjective) -> Weights:
    """Return the same for the search without LMs, which needs no bonus to make up for their cost."""
    untuned = _untuned(objective) | {"length_bonus": 0.0}
    return {name: untuned[name] for name in _no_lm_ranges(objective)}


def _ilm_subtraction_starts(objective: TuningObjective, untuned: Weights) -> list[Weights]:
    """Return weights at which the external LM replaces most of the decoder's internal LM (ILM), if any.

    The good weights lie on a narrow ridge where the two rise together, which random trials are slow to find.
    A transducer with a CTC head is tried with joint decoding first, and then alone.
    """
    if not {"lm_weight", "prior_weight"} <= untuned.keys():
        return []
    lm_weight = _ILM_START_LM_FACTOR * untuned["lm_weight"]
    start = untuned | {"lm_weight": lm_weight, "prior_weight": _ILM_START_SUBTRACTED_SHARE * lm_weight}
    if objective.may_add_ctc and "ctc_weight" in untuned:
        return [untuned | _JOINT_TRANSDUCER_START, start]
    return [start]


def _slow_search_trials(
    objective: TuningObjective, untuned: Weights, count: int, seed: int
) -> Iterator[Trial]:
    """Yield the stored trials. Unless that tuning had finished, continue by MERT from the best of them."""
    stored = [trial for trial in objective.record.trials if not trial.without_lm]
    yield from stored
    if stored and objective.record.chosen is not None:
        return
    start = untuned
    if stored:
        start = min(stored, key=lambda trial: trial.total_errors).weights
    settings = objective.recognizer.resolve(objective.settings(start, without_lm=False))
    run = partial(objective.run, without_lm=False)
    remaining = count - len(stored)
    yield from mert_trials(objective.nbest_pool, settings, run, objective.ranges, start, remaining, seed)


def _choose(objective: TuningObjective, trials: list[Trial], ranges: Ranges) -> Trial:
    """Return one of the trials with the LMs, or one of those without. The first has the untuned weights."""
    if objective.is_slow:  # MERT aims at a plateau by itself
        return confirmed(min(reversed(trials), key=lambda trial: trial.total_errors), trials)
    chosen = confirmed(plateau_centre(trials, ranges), trials)
    if chosen is not trials[0] and all(name in ranges for name in _LM_WEIGHTS):
        return _drop_redundant_lm(objective, chosen)
    return chosen


def _drop_redundant_lm(objective: TuningObjective, both: Trial) -> Trial:
    """Try each of two LMs at weight 0, which a search over real numbers never proposes by itself."""
    dropped = {
        name: objective.run(both.weights | {name: 0.0}, without_lm=False) for name in reversed(_LM_WEIGHTS)
    }
    least_useful = min(dropped, key=lambda name: dropped[name].total_errors)
    if dropped[least_useful].total_errors > both.total_errors:
        return both
    log.info(f"{least_useful} is 0: that LM does not help beside the other.")
    return dropped[least_useful]


def _lm_helps(with_lm: Trial, no_lm: Trial, is_tuned: bool) -> bool:
    """Whether the LMs give fewer errors. Tuned weights had many chances to, so their gain must also hold."""
    if is_tuned:
        return gain_holds(no_lm.errors, with_lm.errors)
    return with_lm.total_errors < no_lm.total_errors


def _log_weights_at_range_ends(chosen: Trial, ranges: Ranges) -> None:
    """Point out where a better value may lie beyond the range. Nothing lies beyond an end at 0."""
    for name, value in chosen.weights.items():
        low, high = ranges[name]
        if any(end != 0 and abs(value - end) < _EDGE_SHARE * (high - low) for end in (low, high)):
            flag = "--" + name.replace("_", "-")
            log.info(
                f"{name} lies at an end of its range, {low:g} to {high:g}. Use {flag} to try a value beyond."
            )


def _no_lm_settings(settings: SearchSettings, tunable: Ranges) -> dict[str, Any]:
    """Return the changes to `settings` that switch the LMs off. There are none if there is no LM."""
    if not (settings.lm or settings.neural_lm):
        return {}
    changes: dict[str, Any] = {"closed_vocabulary": False}
    if settings.lm:
        changes["lm_weight"] = 0.0
    if settings.neural_lm:
        changes["neural_lm_weight"] = 0.0
    if settings.lm and "unknown_penalty" in tunable:
        changes["unknown_penalty"] = 0.0
    if "prior_weight" in tunable:
        changes["prior_weight"] = 0.0
    return changes


def _no_lm_ranges(objective: TuningObjective) -> Ranges:
    """Return the ranges of the weights that still matter when the LMs are off."""
    return {name: bounds for name, bounds in objective.ranges.items() if name not in objective.no_lm_settings}


def _check_options(trials: int, grid: int | None, seed: int, weight_count: int) -> None:
    if not 0 <= seed < 2**32:
        raise InputError(f"--seed must be from 0 to {2**32 - 1:,}, not {seed}.")
    if not 1 <= trials <= MAX_TRIALS:
        raise InputError(f"--trials must be from 1 to {MAX_TRIALS:,}, not {trials}.")
    if grid is not None and (grid < 2 or grid**weight_count > MAX_TRIALS):
        raise InputError(
            f"--grid {grid}: a grid needs at least two points for each of its {weight_count} weights, "
            f"and at most {MAX_TRIALS:,} in all."
        )


def _warn_of_dev_leakage(lm_path: str, recognizer: Recognizer, data: EvaluationSet) -> None:
    """Warn if the LM was trained on dev sentences. The text of a pretrained LM is unknown."""
    if is_pretrained(lm_path):
        return
    model = lm.load(lm_path, recognizer.normalizer)
    if leaked := sum(model.has_seen(model.units.split(text)) for text in data.references if text):
        log.warning(
            f"{lm_path}: its training text contains {leaked} of the {len(data)} dev sentences. Unless new "
            "speech will repeat that text as often, the tuned LM weight and its gain are too high."
        )
