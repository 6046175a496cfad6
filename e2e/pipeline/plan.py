"""The plan of a run that adapts: which methods it uses, and how it shares out its time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from e2e.evaluation.progress import format_duration
from e2e.pipeline.costs import CostModel, MeasuredSpeed
from e2e.pipeline.methods import CTC_HEAD, METHODS, POLISH, AdaptationMethod
from e2e.pipeline.profile import CorpusProfile
from lm.support.errors import InputError

_SPEED_FACTORS = (1.0, 0.9, 1.1, 0.95, 1.05, 0.85, 1.15)  # for speed perturbation, the most useful first
_DEFAULT_SECONDS = 600
_DEFAULT_PASSES = 3  # without a time limit, a large corpus gets the time of this many first passes
_STARTUP_MARGIN_SECONDS = 30
_MIN_CLIPS = 8

# Shares of the run's time.
_TRAINING_SHARE = 0.55
_ENCODING_SHARE = 0.28
_TUNING_SHARE = 0.1
_TEST_SHARE = 0.1
_WHOLE_TEST_SHARE = 0.08
_UNTOUCHED_TUNING_SHARE = 0.06


@dataclass(frozen=True)
class AdaptationPlan:
    """What a run has time for. stages.json stores these fields by name, so they must not change."""

    seconds: float
    """The time limit of the whole run."""
    speeds: dict[str, list[float]]
    """The speed-perturbation factors of each training stage, by the name of its method, in their order."""
    untouched_dev: int
    """The most dev clips to tune the untouched model on."""
    dev: int
    """The most dev clips to tune the trained systems on."""
    test: int
    """The most test clips to compare the systems on."""
    tuning_seconds: float
    encoding_seconds: float
    """The measured time to encode the training set once."""
    clip_seconds: float
    """The time to recognise a clip of mean length with the adapted model."""

    @property
    def methods(self) -> list[AdaptationMethod]:
        return [METHODS[name] for name in self.speeds]

    @property
    def cached_speeds(self) -> list[float]:
        """The speed factors at which the encoder's output is cached. The CTC head uses them all."""
        return self.speeds.get(CTC_HEAD.name, [])

    @property
    def fine_tunes_before_head(self) -> bool:
        return len(self.methods) > 1 and self.methods[-1] == CTC_HEAD

    def costs(self, profile: CorpusProfile) -> CostModel:
        """Return the cost model that the plan was made with, so that a resumed run need not measure again."""
        return CostModel.measured(profile, self.clip_seconds, self.encoding_seconds)

    def with_polishing(self) -> "AdaptationPlan":
        """Return this plan with polishing in place of the fine-tuning that comes before the CTC head."""
        speeds = {POLISH.name: _speed_factors(POLISH.max_speeds), CTC_HEAD.name: self.cached_speeds}
        return replace(self, speeds=speeds)

    def rescores_whole_test(self, test_clips: int) -> bool:
        """Whether the systems are compared on a part of the test set, and the best has time for all of it."""
        return self.test < test_clips < _WHOLE_TEST_SHARE * self.seconds / self.clip_seconds

    def describe(self) -> str:
        lines = [f"The plan for {format_duration(self.seconds)}:"]
        for method in self.methods:
            speeds = self.speeds[method.name]
            if len(speeds) > 1:
                factors = f"{min(speeds):g} to {max(speeds):g}"
                lines.append(f"{method.title}, with the audio at {len(speeds)} speeds from {factors}.")
            else:
                lines.append(f"{method.title}.")
        lines.append("Tuning the search on the dev set, and comparing the systems on the test set.")
        return "\n  ".join(lines)


def make_plan(
    limit_seconds: float | None,
    elapsed_seconds: float,
    candidates: Sequence[AdaptationMethod],
    speed: MeasuredSpeed,
    profile: CorpusProfile,
    test_clips: int,
) -> AdaptationPlan:
    """Share out the time that is left, or raise InputError if it is too short for one pass of any method.

    The plan trains with the first of the `candidates` that has time for a pass, and then with the last.
    """
    costs = speed.costs(profile)
    cheapest = min(map(costs.first_pass_seconds, candidates))
    limit_seconds = limit_seconds or max(_DEFAULT_SECONDS, elapsed_seconds + _DEFAULT_PASSES * cheapest)
    remaining = limit_seconds - elapsed_seconds
    if remaining < cheapest:
        minutes = math.ceil((elapsed_seconds + _STARTUP_MARGIN_SECONDS + cheapest / _TRAINING_SHARE) / 60)
        raise InputError(
            f"--time {limit_seconds:g}s is too short: starting took {elapsed_seconds:.0f} s, and one pass "
            f"over {profile.seconds / 60:.0f} minutes of speech takes {cheapest:.0f} s on this machine. "
            f"Give it --time {minutes}m or more."
        )

    last = candidates[-1]
    affordable = (
        each for each in candidates if costs.first_pass_seconds(each) <= _TRAINING_SHARE * remaining
    )
    first = next(affordable, last)

    def speed_factors(method: AdaptationMethod) -> list[float]:
        if not method.freezes_encoder:
            count = _TRAINING_SHARE * remaining / costs.pass_seconds(method)
        elif first.freezes_encoder:
            count = _ENCODING_SHARE * remaining / costs.encoding_seconds
        else:  # fine-tuning the encoder has taken the time for more
            count = 1
        return _speed_factors(min(method.max_speeds, int(count)))

    spare_seconds = remaining - costs.encoding_seconds

    def clips_within(share: float, encoding_seconds: float, searches: float) -> int:
        seconds_per_clip = encoding_seconds + searches * speed.untouched_search
        return max(_MIN_CLIPS, int(share * spare_seconds / seconds_per_clip))

    test = clips_within(_TEST_SHARE, speed.untouched_encoding, searches=1.5)
    return AdaptationPlan(
        seconds=limit_seconds,
        speeds={method.name: speed_factors(method) for method in (first, last)},
        untouched_dev=clips_within(_UNTOUCHED_TUNING_SHARE, speed.untouched_encoding, searches=2),
        dev=clips_within(_TUNING_SHARE, speed.adapted_recognition, searches=1),
        test=test_clips if test > 0.8 * test_clips else test,  # nearly all is rounded up to all
        tuning_seconds=_TUNING_SHARE * spare_seconds,
        encoding_seconds=costs.encoding_seconds,
        clip_seconds=speed.adapted_recognition,
    )


def _speed_factors(count: int) -> list[float]:
    return sorted(_SPEED_FACTORS[: max(1, count)])
