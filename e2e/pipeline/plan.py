"""The plan of a run that adapts: how it divides its time between training, tuning and testing."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, Self

import numpy as np

from e2e.evaluation.progress import format_duration
from e2e.pipeline.costs import MeasuredCosts
from e2e.pipeline.decisions import Choices
from e2e.pipeline.methods import METHODS, AdaptationMethod
from e2e.pipeline.profile import CorpusProfile
from lm.support.errors import InputError

DEFAULT_SECONDS = 600
MIN_TEST_WORDS = 1500
_MAX_DEFAULT_SECONDS = 3600  # without a time limit, a large corpus gets the time of one pass, up to this
_MIN_CLIPS = 8
_MIN_TRAINED_AUDIO_SECONDS = 600  # a time limit must allow a pass over this much, or over all there is

_SPEED_FACTORS = (1.0, 0.9, 1.1, 0.95, 1.05, 0.85, 1.15)  # for speed perturbation, the most useful first
_WANTED_STEPS = 400  # batches grow only when there is time for more steps than this
_MIN_BATCH_SECONDS = 12
_MAX_CPU_BATCH_SECONDS = 30
_MAX_GPU_BATCH_SECONDS = 120
_MAX_CACHED_BATCH_SECONDS = 80
_MAX_CACHING_SHARE = 0.5  # of the time of a method that freezes the encoder
_VALIDATIONS_AFTER_TRAINING = 2  # the last one, and about as long again to choose the weight of WiSE-FT

# Shares of the run's time.
_TRAINING_SHARE = 0.7
_TEST_SHARE = 0.1  # unless `MIN_TEST_WORDS` take longer
_MAX_TEST_SHARE = 0.4  # even if they take longer still
_DEV_SHARE = 0.025  # for one pass
_VALIDATION_SHARE = 0.008  # likewise
_TUNING_SHARE = 0.07
_UNTOUCHED_DEV_SHARE = 0.05  # for the untouched model on more dev clips, where the choice is close


@dataclass(frozen=True)
class TrainingStage:
    """One method's part of the plan.

    Attributes:
        seconds: Its share of the training time, which includes any caching.
        clips: How many of the training clips it uses. Caching may have time for only some.
        speeds: The factors of speed perturbation.
        passes: The expected number of passes over those clips.
    """

    method_name: str
    seconds: float
    clips: int
    speeds: list[float]
    batch_seconds: int
    passes: float

    @property
    def method(self) -> AdaptationMethod:
        return METHODS[self.method_name]


@dataclass(frozen=True, kw_only=True)
class AdaptationPlan:
    """What a run has time for. stages.json stores these fields by name, so that a stopped run keeps them.

    Attributes:
        seconds: The time limit of the whole run.
        validation_clips: The dev clips that training validates on, and chooses the weight of WiSE-FT by.
        dev_clips: The dev clips for choosing a system, tuning it and calibrating it.
        test_clips: The test clips that the systems are compared on.
        self_training_seconds: The time to label the unlabelled audio and to train on it, or 0.
    """

    seconds: float
    choices: Choices
    costs: MeasuredCosts
    validation_clips: int
    dev_clips: int
    test_clips: int
    stages: Sequence[TrainingStage] = ()
    self_training_seconds: float = 0.0

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        parts = {
            "choices": Choices(**stored["choices"]),
            "costs": MeasuredCosts(**stored["costs"]),
            "stages": [TrainingStage(**stage) for stage in stored["stages"]],
        }
        return cls(**{**stored, **parts})

    @property
    def untouched_test_seconds(self) -> float:
        return self.test_clips * self.costs.untouched_clip_seconds

    @property
    def tuning_seconds(self) -> float:
        return _TUNING_SHARE * self.seconds

    @property
    def stage_overhead_seconds(self) -> float:
        """The time that a training stage takes before its first step and after its last."""
        validation_seconds = self.validation_clips * self.costs.adapted_clip_seconds
        return self.costs.file_seconds + _VALIDATIONS_AFTER_TRAINING * validation_seconds

    @property
    def testing_seconds(self) -> float:
        """The time to save the adapted model, test it with and without an LM, and write the report."""
        systems = 2 if self.choices.uses_lm else 1
        return 2 * self.costs.file_seconds + systems * self.test_clips * self.costs.adapted_clip_seconds

    @property
    def seconds_after_training(self) -> float:
        if not self.self_training_seconds:
            return self._choosing_and_testing_seconds
        return self._self_training_total_seconds + self._choosing_and_testing_seconds

    @property
    def _self_training_total_seconds(self) -> float:
        scoring_seconds = self.dev_clips * self.costs.adapted_clip_seconds
        return self.self_training_seconds + self.stage_overhead_seconds + scoring_seconds

    @property
    def _choosing_and_testing_seconds(self) -> float:
        seconds = self.dev_clips * self.costs.adapted_clip_seconds + self.testing_seconds
        if self.choices.uses_lm:
            seconds += self.tuning_seconds
        if self.choices.is_nearly_right:  # the untouched model then has to be scored on more of dev
            on_all_dev = self.dev_clips * self.costs.untouched_clip_seconds
            seconds += min(_UNTOUCHED_DEV_SHARE * self.seconds, on_all_dev)
        return seconds

    def describe(self, profile: CorpusProfile, elapsed_seconds: float, test_words: Sequence[int]) -> str:
        """Say what the run will do. `test_words` are the words in each test clip, in their order of use."""
        lines = []
        words = sum(test_words[: self.test_clips])
        share = "all" if self.test_clips == len(test_words) else f"{self.test_clips:,} of the"
        test = f"{share} {len(test_words):,} test clips ({words:,} words)"
        if self.costs.untouched_clip_seconds:
            lines.append(f"Testing the untouched model on {test}: {_about(self.untouched_test_seconds)}.")
            test = "the test clips of step 1"
        for stage in self.stages:
            audio_seconds = profile.seconds * stage.clips / len(profile.utterances)
            amount = f"{stage.passes:.0%} of one pass" if stage.passes < 1 else f"{stage.passes:.1f} passes"
            lines.append(
                f"{stage.method.title}: {_about(stage.seconds)}, which is roughly {amount} over "
                f"{format_duration(audio_seconds)} of your speech."
            )
        if not self.stages:
            lines.append("Training with the settings that were given.")
        if self.self_training_seconds:
            lines.append(
                "Transcribing unlabelled audio, and training on the confident parts too, which is kept "
                f"only if dev gains: {_about(self._self_training_total_seconds)}."
            )
        tuning = "Tuning a language model, choosing" if self.choices.uses_lm else "Choosing"
        lines.append(
            f"{tuning} the best system on {self.dev_clips:,} dev clips, calibrating its confidences, and "
            f"testing it on {test}: {_about(self._choosing_and_testing_seconds)}."
        )
        total = self.seconds
        if self.stages:
            total = elapsed_seconds + self.untouched_test_seconds + self.seconds_after_training
            total += sum(stage.seconds + self.stage_overhead_seconds for stage in self.stages)
        steps = (f"{number}. {line}" for number, line in enumerate(lines, 1))
        return "\n  ".join([f"The run will take {_about(total)} in all:", *steps])


def make_plan(
    limit_seconds: float | None,
    elapsed_seconds: float,
    choices: Choices,
    costs: MeasuredCosts,
    profile: CorpusProfile,
    *,
    dev_clips: int,
    test_words: Sequence[int],
    is_on_cpu: bool = True,
    self_training_share: float = 0.0,
) -> AdaptationPlan:
    """Set time aside for testing, and give the rest to training. Raises InputError if that is too little.

    `test_words` are the words in each test clip, in their order of use. Self-training gets its share of the
    training time.
    """
    methods = [METHODS[name] for name in choices.methods]
    first_cost = (
        (methods[0].caching_cost + choices.pass_cost(methods[0])) * costs.encoding_rtf if methods else 0.0
    )
    clips_for_verdict = min(len(test_words), 1 + sum(end < MIN_TEST_WORDS for end in accumulate(test_words)))
    test_clip_seconds = costs.untouched_clip_seconds + costs.adapted_clip_seconds

    def without_stages(seconds: float) -> AdaptationPlan:
        def clips_within(share: float, clip_seconds: float) -> int:
            return max(_MIN_CLIPS, int(share * seconds / clip_seconds))

        test_clips = max(clips_for_verdict, clips_within(_TEST_SHARE, test_clip_seconds))
        return AdaptationPlan(
            seconds=seconds,
            choices=choices,
            costs=costs,
            validation_clips=min(dev_clips, clips_within(_VALIDATION_SHARE, costs.adapted_clip_seconds)),
            dev_clips=min(dev_clips, clips_within(_DEV_SHARE, costs.adapted_clip_seconds)),
            test_clips=min(len(test_words), test_clips, clips_within(_MAX_TEST_SHARE, test_clip_seconds)),
        )

    def training_seconds(plan: AdaptationPlan) -> float:
        other_work = plan.untouched_test_seconds + plan.seconds_after_training
        return plan.seconds - elapsed_seconds - other_work - len(methods) * plan.stage_overhead_seconds

    min_training_seconds = first_cost * min(profile.seconds, _MIN_TRAINED_AUDIO_SECONDS)

    def enough_seconds(seconds: float) -> float:
        while training_seconds(without_stages(seconds)) < min_training_seconds:
            seconds += 60
        return seconds

    if limit_seconds is None:
        one_pass = min(_MAX_DEFAULT_SECONDS, first_cost * profile.seconds / _TRAINING_SHARE)
        verdict = (elapsed_seconds + clips_for_verdict * test_clip_seconds) / (1 - _TRAINING_SHARE)
        limit_seconds = enough_seconds(60 * math.ceil(max(DEFAULT_SECONDS, one_pass, verdict) / 60))
    plan = without_stages(limit_seconds)
    available = training_seconds(plan)
    if methods and available < min_training_seconds:
        minutes = 1 + round(enough_seconds(60 * math.ceil(limit_seconds / 60)) / 60)
        raise InputError(
            f"--time {limit_seconds:g}s is too short: starting took {elapsed_seconds:.0f} s, and the least "
            f"training that is of use takes {min_training_seconds:.0f} s on this machine, besides testing. "
            f"Give it --time {minutes}m or more."
        )
    if self_training_share:
        plan = replace(plan, self_training_seconds=self_training_share * max(available, 1.0))
        available = max(training_seconds(plan), available / 2)
    stages = []
    for method in methods:
        seconds = available if method is methods[-1] else method.share_before_head * available
        stages.append(
            _plan_stage(
                replace(method, pass_cost=choices.pass_cost(method)), seconds, costs, profile, is_on_cpu
            )
        )
        available -= stages[-1].seconds
    return replace(plan, stages=stages)


def _plan_stage(
    method: AdaptationMethod, seconds: float, costs: MeasuredCosts, profile: CorpusProfile, is_on_cpu: bool
) -> TrainingStage:
    """Fit a method into `seconds`. It takes less if it reaches its `max_passes` sooner."""
    encoding_seconds = costs.encoding_rtf * profile.seconds
    corpus_share = 1.0
    if method.freezes_encoder:
        affordable_copies = _MAX_CACHING_SHARE * seconds / (method.caching_cost * encoding_seconds)
        corpus_share = min(1.0, affordable_copies)
        max_batch_seconds = _MAX_CACHED_BATCH_SECONDS
    else:
        affordable_copies = seconds / (method.pass_cost * encoding_seconds)
        max_batch_seconds = _MAX_CPU_BATCH_SECONDS if is_on_cpu else _MAX_GPU_BATCH_SECONDS
    speed_count = int(np.clip(affordable_copies, 1, method.max_speeds))
    caching_seconds = speed_count * corpus_share * method.caching_cost * encoding_seconds
    pass_seconds = corpus_share * method.pass_cost * encoding_seconds
    passes = min(method.max_passes, (seconds - caching_seconds) / pass_seconds)
    trained_audio_seconds = passes * corpus_share * profile.seconds
    return TrainingStage(
        method.name,
        seconds=caching_seconds + passes * pass_seconds,
        clips=max(1, round(corpus_share * len(profile.utterances))),
        speeds=sorted(_SPEED_FACTORS[:speed_count]),
        batch_seconds=round(
            np.clip(trained_audio_seconds / _WANTED_STEPS, _MIN_BATCH_SECONDS, max_batch_seconds)
        ),
        passes=passes,
    )


def _about(seconds: float) -> str:
    return f"about {format_duration(max(1.0, seconds))}"
