"""The folder of an export: its graphs, its description, its LM and its settings."""

import logging
import math
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

import lm
from e2e.exporting.checking import differences
from e2e.exporting.destination import HOTWORDS_FILE, LM_FILE, SECOND_FOLDER, TOKENS_FILE, Destination
from e2e.exporting.functions import encoder_functions, head_functions
from e2e.exporting.int8 import int8_rules
from e2e.exporting.lowering import PORTABLE
from e2e.exporting.tracing import Function, write_graph
from e2e.recognizers.backends.onnx.graphs import checksum
from e2e.recognizers.backends.onnx.recognizer import OnnxRecognizer
from e2e.recognizers.backends.onnx.settings_file import mark_ends
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.base import Recognizer
from e2e.recognizers.combination import SystemCombination, without_second
from e2e.recognizers.loading import EXPORT_FORMAT, EXPORT_VERSION, open_model
from e2e.recognizers.runs import EXPORT, EXPORT_SETTINGS, note_best
from e2e.search.hotword_list import read_hotwords
from e2e.search.settings import SearchSettings
from e2e.text.vocabulary import Vocabulary
from lm.ngram.model import NgramModel
from lm.support import container
from lm.support.atomic import write_lines
from lm.support.errors import InputError

log = logging.getLogger(__name__)

# RMS errors, as shares of an output's standard deviation. Unrelated outputs differ by 1.4.
_MAX_FLOAT_ERROR = 0.002
_MAX_INT8_ERROR = 0.7


def write_export(recognizer: Recognizer, out: Path | Destination, int8: bool = False) -> float:
    """Write the folder `out`, unless its outputs differ from the original's. Returns the largest error."""
    destination = out if isinstance(out, Destination) else Destination(out, recognizer)
    with destination.staging() as folder:
        return _write(recognizer, folder, int8)


def _write(recognizer: Recognizer, folder: Path, int8: bool) -> float:
    settings = recognizer.settings.updated(device="cpu", precision="float32", threads=None)
    network = recognizer.first if isinstance(recognizer, SystemCombination) else recognizer
    if not isinstance(network, TorchRecognizer):
        raise InputError(f"is a model of the kind {network.kind}. Only a neural one on torch is exported.")
    network = cast(TorchRecognizer, network.with_settings(without_second(settings)))
    _write_settings(settings.updated(second=settings.second and folder / SECOND_FOLDER), folder)
    _write_network(network, folder, int8=False)  # even for int8, whose rounding would hide a faulty trace
    error = _check(network, folder, _MAX_FLOAT_ERROR)
    if int8:
        _write_network(network, folder, int8=True)
        error = _check(network, folder, _MAX_INT8_ERROR)
    if isinstance(recognizer, SystemCombination):
        (folder := folder / SECOND_FOLDER).mkdir()
        if isinstance(recognizer.second, TorchRecognizer):
            return max(error, _write(recognizer.second, folder, int8))
        recognizer.second.save(folder / "model.e2e")  # a classic model needs no torch as it is
        _write_settings(recognizer.second.settings, folder)
        note_best(folder, recognizer.second.kind, folder / "model.e2e", folder / EXPORT_SETTINGS)
    return error


def _write_settings(settings: SearchSettings, folder: Path) -> None:
    """Write the search settings, their hotwords, and their n-gram in the fast binary format."""
    if settings.grammar:
        raise InputError("has a grammar, which an export cannot carry.")
    if settings.lm or settings.neural_lm:
        model = lm.load(settings.neural_lm or str(settings.lm))
        if not isinstance(model, NgramModel):
            raise InputError("has a neural LM, which needs torch. Export it with an n-gram, or with no LM.")
        model.save(folder / LM_FILE)
    if settings.hotwords_file:
        write_lines(folder / HOTWORDS_FILE, read_hotwords(settings.hotwords_file))
        settings = settings.updated(hotwords_file=folder / HOTWORDS_FILE)
    settings.updated(lm=settings.lm and folder / LM_FILE).save(folder / EXPORT_SETTINGS)
    mark_ends(folder / EXPORT_SETTINGS)


@torch.no_grad()
def _write_network(recognizer: TorchRecognizer, folder: Path, int8: bool) -> None:
    """Trace the network's graphs, and write them with the file that describes them."""
    (rows,) = recognizer.run_encoder([np.zeros(recognizer.sample_rate, np.float32)])
    assets, arrays = recognizer.assets.pack()
    graphs = encoder_functions(recognizer)
    heads = []
    for (name, module), vocabulary in zip(
        recognizer.head_modules.items(), assets["vocabularies"].values(), strict=True
    ):
        functions, metadata = head_functions(module, rows[name].shape[1])
        files = {function: f"{name}-{function}.onnx" for function in functions}
        graphs |= {files[each]: function for each, function in functions.items()}
        metadata |= module.search_metadata()
        heads.append({"kind": module.head_kind, "vocabulary": vocabulary, "facts": metadata, "graphs": files})
    for earlier in list(folder.glob("*.onnx*")):
        earlier.unlink()
    for name, function in graphs.items():
        _trace(function, folder / name, int8)
    config = {
        "heads": heads,
        "files": {file.name: checksum(file) for file in sorted(folder.glob("*.onnx*"))},
        "frame_seconds": recognizer.frame_seconds,
        "longest_seconds": recognizer.longest_seconds if math.isfinite(recognizer.longest_seconds) else None,
        "origin": assets["origin"],
        "calibration": assets.get("calibration"),
        "int8": int8,
    }
    header = recognizer.header(config) | {"kind": OnnxRecognizer.kind}
    container.Container(EXPORT_FORMAT, EXPORT_VERSION, header, arrays).write(folder / EXPORT)
    if "ctc" in recognizer.heads:
        (folder / TOKENS_FILE).write_text(
            _token_list(recognizer.heads["ctc"].vocabulary), "utf-8", newline="\n"
        )


def _trace(function: Function, path: Path, int8: bool) -> None:
    log.info(f"Tracing {path.name} in {'int8' if int8 else 'float32'}.")
    try:
        write_graph(function, PORTABLE | int8_rules() if int8 else PORTABLE, path)
    except (OSError, InputError):
        raise
    except Exception as error:  # the exporter and the runtime have many kinds
        raise InputError(f"has layers that ONNX cannot express: {_first_line(error)}") from error


def _check(original: TorchRecognizer, folder: Path, allowed: float) -> float:
    """Return the export's largest error against the original, or raise InputError if it is too large."""
    exported: Any = open_model(folder / EXPORT).with_settings(SearchSettings(device="cpu"))
    try:
        what, error = max(differences(original, exported), key=lambda pair: pair[1])
    except Exception as failure:
        raise InputError(
            f"its export fails on other sizes than were traced: {_first_line(failure)}"
        ) from failure
    if not error <= allowed:
        by = (
            f"by {error:.1%} of their standard deviation"
            if math.isfinite(error)
            else "in shape, or is not finite"
        )
        cause = (
            "Try without --int8."
            if allowed == _MAX_INT8_ERROR
            else "A layer may compute with sizes in Python."
        )
        raise InputError(f"its export differs in the {what}, {by}. Nothing was written. {cause}")
    return error


def _token_list(vocabulary: Vocabulary) -> str:
    """Return the CTC head's tokens in the format of sherpa-onnx's ``tokens.txt``."""
    pieces = (
        "<blk>" if token == vocabulary.blank else piece for token, piece in enumerate(vocabulary.pieces)
    )
    return "".join(f"{piece} {token}\n" for token, piece in enumerate(pieces))


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:300]
