"""The model that a run adapts: the run's copy of it, and its results before any training."""

import logging
from pathlib import Path

from e2e.pipeline import stage_ids, stages
from e2e.pipeline.context import RunContext
from e2e.pipeline.layout import Subset
from e2e.pipeline.systems import System, SystemId
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.runs import locate
from e2e.training.finetuning import load_for_finetuning, set_language
from lm.support.errors import InputError
from lm.support.hub import is_pretrained

log = logging.getLogger(__name__)


def copy_base_model(context: RunContext, start: str) -> None:
    """Save the model `start` in the run's folder, so that the run never depends on its source again."""
    layout = context.layout
    language = context.request.language
    normalizer = context.training.normalizer

    def work() -> None:
        if layout.model.exists() and not context.request.overwrite:
            raise InputError(
                f"{layout.model}: was not made from {start} with these settings. "
                "Name another folder, or add --overwrite."
            )
        recognizer = load_for_finetuning(start, language)
        if is_pretrained(start):
            recognizer.normalizer = normalizer.for_language(language)
        set_language(recognizer, language, context.profile.utterances)
        recognizer.save(layout.base_model)

    # A model on this machine is known by its files, and one on the hub by its name.
    source = Path(locate(start)[0])
    files = sorted(filter(Path.is_file, source.iterdir() if source.is_dir() else [source]))
    inputs = [*files, None if files else start, language, normalizer.stage_input]
    context.run_stage(stage_ids.COPY_BASE_MODEL, inputs, [layout.base_model], work)


def on_run_device(context: RunContext, recognizer: TorchRecognizer) -> TorchRecognizer:
    """Give a recogniser the run's runtime in place. `with_settings` would refuse an encoder with no head."""
    recognizer.settings = recognizer.settings.with_runtime(context.runtime)
    return recognizer


def evaluate_untouched(context: RunContext, lm: Path, tuning_seconds: float) -> list[System]:
    """Tune and test the model as it came, and return the systems that it makes. The last is the tuned one.

    They are the model without the LM and with it. An encoder with no head makes none.
    """
    layout = context.layout

    def inspect() -> tuple[bool, bool]:
        recognizer = load_for_finetuning(layout.base_model)
        if not recognizer.heads:
            return False, False
        try:
            recognizer.resolve(recognizer.settings.updated(lm=lm))
        except InputError as error:
            log.info(f"The starting model is tested without the language model. {error}")
            return True, False
        return True, True

    has_head, accepts_lm = context.run_stage(
        stage_ids.INSPECT_BASE_MODEL, [layout.base_model, lm], [], inspect
    )
    if not has_head:
        return []
    systems = [System(SystemId.UNTOUCHED, layout.base_model)]
    if accepts_lm:
        systems.append(System(SystemId.UNTOUCHED_LM, layout.base_model, lm=lm))
    systems[-1] = stages.tune_system(context, systems[-1], layout.subset(Subset.SMALL_DEV), tuning_seconds)
    for system in systems:
        stages.evaluate_system(context, system, layout.subset(Subset.TEST))
    return systems
