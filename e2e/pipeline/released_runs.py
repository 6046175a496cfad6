"""Adapting runs of release f3c84c2 and before. They had another plan, and their work is kept."""

import shutil
import time

from e2e.pipeline import stage_ids, stages
from e2e.pipeline.conclusion import conclude
from e2e.pipeline.context import RunContext
from e2e.pipeline.finetuning import Training
from e2e.pipeline.layout import Subset
from e2e.pipeline.result import RunResult
from e2e.pipeline.systems import System, SystemId
from e2e.recognizers.runs import locate
from e2e.training.config import FitConfig
from e2e.training.procedure import fit
from lm.support.atomic import atomic_path

_TRAINING_FOLDERS = ("all", "decoder", "polish", ".")  # in their order. The last stage trained in the root.
_TRAINING_KEYS = ("train all", "train decoder", "train polish", "train head", "train recipe")
_TESTED_SYSTEMS = (
    SystemId.UNTOUCHED,
    SystemId.UNTOUCHED_LM,
    SystemId.ADAPTED,
    SystemId.CTC_HEAD_LM,
    SystemId.ADAPTED_LM,
    SystemId.HMM,
)


def has_released_training(context: RunContext) -> bool:
    """Whether an earlier release began to train in this folder, on this corpus and with these options."""
    layout = context.layout
    done = context.stage_cache
    inputs = [layout.base_model, layout.manifest("train"), context.request.limit_seconds]
    if not done.is_done(stage_ids.RELEASED_PLAN.key, inputs, []):
        return False
    if stage_ids.PLAN.key in done and stage_ids.RESUME_RELEASED.key not in done:
        return False  # it was trained again since
    recorded_flags = (done.inputs(key)[1] for key in _TRAINING_KEYS if key in done)
    has_same_options = all(set(context.training.overrides) <= set(flags) for flags in recorded_flags)
    return has_same_options and any((layout.root / name / "fit.json").exists() for name in _TRAINING_FOLDERS)


def finished_result(context: RunContext) -> RunResult | None:
    """Return the result of a run that the release finished, or None if there is work left to do."""
    layout = context.layout
    if not layout.best.exists() or context.request.metric or stage_ids.PLAN.key in context.stage_cache:
        return None
    lm = stages.build_word_lm(context, stages.lm_text(context, layout.base_model), model_has_pieces=False)
    tuning = stage_ids.tuning_of(SystemId.ADAPTED_LM)
    if not context.stage_cache.is_done(tuning.key, [layout.model, lm, layout.subset(Subset.TUNING)], []):
        return None
    tested = [_released_system(context, each) for each in _TESTED_SYSTEMS if layout.evaluation(each).exists()]
    _, best_config = locate(layout.root)
    best = next(system for system in tested if system.config == best_config)
    seconds = sum(stages.trained_seconds(layout.root / name) for name in _TRAINING_FOLDERS)
    return conclude(context, best, tested, training_seconds=seconds)


def resume_training(context: RunContext) -> list[Training]:
    """Finish the training stages that the release began, each by its own saved config."""
    layout = context.layout
    kept = layout.training("released")

    def work() -> float:
        folders = [
            layout.root / name for name in _TRAINING_FOLDERS if (layout.root / name / "fit.json").exists()
        ]
        started = time.monotonic()
        for folder in folders:
            config = FitConfig.resolve(
                folder / "config.yaml", runtime=context.training.runtime, single_device=True
            )
            fit(config.with_overrides(out=folder))
        context.clock.exclude(time.monotonic() - started)
        for name in ("history.json", "model.e2e"):  # the run will write its own under these names
            with atomic_path(kept / name) as temporary:
                shutil.copyfile(folders[-1] / name, temporary)
        return sum(map(stages.trained_seconds, folders))

    seconds = context.run_stage(stage_ids.RESUME_RELEASED, [layout.base_model], [kept / "model.e2e"], work)
    return [Training(kept, seconds)]


def _released_system(context: RunContext, system: SystemId) -> System:
    layout = context.layout
    model = layout.model
    if system.is_baseline:
        model = layout.baseline_model(system)
    elif system in (SystemId.UNTOUCHED, SystemId.UNTOUCHED_LM):
        model = layout.base_model
    has_sibling_with_lm = system is SystemId.UNTOUCHED and layout.evaluation(SystemId.UNTOUCHED_LM).exists()
    is_tuned = not (system is SystemId.ADAPTED or has_sibling_with_lm)
    return System(system, model, layout.tuned_settings(system) if is_tuned else None)
