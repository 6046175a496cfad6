"""Finding the search weights on a dev set, and whether its language models are worth having."""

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
from e2e.evaluation.dataset import Dataset
from e2e.evaluation.encodings import Encodings
from e2e.evaluation.progress import Progress
from e2e.evaluation.scoring.bootstrap import Difference, paired_difference
from e2e.evaluation.tuning.objective import Objective
from e2e.evaluation.tuning.plateau import plateau_centre, standard_error
from e2e.evaluation.tuning.pool import pooled_trials
from e2e.evaluation.tuning.proposals import adaptive_trials, grid_trials
from e2e.evaluation.tuning.trials import Ranges, Trial, Weights, trials_path
from e2e.recognizers.base import Recognizer
from e2e.search.settings import UNKNOWN_PENALTY, SearchSettings
from lm.support.errors import InputError
from lm.support.hub import is_pretrained

log = logging.getLogger(__name__)

MAX_TRIALS = 10_000
_LM_WEIGHTS = ("lm_weight", "neural_lm_weight")
_SLOW_TRIALS = 5  # the most, where each is a slow search
_MUTED_EVERY = 8  # one trial in so many tunes the search without its LMs


@dataclass(frozen=True)
class Tuning:
    """`rate` is the dev error rate of `settings`. With an LM, `gain` is how far it lies below no LM's."""

    settings: SearchSettings
    weights: Weights
    metric: str
    rate: float
    trials: int
    gain: Difference | None = None
    lm_rejected: bool = False

    def __str__(self) -> str:
        weights = ", ".join(f"{name} {value:g}" for name, value in self.weights.items()) or "no weights"
        trials = f"{self.trials} trial{'s' * (self.trials != 1)}"
        lines = [f"Dev {self.metric.upper()} {self.rate:.2%} after {trials}: {weights}."]
        if gain := self.gain:
            lines.append(
                f"Gain over no LM: {100 * gain.value:.2f} points, from {self.rate + gain.value:.2%} "
                f"(95% interval {100 * gain.low:.2f} to {100 * gain.high:.2f})."
            )
        elif self.lm_rejected:
            lines.append("The LM does not help on this dev set, so its weight is 0.")
        return "\n".join(lines)


def tune(
    recognizer: Recognizer,
    manifest: str | Path | Encodings,
    out: str | Path,
    trials: int = 50,
    *,
    grid: int | None = None,
    seconds: float | None = None,
    seed: int = 0,
    fixed: Collection[str] | None = None,
) -> Tuning:
    """Tune from `recognizer.settings`, and write the best settings to `out`, the trials beside it.

    `grid` is a number of points for each weight, to try in place of `trials` of Optuna's. No trial starts
    after `seconds`. The weights in `fixed` keep their values: by default, those that the settings give.
    """
    deadline = time.monotonic() + (math.inf if seconds is None else seconds)
    out, given = Path(out), recognizer.settings
    if out.is_dir():
        raise InputError(f"{out}: is a folder. Name a file to write, such as tuned.yaml.")
    fixed = given.changed().keys() if fixed is None else fixed
    resolved = recognizer.resolve(given)
    tunable = recognizer.tunable(resolved)
    ranges = {name: span for name, span in tunable.items() if name not in fixed and span[0] < span[1]}
    _check_budget(trials, grid, seed, len(ranges))
    dev = Objective(recognizer, manifest, trials_path(out), ranges, _silence(resolved, tunable))
    for path in filter(None, (resolved.lm, resolved.neural_lm)):
        _warn_of_seen_sentences(path, recognizer, dev.data)

    done = _search(dev, trials, grid, seed, deadline)
    chosen, without_lm = _choose(dev, done)
    if without_lm and not _helps(chosen, without_lm, dev):
        if any(name in fixed and getattr(given, name) for name in _LM_WEIGHTS):
            log.warning("The LM does not help at the weight that was given. Leave it out to have it tuned.")
        else:
            chosen = without_lm

    _note_edges(chosen, ranges)
    settings, count = (
        dev.settings(chosen.weights, chosen.muted),
        len(done) + (dev.is_slow and bool(without_lm)),
    )
    dev.keep(chosen)
    settings.save(out)
    final = recognizer.resolve(settings)
    weights = {name: getattr(final, name) for name in tunable if getattr(final, name) is not None}
    gain = None
    if without_lm and not chosen.muted:
        gain = paired_difference(without_lm.errors, chosen.errors, dev.lengths)
    return Tuning(settings, weights, dev.metric.name, dev.record.rate(chosen), count, gain, chosen.muted)


