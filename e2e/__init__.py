"""End-to-end speech recognition: ``e2e.load("openai/whisper-base").transcribe("call.wav").text``.

docs/python.md describes this API. Importing the package is quick, since each function's module, and with it
torch or Lightning, is imported only when the function is first used.
"""

import logging
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from e2e.hypothesis import Hypothesis, Word
from lm.support.errors import InputError

if TYPE_CHECKING:
    from e2e.data.api import prepare
    from e2e.evaluation.api import evaluate, score, tune
    from e2e.exporting.api import export
    from e2e.formats.segment import Segment
    from e2e.formats.transcript import Transcript
    from e2e.pipeline.api import run
    from e2e.recognizers.base import Recognizer
    from e2e.training.api import fit

__all__ = [
    "Hypothesis",
    "InputError",
    "Recognizer",
    "Segment",
    "Transcript",
    "Word",
    "evaluate",
    "export",
    "fit",
    "load",
    "prepare",
    "run",
    "score",
    "tune",
]

_MODULE_OF_NAME = {
    "Recognizer": "e2e.recognizers.base",
    "Segment": "e2e.formats.segment",
    "Transcript": "e2e.formats.transcript",
    "evaluate": "e2e.evaluation.api",
    "export": "e2e.exporting.api",
    "fit": "e2e.training.api",
    "prepare": "e2e.data.api",
    "run": "e2e.pipeline.api",
    "score": "e2e.evaluation.api",
    "tune": "e2e.evaluation.api",
}

# Without a handler, Python would print warnings for a caller who did not ask for any output.
logging.getLogger(__name__).addHandler(logging.NullHandler())


def load(model: str | Path, config: str | Path | None = None, **settings: Any) -> "Recognizer":
    """Load a model of any kind.

    Args:
        model: A model file, the folder of a run or of an export, or a Hugging Face name or folder.
        config: A file of settings that `tune` wrote. It replaces those of a run or an export.
        **settings: Search settings such as ``beam=8``, and ``device`` and ``precision``. They override
            those in `config`.
    """
    from e2e.recognizers.loading import load_recognizer

    return load_recognizer(model, config, **settings)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # a type checker would otherwise accept any name

    def __getattr__(name: str) -> Any:
        if name not in _MODULE_OF_NAME:
            raise AttributeError(f"module 'e2e' has no attribute {name!r}")
        return getattr(import_module(_MODULE_OF_NAME[name]), name)
