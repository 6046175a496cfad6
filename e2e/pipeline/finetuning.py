"""The training stages of a run that adapts: each method of the plan in turn, or the user's recipe."""

from dataclasses import asdict
from pathlib import Path

from e2e.data.manifest import read_manifest, write_manifest
from e2e.models.network import Network
from e2e.pipeline import stage_ids, stages
from e2e.pipeline.base_model import on_run_device
from e2e.pipeline.context import RunContext
from e2e.pipeline.layout import Subset
from e2e.pipeline.methods import CTC_HEAD, AdaptationMethod
from e2e.pipeline.plan import AdaptationPlan
from e2e.pipeline.sizing import epochs_between_validations
from e2e.recipes import find_recipe
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.training.adaptation import Adaptation
from e2e.training.config import FitConfig
from e2e.training.encoder_cache import EncoderOutputCache, perturbed_utterances
from e2e.training.finetuning import load_for_finetuning
from e2e.training.punctuation import punctuated

_MIN_BATCH_SECONDS = 12
_MIN_TRAINING_SHARE = 0.04  # of the time limit, even if the run is late


def finetune(context: RunContext, plan: AdaptationPlan) -> Path:
    """Adapt the run's base model, and return the adapted model's file."""
    layout = context.layout
    if context.request.recipe:
        return _train_with_recipe(context, plan, find_recipe(context.request.recipe))
    *earlier, last = plan.methods
    model = layout.base_model
    for method in earlier:
        model = _train(context, plan, method, model, layout.intermediate_training(method), method.time_share)
    return _train(context, plan, last, model, layout.root, time_share=1.0)


def frozen_encoder(recognizer: TorchRecognizer) -> Network:
    """Return the frontend and the encoder as they are when their output is cached. This changes the model."""
    return Adaptation("head").bare(recognizer)


def _train_with_recipe(context: RunContext, plan: AdaptationPlan, recipe: Path) -> Path:
    layout = context.layout
    start = layout.base_model
    seconds = context.run_stage(
        stage_ids.USER_RECIPE_TIME, [start, asdict(plan)], [], lambda: _seconds_for_training(context, plan)
    )
    stage = stage_ids.TRAIN_USER_RECIPE.lasting(seconds)
    config = _config(context, start, seconds)
    return stages.train_network(
        context, stage, recipe, config, data=layout.subsets, folder=layout.root, start=start
    )


def _train(
    context: RunContext,
    plan: AdaptationPlan,
    method: AdaptationMethod,
    start: Path,
    folder: Path,
    time_share: float,
) -> Path:
    """Train with one method, for a share of the training time that is left.

    That time is recorded, so that a stopped run resumes on the same schedule. It is worked out after the
    encoding, whose own time is hard to foresee.
    """

    def get_ready() -> float:
        context.models.clear()
        if method.freezes_encoder:
            _cache_encoder_output(context, plan, start, punctuate=method.needs_punctuated_text)
        encodes_later = not method.freezes_encoder and CTC_HEAD in plan.methods
        return time_share * _seconds_for_training(context, plan, encodes_later)

    seconds = context.run_stage(stage_ids.preparation_for(method), [start, asdict(plan)], [], get_ready)
    speeds = plan.speeds[method.name]
    epochs = max(1, round(method.max_passes / len(speeds)))
    config = _config(context, start, seconds).with_defaults(
        wise_ft_weight=method.wise_ft_weight,
        speeds=speeds,
        batch_seconds=context.profile.batch_seconds(_MIN_BATCH_SECONDS, method.max_batch_seconds),
        epochs=epochs,
        validate_every_epochs=epochs_between_validations(epochs),
    )
    stage = stage_ids.training_with(method).lasting(seconds)
    data = context.layout.punctuated_data if method.needs_punctuated_text else context.layout.subsets
    recipe = find_recipe(method.recipe)
    return stages.train_network(context, stage, recipe, config, data=data, folder=folder, start=start)


def _config(context: RunContext, start: Path, seconds: float) -> FitConfig:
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


def _cache_encoder_output(context: RunContext, plan: AdaptationPlan, model: Path, punctuate: bool) -> None:
    """Encode the training set, and if asked have the model put its transcripts into its own written style."""
    layout = context.layout
    utterances = context.profile.utterances
    recognizer = on_run_device(context, load_for_finetuning(model))
    encoder = frozen_encoder(recognizer).to(context.runtime.torch_device())
    cache = EncoderOutputCache(context.cache_folder, encoder)
    cache.fill(perturbed_utterances(utterances, plan.cached_speeds, recognizer.longest_seconds))
    if punctuate:
        write_manifest(layout.punctuated_data / "train.jsonl", punctuated(recognizer, cache, utterances))
        write_manifest(layout.punctuated_data / "dev.jsonl", read_manifest(layout.subset(Subset.SMALL_DEV)))


def _seconds_for_training(context: RunContext, plan: AdaptationPlan, encodes_later: bool = False) -> float:
    """Return the time that is left now, less an estimate of the tuning and testing that have to follow."""
    stages.warm_up_search()
    costs = plan.costs(context.profile)
    test_clips = len(context.utterances("test"))
    clips_to_recognize = 2 * min(plan.test, test_clips)  # without the LM and with it
    if plan.rescores_whole_test(test_clips):
        clips_to_recognize += test_clips
    later = costs.recognition_seconds(clips_to_recognize * context.profile.mean_clip_seconds)
    later += plan.tuning_seconds + costs.overhead_seconds
    if encodes_later:
        later += costs.encoding_seconds
    return max(_MIN_TRAINING_SHARE * plan.seconds, context.clock.remaining_seconds - later)
