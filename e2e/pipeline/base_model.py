"""The run's copy of the model that it adapts."""

from pathlib import Path

from e2e.pipeline import stage_ids
from e2e.pipeline.context import RunContext
from e2e.recognizers.runs import locate, locate_network
from e2e.training.finetuning import set_language
from lm.support.errors import InputError


def copy_base_model(context: RunContext, start: str) -> None:
    """Save the model `start` in the run's folder, so that the run never depends on its source again."""
    layout = context.layout
    language = context.request.language

    def work() -> None:
        if layout.model.exists() and not context.request.overwrite:
            raise InputError(
                f"{layout.model}: was not made from {start} with these settings. "
                "Name another folder, or add --overwrite."
            )
        recognizer = context.start_model()
        set_language(recognizer, language, context.profile.utterances)
        recognizer.save(layout.base_model)

    # A model on this machine is known by its files, and one on the hub by its name.
    network = locate_network(start, None)
    files = source_files(network[0] if network else start)
    inputs = [*files, None if files else start, language, context.normalizer.stage_input]
    context.run_stage(stage_ids.COPY_BASE_MODEL, inputs, [layout.base_model], work)
    context.models.clear()


def source_files(model: str | Path) -> list[Path]:
    """Return the files of a model on this machine. One on the hub has none."""
    source = Path(locate(model)[0])
    return sorted(filter(Path.is_file, source.iterdir() if source.is_dir() else [source]))
