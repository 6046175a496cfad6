"""`e2e.export`: write a model as ONNX graphs that run without torch."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from e2e.console import show_progress
from e2e.evaluation.api import EvaluationResult, evaluate
from e2e.exporting.destination import Destination
from e2e.exporting.folder import write_export
from e2e.recognizers.base import Recognizer
from e2e.recognizers.loading import recognizer_from
from e2e.recognizers.model_files import model_files
from e2e.recognizers.runs import locate, locate_network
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
            output's standard deviation.
        dev_before: The original's error rates, if the model was a run's folder with its dev set.
        dev_after: The export's error rates on the same set.
    """

    folder: Path
    size_bytes: int
    relative_error: float
    dev_before: EvaluationResult | None = None
    dev_after: EvaluationResult | None = None


def export(
    model: str | Path | Recognizer,
    out: str | Path,
    *,
    int8: bool = False,
    config: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **settings: Any,
) -> ExportResult:
    """Write a neural model as ONNX graphs, with its n-gram and its search settings.

    Nothing is written unless the graphs compute what the original does.

    Args:
        model: A model file, a run's folder, a Hugging Face name or folder, or a loaded model.
        out: A new folder, or an earlier export to replace.
        int8: Store the large layers in 8 bits, which is smaller, and faster if the model is large.
        config: A file of settings that `tune` wrote.
        overwrite: Also replace the files of an earlier export that were edited, such as its settings.
        progress: Print progress and warnings to standard error.
        **settings: Search settings, such as ``beam=8``, which become the export's own.
    """
    out = Path(out)
    check_writable(out)
    with show_progress(progress):
        source = model
        if not isinstance(model, Recognizer) and (network := locate_network(model, config)):
            log.warning(
                f"{model}: its best system is {locate(model)[0]}, which is not exported. "
                f"Exporting the network {network[0]}."
            )
            source, config = network
        original = recognizer_from(source, config, **settings)
        destination = Destination(out, original, overwrite, model_files(source, config, settings))
        try:
            error = write_export(original, destination, int8)
        except InputError as refusal:
            name = "The model" if isinstance(model, Recognizer) else f"{model}:"
            raise InputError(f"{name} {refusal}") from refusal
        size = sum(file.stat().st_size for file in out.rglob("*") if file.is_file())
        if isinstance(model, Recognizer) or not (dev := Path(model, "data", "dev.jsonl")).is_file():
            return ExportResult(out, size, error)
        try:
            results = [evaluate(each, dev) for each in (original, out)]
        except InputError as refusal:
            log.warning(f"{refusal} So the export was not scored on dev.")
            results = []
        return ExportResult(out, size, error, *results)
