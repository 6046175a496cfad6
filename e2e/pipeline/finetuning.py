"""The training stages of a run that adapts: each method of the plan in turn, or the user's recipe."""

import json
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from e2e.data.manifest import Utterance, read_manifest, write_manifest
from e2e.models.network import Network
from e2e.pipeline import stage_ids, stages
from e2e.pipeline.context import RunContext
from e2e.pipeline.layout import Subset
from e2e.pipeline.methods import (
    FEW_PASSES_LIMIT,
    FEW_PASSES_OPTIONS,
    JOINT,
    LOW_MEMORY_OPTIONS,
    WHOLE_MODEL,
)
from e2e.pipeline.plan import AdaptationPlan, TrainingStage
from e2e.pipeline.sizing import epochs_between_validations
from e2e.recipes import find_recipe
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.training.adaptation import Adaptation
from e2e.training.callbacks import History
from e2e.training.config import FitConfig
from e2e.training.encoder_cache import EncoderOutputCache, PerturbedUtterance, perturbed_utterances
from e2e.training.finetuning import load_for_finetuning
from e2e.training.punctuation import punctuated
from lm.support.atomic import write_text
from lm.support.versioned_json import read_versioned

_MIN_TRAINING_SHARE = 0.04  # of the time limit, even if the run is late


@dataclass(frozen=True)
class Training:
    """A finished training stage: its folder, and its time with any caching before it."""

    folder: Path
    seconds: float

    @property
    def model(self) -> Path:
        return self.folder / "model.e2e"


def finetune(context: RunContext, plan: AdaptationPlan) -> list[Training]:
    """Adapt the run's base model. The last stage has the adapted model."""
    if context.request.recipe:
        return [_train_with_recipe(context, plan, find_recipe(context.request.recipe))]
    done: list[Training] = []
    for number, stage in enumerate(plan.stages):
        start = done[-1].model if done else context.layout.base_model
        done.append(_train(context, plan, stage, plan.stages[number + 1 :], start))
    return done


def self_training_settings(
    context: RunContext, plan: AdaptationPlan, start: Path
) -> tuple[Path, Callable[[float | None], FitConfig]]:
    """Return the recipe with which an adapted model goes on training, and its changes for a given time."""
    if context.request.recipe:
        return find_recipe(context.request.recipe), partial(_config, context, start)
    stage = plan.stages[0]
    if stage.method is WHOLE_MODEL and plan.stages[-1].method.trains_ctc:  # the head must follow its encoder
        stage = replace(stage, method_name=JOINT.name)
    return find_recipe(stage.method.recipe), partial(_method_config, context, plan, stage, start)


def check_disk_space(context: RunContext, plan: AdaptationPlan, base: TorchRecognizer) -> None:
    """Raise InputError if the encoder's output will not fit on the disk. This changes the model."""
    for stage in plan.stages:
        if stage.method.freezes_encoder:
            cache = EncoderOutputCache(context.cache_folder, _frozen_encoder(base))
            cache.check_disk_space(_cached_clips(context, stage, base))


def write_history(path: Path, trainings: Sequence[Training]) -> None:
    """Write the training curves of all stages as one, with their total time."""
    rows: list[dict[str, Any]] = []
    seconds = 0.0
    for training in trainings:
        if (own := training.folder / "history.json").exists():
            history = read_versioned(own, History.VERSION)
            rows += [row | {"seconds": round(row["seconds"] + seconds, 1)} for row in history["rows"]]
        seconds += training.seconds
    content = {"version": History.VERSION, "seconds": round(seconds, 1), "rows": rows}
    write_text(path, json.dumps(content, indent=1) + "\n")


def _train_with_recipe(context: RunContext, plan: AdaptationPlan, recipe: Path) -> Training:
    layout = context.layout
    start = layout.base_model
    seconds = context.run_stage(
        stage_ids.USER_RECIPE_TIME,
        [start, plan.seconds],
        [],
        lambda: _seconds_left(context, plan, stage_count=1),
    )
    stage = stage_ids.TRAIN_USER_RECIPE.lasting(seconds)
    folder = layout.training("recipe")
    config = _config(context, start, seconds)
    spent = stages.train_network(
        context, stage, recipe, config, data=layout.subsets, folder=folder, start=start
    )
    return Training(folder, spent)


