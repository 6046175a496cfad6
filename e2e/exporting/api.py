"""`e2e.export`: write a model as ONNX graphs that run without torch, or as a folder for transformers."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from e2e.console import show_progress
from e2e.evaluation.api import EvaluationResult, evaluate
from e2e.exporting.destination import Destination
from e2e.exporting.folder import write_export
from e2e.exporting.for_transformers import (
    AFTER,
    ALONE,
    BEFORE,
    DEFAULT_TRAINING_SECONDS,
    export_for_transformers,
)
from e2e.outputs.folder import OutputFolder
from e2e.recognizers.base import Recognizer
from e2e.recognizers.loading import recognizer_from
from e2e.recognizers.model_files import model_files
from e2e.recognizers.runs import locate, locate_network
from e2e.training.durations import parse_duration
from lm.support.atomic import check_writable
from lm.support.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ExportResult:
    """What `export` wrote, and how close it is to the original.

    Args:
        folder: The export, which `e2e.load` and every command take as a model.
        size_bytes: The size of all its files.
        relative_error: The largest RMS difference of any output from the original's, as a share of that
            output's standard deviation. It is 0 for transformers, which gets the weights themselves.
        dev_before: The original's error rates, if the model was a run's folder with its dev set.
        dev_after: The export's error rates on the same set.
        left_behind: The parts of the system that transformers has no place for, such as the LM.
        dev_without: The original's error rates without those parts, if it has any.
    """

    folder: Path
    size_bytes: int
    relative_error: float
    dev_before: EvaluationResult | None = None
    dev_after: EvaluationResult | None = None
    left_behind: tuple[str, ...] = ()
    dev_without: EvaluationResult | None = None


def export(
    model: str | Path | Recognizer,
    out: str | Path,
    *,
    format: str = "onnx",
    int8: bool = False,
    time: str | float | None = None,
    config: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **settings: Any,
) -> ExportResult:
    """Write a neural model as ONNX graphs, with its n-gram and its search settings, or for transformers.

    No graphs are written unless they compute what the original does.

    Args:
        model: A model file, a run's folder, a Hugging Face name or folder, or a loaded model.
        out: A new folder, or an earlier export to replace.
        format: ``onnx``, or ``transformers`` for a pretrained or adapted model.
        time: For transformers, how long an adapted Whisper is trained for the padding and the time stamps
            of other tools: seconds, or text such as ``10m``. The default is four minutes, and 0 skips it.
        int8: Store the large layers in 8 bits, which is smaller, and faster if the model is large.
        config: A file of settings that `tune` wrote.
        overwrite: Also replace the files of an earlier export that were edited, such as its settings.
        progress: Print progress and warnings to standard error.
        **settings: Search settings, such as ``beam=8``, which become the export's own.
    """
    out = Path(out)
    check_writable(out)
    if format not in ("onnx", "transformers"):
        raise InputError(f"The format is onnx or transformers, not {format!r}.")
    if int8 if format == "transformers" else time is not None:
        raise InputError("--int8 is for --format onnx, and --time for --format transformers.")
    seconds = DEFAULT_TRAINING_SECONDS if time is None else 0 if time in (0, "0") else parse_duration(time)
    with show_progress(progress):
        source = model
        if not isinstance(model, Recognizer) and (network := locate_network(model, config)):
            log.warning(
                f"{model}: its best system is {locate(model)[0]}, which is not exported. "
                f"Exporting the network {network[0]}."
            )
            source, config = network
        original = recognizer_from(source, config, **settings)
        inputs = model_files(source, config, settings)
        path = None if isinstance(model, Recognizer) else model
        if format == "transformers":
            folder = OutputFolder(out, overwrite=overwrite, inputs=inputs)
            with _naming(path):
                left_behind, scores = export_for_transformers(original, path, folder, seconds)
            before, after, without = map(scores.get, (BEFORE, AFTER, ALONE))
            return ExportResult(out, _size_bytes(out), 0.0, before, after, tuple(left_behind), without)
        destination = Destination(out, original, overwrite, inputs)
        with _naming(path):
            error = write_export(original, destination, int8)
        size = _size_bytes(out)
        if isinstance(model, Recognizer) or not (dev := Path(model, "data", "dev.jsonl")).is_file():
            return ExportResult(out, size, error)
        try:
            results = [evaluate(each, dev) for each in (original, out)]
        except InputError as refusal:
            log.warning(f"{refusal} So the export was not scored on dev.")
            results = []
        return (
            ExportResult(out, size, error, results[0], results[1])
            if results
            else ExportResult(out, size, error)
        )


@contextmanager
def _naming(model: str | Path | None) -> Iterator[None]:
    """Begin a refusal, which is worded as "has ..." or "is ...", with the model's name."""
    try:
        yield
    except InputError as refusal:
        raise InputError(f"{f'{model}:' if model else 'The model'} {refusal}") from refusal


def _size_bytes(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
