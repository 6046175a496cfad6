"""A run that trains a network from scratch.

With a time limit, all that does not need the network comes first. Training then gets what is left, less an
estimate of the later stages, and tuning stops early or late to make up for that estimate's error.
"""

import logging
import shlex
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path
from typing import Any

import yaml

from e2e.baselines.hmm.recipe import MAX_HMM_TRAINING_HOURS
from e2e.data.manifest import read_manifest, write_manifest
from e2e.evaluation.progress import format_duration
from e2e.pipeline import self_training, stage_ids, stages
from e2e.pipeline.conclusion import conclude
from e2e.pipeline.context import RunContext
from e2e.pipeline.costs import CostModel
from e2e.pipeline.decisions import best_on_dev, hmm_to_combine_with
from e2e.pipeline.dev_scores import dev_errors
from e2e.pipeline.distillation import add_teacher_labels
from e2e.pipeline.layout import Subset
from e2e.pipeline.profile import total_seconds
from e2e.pipeline.result import RunResult
from e2e.pipeline.sizing import choose_recipe
from e2e.pipeline.stages import MAX_TUNING_SECONDS
from e2e.pipeline.systems import System, SystemId
from e2e.recipes import find_recipe
from e2e.recognizers.neural import DEFAULT_CHUNK_SECONDS
from e2e.training.config import FitConfig
from lm.support.atomic import write_text

log = logging.getLogger(__name__)

_PIECE_LM_BEAMS = {"ctc": 128, "transducer": 64}  # a subword LM scores a word late, so a wide beam helps
_OPEN_VOCABULARY_WORD_LM_BEAMS = {"transducer": 64}
_ENOUGH_HOURS_FOR_OPEN_VOCABULARY = 100
_MIN_DEV_AUDIO_SECONDS = 600
_MAX_HOURS_WITH_FREE_HMM = 2  # up to about here, training needs the same HMM for its alignments anyway
_NO_EPOCH_LIMIT = -1
_COMBINATION_TRIALS = 6  # these share one search, if the dev set fits in memory

# Shares of the time limit.
_MIN_TRAINING_SHARE = 0.25
_TUNING_SHARE = 0.025  # for one system
_MAX_HMM_SHARE = 0.3


def train_from_scratch(context: RunContext) -> RunResult:
    """Run all the stages that follow the preparation of the corpus."""
    request = context.request
    remarks = []
    if request.teacher and add_teacher_labels(context, request.teacher):
        remarks.append(f"These systems also learnt from the transcripts of the teacher {request.teacher}.")
    model = context.layout.model
    test = context.layout.manifest("test")
    _suggest_adapting(context)
    dev = _tuning_manifest(context)
    budget = _TimeBudget(
        context,
        CostModel(context.profile),
        dev_audio_seconds=total_seconds(read_manifest(dev)),
        test_audio_seconds=total_seconds(context.utterances("test")),
    )

    # In these two cases only the trained model can tell how the LM's text is spelled.
    lm_needs_model = context.profile.is_spaceless or context.training.init_from is not None
    if lm_needs_model:
        _train(context, budget)
    normalizer = None if lm_needs_model else context.training.normalizer
    word_lm = stages.build_word_lm(context, stages.lm_text(context, model, normalizer))
    baselines = stages.train_baselines(context, _wanted_baselines(budget), dev, budget.tuning_seconds())
    for baseline in baselines:
        stages.evaluate_system(context, baseline, test)
    if not lm_needs_model:
        _train(context, budget)

    if _self_trains(context):
        model = _self_trained_model(context, budget, dev)

    if _has_hybrid_hmm(context):
        hybrid = stages.tune_hybrid_hmm(context, model, dev, budget.tuning_seconds())
        stages.evaluate_system(context, hybrid, test)
        baselines.insert(0, hybrid)

    # A subword LM is the likelier to win, so it is tuned first, while time lasts.
    with_piece_lm = _tune_piece_lm(context, model, dev, budget)
    with_word_lm = System(SystemId.BEAM_WORD_LM, model, lm=word_lm)
    beams = _OPEN_VOCABULARY_WORD_LM_BEAMS if with_piece_lm else None
    tuned = [stages.tune_system(context, with_word_lm, dev, budget.tuning_seconds(), beam_by_search=beams)]
    if with_piece_lm:
        tuned.append(with_piece_lm)
    if combination := _tune_combination(context, tuned, baselines, dev, budget.tuning_seconds()):
        tuned.append(combination)

    greedy = System(SystemId.GREEDY, model)
    stages.evaluate_system(context, greedy, test, search="greedy")
    with_beam = [System(SystemId.BEAM, model), *tuned]
    for system in with_beam:
        stages.evaluate_system(context, system, test)
    if not request.streaming:
        return conclude(
            context, best_on_dev([*tuned, *baselines]), [greedy, *with_beam, *baselines], "\n".join(remarks)
        )

    best = best_on_dev(tuned)
    streamed = replace(best, id=SystemId.STREAMING)
    stages.evaluate_system(context, streamed, test, chunk=DEFAULT_CHUNK_SECONDS)
    if baselines:
        remarks.append("The baselines do not stream, so they were not candidates.")
    return conclude(context, best, [greedy, *with_beam, streamed, *baselines], "\n".join(remarks))