def _search(dev: Objective, trials: int, grid: int | None, seed: int, deadline: float) -> list[Trial]:
    """Two searches take turns, with the LMs and without. Each runs once, however late it is."""
    ranges, resolved = dev.ranges, dev.recognizer.resolve(dev.recognizer.settings)
    first = {name: getattr(resolved, name) or 0.0 for name in ranges}

    propose = partial(grid_trials if grid else adaptive_trials, seed=seed)
    muted_count = max(1, trials // _MUTED_EVERY) if dev.silence else 0
    count, muted = max(1, trials - muted_count), iter(list[Trial]())
    if dev.is_slow and not grid:
        fused = _slow_trials(dev, first, min(count, _SLOW_TRIALS), seed)
    else:
        fused = propose(
            partial(dev.run, muted=False), ranges, [first, *_exchanging_prior(first)], grid or count
        )
        if dev.silence:
            start, quiet = first | {"length_bonus": 0.0}, _without(ranges, dev.silence)
            muted = propose(partial(dev.run, muted=True), quiet, [start], grid or muted_count)

    done: dict[Trial, None] = {}
    progress = Progress()
    for trial in _in_turns(muted, fused):
        done[trial] = None
        best = min(map(dev.record.rate, done))
        progress(f"Trial {len(done)}: the best dev {dev.metric.name.upper()} so far is {best:.2%}.")
        if not trial.muted and time.monotonic() > deadline:
            log.info(f"Stopped at the time limit, after {len(done)} trials.")
            break
    return list(done)


def _exchanging_prior(first: Weights) -> list[Weights]:
    """A start at which the LM replaces most of what a decoder has learnt of the transcripts. The good weights
    lie along that narrow ridge, which random trials are slow to find."""
    if not {"lm_weight", "prior_weight"} <= first.keys():
        return []
    weight = 1.4 * first["lm_weight"]
    return [first | {"lm_weight": weight, "prior_weight": 0.8 * weight, "unknown_penalty": UNKNOWN_PENALTY}]


def _slow_trials(dev: Objective, first: Weights, count: int, seed: int) -> Iterator[Trial]:
    """The trials on record, and unless that tuning was finished, more that go on from the best of them."""
    earlier = [trial for trial in dev.record.trials if not trial.muted]
    yield from earlier
    if earlier and dev.record.chosen is not None:
        return
    if "unknown_penalty" in first:
        first = first | {"unknown_penalty": first["unknown_penalty"] or UNKNOWN_PENALTY}
    start = min(earlier, key=lambda trial: trial.total).weights if earlier else first
    settings, run = dev.recognizer.resolve(dev.settings(start, False)), partial(dev.run, muted=False)
    yield from pooled_trials(dev.pool, settings, run, dev.ranges, start, count - len(earlier), seed)


def _in_turns(seldom: Iterator[Trial], often: Iterator[Trial]) -> Iterator[Trial]:
    for trial in seldom:
        yield trial
        yield from islice(often, _MUTED_EVERY - 1)
    yield from often


def _choose(dev: Objective, done: list[Trial]) -> tuple[Trial, Trial | None]:
    """The best trial with the LMs, and the best without."""
    if dev.is_slow:  # each of its few trials was aimed at a plateau already
        best = min((trial for trial in reversed(done) if not trial.muted), key=lambda trial: trial.total)
        others = {
            name: 0.0 if name == "length_bonus" else best.weights[name]
            for name in _without(dev.ranges, dev.silence)
        }
        return best, dev.run(others, muted=True) if dev.silence else None
    best = plateau_centre([trial for trial in done if not trial.muted], dev.ranges)
    if all(name in dev.ranges for name in _LM_WEIGHTS):
        best = _spare_one_lm(dev, best)
    muted = [trial for trial in done if trial.muted]
    return best, plateau_centre(muted, _without(dev.ranges, dev.silence)) if muted else None


def _spare_one_lm(dev: Objective, both: Trial) -> Trial:
    """A search over real numbers never proposes exactly 0, so each of two LMs is also switched off."""
    alone = {name: dev.run(both.weights | {name: 0.0}, muted=False) for name in reversed(_LM_WEIGHTS)}
    spared = min(alone, key=lambda name: alone[name].total)
    if alone[spared].total > both.total:
        return both
    log.info(f"{spared} is 0: that LM does not help beside the other.")
    return alone[spared]


def _helps(fused: Trial, muted: Trial, dev: Objective) -> bool:
    """Among many trials with next to no LM weight, one wins by luck: there the gain must be clear."""
    shares = [fused.weights[name] / dev.ranges[name][1] for name in _LM_WEIGHTS if name in dev.ranges]
    faint = max(shares, default=1.0) < 0.1 and not dev.is_slow
    return muted.total - fused.total > (2 * standard_error(fused, muted) if faint else 0)


def _note_edges(chosen: Trial, ranges: Ranges) -> None:
    """Nothing lies beyond an end at 0."""
    for name, value in chosen.weights.items():
        low, high = ranges[name]
        if any(end and abs(value - end) < 0.1 * (high - low) for end in (low, high)):
            flag = "--" + name.replace("_", "-")
            log.info(f"{name} lies at an end of its range, {low:g} to {high:g}. {flag} tries a value beyond.")


def _silence(settings: SearchSettings, tunable: Ranges) -> dict[str, Any]:
    """The settings that switch the LMs off; none if there is no LM."""
    if not (settings.lm or settings.neural_lm):
        return {}
    terms = {"lm_weight": settings.lm, "neural_lm_weight": settings.neural_lm}
    terms["unknown_penalty"] = settings.lm if "unknown_penalty" in tunable else None
    terms["prior_weight"] = (settings.lm or settings.neural_lm) if "prior_weight" in tunable else None
    return {name: 0.0 for name, source in terms.items() if source} | {"closed_vocabulary": False}


def _without(ranges: Ranges, names: Collection[str]) -> Ranges:
    return {name: span for name, span in ranges.items() if name not in names}


def _check_budget(trials: int, grid: int | None, seed: int, weights: int) -> None:
    if not 0 <= seed < 2**32:
        raise InputError(f"--seed must be from 0 to {2**32 - 1:,}, not {seed}.")
    if not 1 <= trials <= MAX_TRIALS:
        raise InputError(f"--trials must be from 1 to {MAX_TRIALS:,}, not {trials}.")
    if grid is not None and (grid < 2 or grid**weights > MAX_TRIALS):
        raise InputError(
            f"--grid {grid}: a grid needs two points for each of its {weights} weights, "
            f"and at most {MAX_TRIALS:,} in all."
        )


def _warn_of_seen_sentences(path: str, recognizer: Recognizer, data: Dataset) -> None:
    if is_pretrained(path):  # nobody knows what it has read
        return
    model = lm.load(path, recognizer.normalizer)
    if seen := sum(model.has_seen(model.units.split(text)) for text in data.references if text):
        log.warning(
            f"{path}: its text contains {seen} of the {len(data)} dev sentences. Unless new speech "
            "will repeat that text as often, the tuned LM weight and its gain are too high."
        )
