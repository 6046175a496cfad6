"""Opening a model of any kind: a file, the folder of a run or of an export, or a pretrained model."""

import logging
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from typing import Any

from e2e.recognizers.base import FORMAT, VERSION, Recognizer
from e2e.recognizers.runs import locate
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer, is_spaceless
from e2e.text.tokenizer import Tokenizer
from lm.support import container
from lm.support.errors import InputError
from lm.support.hub import is_pretrained

log = logging.getLogger(__name__)

# Imported on demand, so that the classic recognisers start without torch.
_KINDS = {
    "neural": ("e2e.recognizers.backends.torch.recognizer", "TorchRecognizer"),
    "dtw": ("e2e.baselines.dtw.recognizer", "DtwRecognizer"),
    "hmm": ("e2e.baselines.hmm.recognizer", "HmmRecognizer"),
    "exported": ("e2e.recognizers.backends.onnx.recognizer", "OnnxRecognizer"),
}
EXPORT_FORMAT = "e2e-export"
EXPORT_VERSION = 1
_LM_VOCABULARY_SIZE = 1000  # pieces


def load_recognizer(name: str | Path, config: str | Path | None = None, **overrides: Any) -> Recognizer:
    """Load a model of any kind, with the settings of `config` or of its run, and then the `overrides`."""
    model, config = locate(name, config)
    settings = (SearchSettings.load(config) if config else SearchSettings()).updated(**overrides)
    recognizer = open_model(model, settings.language)
    if not getattr(recognizer, "heads", True):
        raise InputError(
            f"{name}: is an encoder with no head, so it writes no text. Train one on your recordings: "
            f"e2e run FOLDER --from {name} --out RUN"
        )
    if "batch_size" not in overrides and "batch_size" not in settings.changed():
        settings = settings.updated(batch_size=recognizer.default_batch_size(settings.runtime))
    return recognizer.with_settings(settings)


def recognizer_from(
    model: str | Path | Recognizer, config: str | Path | None = None, **overrides: Any
) -> Recognizer:
    """Return a recogniser with these settings, from a model's name or from one that is already loaded."""
    if isinstance(model, str | Path):
        return announced(load_recognizer(model, config, **overrides))
    if not isinstance(model, Recognizer):
        raise InputError(
            f"model must be a name, a path or what e2e.load returns, not {type(model).__name__}."
        )
    settings = model.settings
    if config:  # A file names no device or precision, so the model keeps its own.
        settings = SearchSettings.load(config).updated(device=settings.device, precision=settings.precision)
    return announced(model.with_settings(settings.updated(**overrides)))


def announced(recognizer: Recognizer) -> Recognizer:
    """Log the device and the precision that were chosen for a network, and return its recogniser."""
    if runtime := recognizer.describe_runtime():
        log.info(f"Recognising {runtime}.")
    return recognizer


def open_model(model: str | Path, language: str | None = None) -> Recognizer:
    """Load a model file or a pretrained model, with default settings. It may be an encoder without heads."""
    if is_pretrained(model):
        return import_module("e2e.families.loading").load_pretrained(model, language)
    stored = _read(model)
    header = stored.header
    if str(header.get("kind")) not in _KINDS:
        raise InputError(f"{model}: holds an unknown kind of model, {header.get('kind')!r}. Upgrade e2e-asr.")
    if header["kind"] == "neural":
        import_module("e2e.families.registry")  # defines the classes that an adapted model names
    module, name = _KINDS[header["kind"]]
    kind: type[Recognizer] = getattr(import_module(module), name)
    try:
        normalizer = Normalizer.from_stored(header["normalizer"])
        config = header["config"] | ({"folder": Path(model).parent} if stored.format == EXPORT_FORMAT else {})
        recognizer = kind.from_state(config, stored.arrays, int(header["sample_rate"]), normalizer)
        recognizer.clip_seconds = float(header["clip_seconds"])
    except InputError as error:
        raise InputError(f"{model}: {error}") from error
    except (LookupError, TypeError, ValueError, RuntimeError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{model}: is damaged: its parts do not fit together ({error!r}).") from error
    return recognizer


def load_normalizer(name: str | Path) -> Normalizer:
    """Return a model's text normaliser, without loading its weights."""
    model = locate(name)[0]
    if is_pretrained(model):
        return Normalizer()
    return Normalizer.from_stored(_read(model, mapped=True).header["normalizer"])


def load_tokenizer(name: str | Path, text: Iterable[str] = ()) -> tuple[Tokenizer, Normalizer]:
    """Return the tokenizer and the normaliser for an LM over a neural model's pieces, without torch.

    A pretrained model has no SentencePiece tokenizer, so for it one is trained on the LM's `text`.
    """
    model, _ = locate(name)
    normalizer = load_normalizer(name)
    if not is_pretrained(model):
        stored = _read(model, mapped=True)
        if Tokenizer.kind in stored.arrays:
            return Tokenizer(_read(model).arrays[Tokenizer.kind].tobytes()), normalizer
        if stored.header.get("kind") not in ("neural", "exported"):
            raise InputError(f"{name}: a {stored.header.get('kind')} model has no tokenizer. Use a word LM.")
    if not (sentences := list(map(normalizer, text))):
        raise InputError(f"{name}: a pretrained model has no SentencePiece tokenizer. Leave --tokenizer out.")
    has_no_spaces = is_spaceless("".join(sentences[:1000]))
    tokenizer = Tokenizer.train(
        sentences, "char" if has_no_spaces else "unigram", _LM_VOCABULARY_SIZE, quiet=True
    )
    return tokenizer, normalizer


def _read(path: str | Path, mapped: bool = False) -> container.Container:
    return container.read(path, {FORMAT: VERSION, EXPORT_FORMAT: EXPORT_VERSION}, mapped=mapped)