@dataclass(frozen=True)
class _TimeBudget:
    """How a run from scratch shares out its time limit, if it has one."""

    context: RunContext
    costs: CostModel
    dev_audio_seconds: float
    test_audio_seconds: float

    @property
    def includes_hmm(self) -> bool:
        """Whether the HMM is wanted, and there is time for it as a baseline and in a system combination."""
        profile = self.context.profile
        limit = self.context.clock.limit_seconds
        if not (self.context.request.baselines and profile.suits_hmm):
            return False
        seconds = 2 * self._hmm_recognition_seconds
        if profile.hours > _MAX_HOURS_WITH_FREE_HMM:
            seconds += self.costs.hmm_training_seconds(profile.seconds)
        return limit is None or seconds <= _MAX_HMM_SHARE * limit

    def tuning_seconds(self) -> float:
        """Return the time to tune one system now. It may use some of what training has left over."""
        clock = self.context.clock
        if clock.limit_seconds is None:
            return MAX_TUNING_SECONDS
        # The overhead counts twice, as a margin for the last trial, which ends after its deadline.
        later = 2 * self.costs.overhead_seconds + self.costs.recognition_seconds(self.test_audio_seconds)
        later += self._live_test_seconds
        if self.includes_hmm:
            later += self._hmm_recognition_seconds
        if self.context.layout.model.exists() and _has_hybrid_hmm(self.context):
            later += self._hybrid_hmm_seconds
        spare = clock.remaining_seconds - later
        return min(MAX_TUNING_SECONDS, 2 * _TUNING_SHARE * clock.limit_seconds, spare / 2)

    def training_seconds(self, limit: int) -> float:
        """Return the time that is left now, less an estimate of all that has to follow."""
        profile = self.context.profile
        tuning_seconds = min(MAX_TUNING_SECONDS, _TUNING_SHARE * limit)
        later = self.costs.overhead_seconds + 2 * tuning_seconds
        later += self.costs.recognition_seconds(self.dev_audio_seconds + self.test_audio_seconds)
        later += self._live_test_seconds
        if lm_text := self.context.request.lm_text:
            later += self.costs.piece_lm_seconds(lm_text.stat().st_size)
        if _has_hybrid_hmm(self.context):
            later += self.costs.alignment_seconds() + tuning_seconds + self._hybrid_hmm_seconds
        if self.includes_hmm:
            later += self._hmm_recognition_seconds
        elif profile.suits_hmm:  # training will first make a small HMM for its alignments, at half the cost
            later += self.costs.hmm_training_seconds(3600 * min(profile.hours, MAX_HMM_TRAINING_HOURS)) / 2
        available = self.context.clock.remaining_seconds - later
        minimum = _MIN_TRAINING_SHARE * limit
        if available < minimum:
            overrun = format_duration(minimum - available)
            log.warning(f"--time is short for this corpus: the run will take about {overrun} more.")
        return max(available, minimum)

    @property
    def _live_test_seconds(self) -> float:
        return (
            self.costs.streaming_seconds(self.test_audio_seconds) if self.context.request.streaming else 0.0
        )

    @property
    def _hybrid_hmm_seconds(self) -> float:
        return self.costs.hybrid_hmm_seconds(self.dev_audio_seconds + self.test_audio_seconds)

    @property
    def _hmm_recognition_seconds(self) -> float:
        return self.costs.hmm_recognition_seconds(self.dev_audio_seconds + self.test_audio_seconds)


