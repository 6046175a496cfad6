"""Opening a model file of any kind."""

from importlib import import_module
from pathlib import Path
from typing import Any

from e2e.data.text import Normalizer
from e2e.data.tokenizer import Tokenizer
from e2e.recognizers.base import FORMAT, VERSION, Recognizer
from e2e.search.settings import SearchSettings
from lm import container
from lm.errors import InputError

# Imported on demand, so that the classic recognisers start without torch.
_KINDS = {
    "neural": ("e2e.recognizers.neural.recognizer", "NeuralRecognizer"),
    "dtw": ("e2e.baselines.dtw.recognizer", "DtwRecognizer"),
    "hmm": ("e2e.baselines.hmm.recognizer", "HmmRecognizer"),
}


def load_recognizer(path: str | Path, config: str | Path | None = None, **overrides: Any) -> Recognizer:
    settings = (SearchSettings.load(config) if config else SearchSettings()).updated(**overrides)
    stored = container.read(path, {FORMAT: VERSION})
    header = stored.header
    if str(header.get("kind")) not in _KINDS:
        raise InputError(f"{path}: holds an unknown kind of model, {header.get('kind')!r}. Upgrade e2e-asr.")
    module, name = _KINDS[header["kind"]]
    kind: type[Recognizer] = getattr(import_module(module), name)
    try:
        normalizer = Normalizer(**header["normalizer"])
        recognizer = kind.from_state(header["config"], stored.arrays, int(header["sample_rate"]), normalizer)
        recognizer.clip_seconds = float(header["clip_seconds"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (LookupError, TypeError, ValueError, RuntimeError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{path}: is damaged: its parts do not fit together ({error!r}).") from error
    recognizer.resolve(settings)
    recognizer.settings = settings
    return recognizer


def load_tokenizer(path: str | Path) -> tuple[Tokenizer, Normalizer]:
    """How a neural model spells text. Needs no torch."""
    stored = container.read(path, {FORMAT: VERSION})
    if "tokenizer" not in stored.arrays:
        raise InputError(f"{path}: a {stored.header.get('kind')} model has no tokenizer. Use a word LM.")
    return Tokenizer(stored.arrays["tokenizer"].tobytes()), Normalizer(**stored.header["normalizer"])
