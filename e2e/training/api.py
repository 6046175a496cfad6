"""`fit`: training from Python."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path

from e2e.console import show_progress
from e2e.runtime import AUTO, Runtime
from e2e.training import procedure
from e2e.training.config import FitConfig, Overrides, Recipe
from e2e.training.durations import parse_duration
from e2e.training.result import FitResult, HistoryRow
from e2e.training.stopping import TrainingStopped

__all__ = ["FitConfig", "FitResult", "HistoryRow", "TrainingStopped", "fit"]

_NO_EPOCH_LIMIT = -1


def fit(
    recipe: FitConfig | Recipe | None = None,
    *,
    data: str | Path | None = None,
    out: str | Path | None = None,
    time: str | float | timedelta | None = None,
    epochs: int | None = None,
    init_from: str | Path | None = None,
    device: str | None = None,
    precision: str | None = None,
    threads: int | None = None,
    overrides: Overrides | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> FitResult:
    """Train a speech model, as ``e2e fit`` does. Calling it again resumes a run that was stopped.

    ::

        result = e2e.fit("an4/ctc", data="data", out="run", time="10m")
        print(result.dev_wer)
        model = e2e.load(result.model)

    Training uses one device. If the recipe or the overrides set ``trainer.devices`` to more, Lightning runs
    the calling script once for each, which is not possible in a notebook.

    Args:
        recipe: A shipped recipe's name, a YAML file, a dict of the same content, or a `FitConfig`.
            The default is a small Conformer with a CTC head.
        data: The folder with train.jsonl and dev.jsonl, as `e2e.prepare` writes it.
        out: The run folder. The default is the recipe's, or ``run``.
        time: How long to train: seconds, a timedelta, or text such as ``30m``. It replaces the recipe's
            number of epochs, and the LR schedule stretches to fit.
        epochs: How many epochs to train. With `time` too, the limit that is reached first ends training.
        init_from: A model to fine-tune: a model file, or a Hugging Face name or folder.
        device: ``auto`` (the default), ``cpu``, ``cuda``, ``cuda:N`` or ``mps``.
        precision: ``float32``, ``bfloat16`` or ``float16``. The default, ``auto``, takes the recipe's, or
            else the fastest on the device. The weights stay in float32.
        threads: The number of CPU threads. The default is torch's.
        overrides: Any options of ``e2e fit`` by dotted key, such as ``{"model.optimization.lr": 0.002}``.
            Text is parsed as on the command line. They beat the recipe and the arguments above.
        overwrite: Replace the model of another run in `out`, or train a finished one again.
        progress: Print progress and warnings on standard error.

    Raises:
        InputError: An option or the data is wrong, or `out` belongs to another run.
        TrainingStopped: The process received SIGTERM, and a checkpoint was saved. It is an InputError.
    """
    config = (
        recipe if isinstance(recipe, FitConfig) else FitConfig().with_recipe({} if recipe is None else recipe)
    )
    runtime = config.runtime or Runtime(AUTO)
    runtime = replace(
        runtime,
        device=device or runtime.device,
        precision=precision or runtime.precision,
        threads=runtime.threads if threads is None else threads,
    )
    config = replace(config, runtime=runtime)
    if time is not None:
        config = config.with_defaults(epochs=_NO_EPOCH_LIMIT).with_overrides(seconds=parse_duration(time))
    config = config.with_overrides(
        data=data, out=out, epochs=epochs, init_from=init_from, overwrite=overwrite or None
    )
    with show_progress(progress):
        return procedure.fit(config.with_overrides(overrides or {}))