def _suggest_adapting(context: RunContext) -> None:
    request = context.request
    profile = context.profile
    if profile.hours >= _ENOUGH_HOURS_FOR_OPEN_VOCABULARY or profile.has_closed_vocabulary:
        return
    if request.streaming or request.teacher or context.training.init_from:
        return
    command = ["e2e", "run", *map(str, request.sources), "--from", "openai/whisper-base"]
    command += ["--out", f"{request.out}-adapted"]
    if request.language:
        command += ["--language", request.language]
    log.warning(
        f"{format_duration(profile.seconds)} of speech is little for learning an open vocabulary from "
        f"scratch. A pretrained model will do much better:\n  {shlex.join(command)}"
    )


def _tuning_manifest(context: RunContext) -> Path:
    """Return the dev set. With a time limit, it is cut to no more audio than the limit is long."""
    limit = context.clock.limit_seconds
    utterances = context.shuffled_utterances("dev")
    max_seconds = max(limit or 0, _MIN_DEV_AUDIO_SECONDS)
    if limit is None or total_seconds(utterances) <= max_seconds:
        return context.layout.manifest("dev")
    count = 1 + sum(end < max_seconds for end in accumulate(each.duration or 0 for each in utterances))
    path = context.layout.subset(Subset.TUNING)
    write_manifest(path, utterances[:count])
    return path


def _wanted_baselines(budget: _TimeBudget) -> list[SystemId]:
    context = budget.context
    if not context.request.baselines:
        return []
    if context.profile.suits_hmm and not budget.includes_hmm:
        log.info("The time limit leaves no room for the GMM-HMM and DTW baselines.")
        return []
    return context.profile.baselines


def _train(context: RunContext, budget: _TimeBudget) -> None:
    layout = context.layout
    recipe = find_recipe(context.request.recipe) if context.request.recipe else _chosen_recipe(context)
    config = context.training
    stage = stage_ids.TRAIN
    if limit := context.clock.limit_seconds:
        seconds = _recorded_training_seconds(context, budget, limit)
        config = config.with_overrides(epochs=_NO_EPOCH_LIMIT, seconds=seconds)
        stage = stage.lasting(seconds)
    stages.train_network(context, stage, recipe, config, data=layout.data, folder=layout.root)


def _recipe(context: RunContext) -> Path:
    """Return the user's recipe, or else the one that `_chosen_recipe` has written."""
    return find_recipe(context.request.recipe) if context.request.recipe else context.layout.recipe


def _has_hybrid_hmm(context: RunContext) -> bool:
    """Whether training writes a hybrid HMM that is to be a candidate."""
    return context.request.baselines and context.training.with_recipe(_recipe(context)).trains_hybrid_hmm


def _self_trains(context: RunContext) -> bool:
    """Whether to learn from unlabelled audio. A project's own is used only where time is no object."""
    if context.request.teacher:  # which has labelled it already
        return False
    return bool(context.unlabeled and (context.request.unlabeled or context.clock.limit_seconds is None))


def _self_trained_model(context: RunContext, budget: _TimeBudget, dev: Path) -> Path:
    """Go on training with pseudo-labels, and return the model that then does better on dev."""
    layout = context.layout
    teacher = System(SystemId.BEAM, layout.model)
    limit = context.clock.limit_seconds

    def config_for(seconds: float | None) -> FitConfig:
        config = context.training.with_overrides(init_from=layout.model)
        return config.with_overrides(epochs=_NO_EPOCH_LIMIT, seconds=seconds) if seconds else config

    result = self_training.self_train(
        context,
        teacher,
        dev_errors(context, stage_ids.SCORE_ON_DEV, teacher, dev),
        recipe=_recipe(context),
        config_for=config_for,
        seconds=limit and budget.training_seconds(limit),
        validation=dev,
        dev=dev,
    )
    return result[0].model if result else layout.model