def _train(
    context: RunContext,
    plan: AdaptationPlan,
    stage: TrainingStage,
    later: Sequence[TrainingStage],
    start: Path,
) -> Training:
    """Train with one method, for its share of the time that is left.

    That time is recorded, so that a stopped run resumes on the same schedule. It is worked out after any
    caching, whose own time is hard to foresee.
    """
    method = stage.method
    layout = context.layout
    data = layout.training_data(method.name) if method.freezes_encoder else layout.subsets
    if method.drops_decoder:
        start = _without_decoder(context, start)

    def get_ready() -> tuple[float, float]:
        context.models.clear()
        started = time.monotonic()
        if method.freezes_encoder:
            _cache_encoder_output(context, stage, start, data)
        caching_seconds = time.monotonic() - started
        seconds = _seconds_left(context, plan, stage_count=1 + len(later))
        if later:
            seconds -= min(sum(each.seconds for each in later), (1 - method.share_before_head) * seconds)
        return caching_seconds, seconds

    inputs = [start, stage.clips, stage.speeds, plan.seconds]
    outputs = [data / "train.jsonl"]
    caching_seconds, seconds = context.run_stage(
        stage_ids.preparation_for(method), inputs, outputs, get_ready
    )
    config = _method_config(context, plan, stage, start, seconds)
    stage_id = stage_ids.training_with(method).lasting(seconds)
    folder = layout.training(method.name)
    recipe = find_recipe(method.recipe)
    spent = stages.train_network(context, stage_id, recipe, config, data=data, folder=folder, start=start)
    return Training(folder, caching_seconds + spent)


def _method_config(
    context: RunContext, plan: AdaptationPlan, stage: TrainingStage, start: Path, seconds: float | None
) -> FitConfig:
    method = stage.method
    epochs = math.ceil(method.max_passes / len(stage.speeds))
    config = _config(context, start, seconds).with_defaults(
        speeds=stage.speeds,
        batch_seconds=stage.batch_seconds,
        epochs=epochs,
        validate_every_epochs=epochs_between_validations(epochs),
    )
    config = _with_default_options(config, method.options)
    if method is WHOLE_MODEL and plan.choices.merges_frames and stage.passes < FEW_PASSES_LIMIT:
        config = _with_default_options(config, FEW_PASSES_OPTIONS)
    if plan.choices.saves_memory and not method.freezes_encoder:
        config = _with_default_options(config, LOW_MEMORY_OPTIONS)
    return config


def _config(context: RunContext, start: Path, seconds: float | None) -> FitConfig:
    """Return the settings of any adaptation. stages.json stores them in the order of these keywords."""
    return context.training.with_defaults(
        init_from=start,
        seconds=seconds,
        cache=context.cache_folder,
        progress_bar=False,
        model_summary=False,
        logger=False,
        language=context.request.language,
    )


def _with_default_options(config: FitConfig, options: Mapping[str, Any]) -> FitConfig:
    return replace(config, defaults=(*config.defaults, *FitConfig().with_overrides(options).flags))


def _without_decoder(context: RunContext, model: Path) -> Path:
    path = context.layout.base_encoder

    def work() -> None:
        whole = load_for_finetuning(model)
        TorchRecognizer(
            whole.network.without("decoder"), whole.vocabularies, whole.normalizer, whole.origin
        ).save(path)

    context.run_stage(stage_ids.DROP_DECODER, [model], [path], work)
    return path


def _frozen_encoder(recognizer: TorchRecognizer) -> Network:
    """Return the frontend and the encoder as they are when their output is cached. This changes the model."""
    return Adaptation("head").bare(recognizer)


def _cached_utterances(context: RunContext, stage: TrainingStage) -> list[Utterance]:
    return context.shuffled_utterances("train")[: stage.clips]


def _cached_clips(
    context: RunContext, stage: TrainingStage, model: TorchRecognizer
) -> list[PerturbedUtterance]:
    return perturbed_utterances(_cached_utterances(context, stage), stage.speeds, model.longest_seconds)


def _cache_encoder_output(context: RunContext, stage: TrainingStage, model: Path, data: Path) -> None:
    """Encode the stage's clips, and write their manifests to `data`, if need be in the model's own style."""
    recognizer = load_for_finetuning(model)
    # `with_settings` would refuse an encoder that has no head.
    recognizer.settings = recognizer.settings.with_runtime(context.runtime)
    encoder = _frozen_encoder(recognizer).to(context.runtime.torch_device())
    cache = EncoderOutputCache(context.cache_folder, encoder)
    cache.fill(_cached_clips(context, stage, recognizer))
    utterances = _cached_utterances(context, stage)
    if stage.method.needs_punctuated_text:
        utterances = punctuated(recognizer, cache, utterances)
    write_manifest(data / "dev.jsonl", read_manifest(context.layout.subset(Subset.VALIDATION)))
    write_manifest(data / "train.jsonl", utterances)


def _seconds_left(context: RunContext, plan: AdaptationPlan, stage_count: int) -> float:
    """Return the time for the steps of the last `stage_count` stages: all but an estimate of the rest."""
    if plan.choices.uses_lm:
        stages.warm_up_search()
    other_work = plan.seconds_after_training + stage_count * plan.stage_overhead_seconds
    return max(_MIN_TRAINING_SHARE * plan.seconds, context.clock.remaining_seconds - other_work)