def _recorded_training_seconds(context: RunContext, budget: _TimeBudget, limit: int) -> float:
    """Return the time for training. It is recorded, so that a stopped run resumes on the same schedule."""

    def work() -> float:
        has_begun = (context.layout.root / "fit.json").exists()
        is_recorded = stage_ids.TRAINING_TIME.key in context.stage_cache
        if has_begun and not is_recorded and not context.request.overwrite:
            return limit  # release 0.1 began this training, and gave it the whole limit
        stages.warm_up_search()
        share = 1 - self_training.SHARE_OF_TRAINING if _self_trains(context) else 1
        return share * budget.training_seconds(limit)

    return context.run_stage(stage_ids.TRAINING_TIME, [context.layout.manifest("train"), limit], [], work)


def _chosen_recipe(context: RunContext) -> Path:
    """Write a recipe for the corpus. It is then left alone, so that users can edit it and upgrades resume."""
    path = context.layout.recipe
    streaming = context.request.streaming

    def work() -> None:
        cpu_seconds = None if context.runtime.device.startswith("cuda") else context.clock.limit_seconds
        training = context.training
        recipe = choose_recipe(
            context.profile, streaming, cpu_seconds, training.adds_noise, from_scratch=not training.init_from
        )
        write_text(path, yaml.safe_dump(recipe, sort_keys=False))
        log.info(
            f"Wrote the training settings for {format_duration(context.profile.seconds)} of speech to {path}."
        )

    inputs: list[Path | str] = [context.layout.manifest("train")]
    if streaming:
        inputs.append("streaming")
    context.run_stage(stage_ids.CHOOSE_RECIPE, inputs, [path], work)
    return path


def _tune_piece_lm(context: RunContext, model: Path, dev: Path, budget: _TimeBudget) -> System | None:
    """Build and tune a subword LM, if the word LM lacks many of the dev set's words."""
    if context.profile.is_spaceless:  # its only LM counts pieces already
        return None
    piece_lm = context.layout.piece_lm
    text = stages.lm_text(context, model)
    inputs = [model, *text.paths]
    if not context.run_stage(
        stage_ids.NEEDS_PIECE_LM, [*inputs, dev], [], lambda: text.needs_subword_lm(dev)
    ):
        return None
    context.run_stage(stage_ids.PIECE_LM, inputs, [piece_lm], lambda: text.piece_ngram().save(piece_lm))
    system = System(SystemId.BEAM_PIECE_LM, model, lm=piece_lm)
    return stages.tune_system(context, system, dev, budget.tuning_seconds(), beam_by_search=_PIECE_LM_BEAMS)


def _tune_combination(
    context: RunContext, networks: list[System], baselines: list[System], dev: Path, seconds: float
) -> System | None:
    """Tune the system combination of the HMM and one of the tuned `networks`, if that is worth trying."""
    network = best_on_dev(networks)
    hmm = hmm_to_combine_with(network, baselines)
    if hmm is None or context.request.streaming:
        return None
    options: dict[str, Any] = {"trials": 1}
    if hmm.id is SystemId.HYBRID_HMM:
        # A combination gains from systems that differ. The hybrid HMM has the word LM, and scores each frame
        # by itself as CTC does. So the network brings its piece LM, and its transducer searches alone.
        network = next((each for each in networks if each.id is SystemId.BEAM_PIECE_LM), network)
        options = {
            "trials": _COMBINATION_TRIALS,
            "initial": network.best_weights_without_ctc,
            "only": "second_weight",
            "tries_without_lm": False,
        }
    combination = replace(network, id=SystemId.NETWORK_AND_HMM)
    return stages.tune_system(
        context, combination, dev, seconds, start=network.config, second=hmm.model.parent, **options
    )
