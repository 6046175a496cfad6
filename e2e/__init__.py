"""End-to-end speech recognition: ``e2e.load("model.e2e").transcribe("call.wav").text``."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

from e2e.hypothesis import Hypothesis, Word
from lm.support.errors import InputError

if TYPE_CHECKING:
    from e2e.recognizers.base import Recognizer

__all__ = ["Hypothesis", "InputError", "Word", "load"]

# Without a handler, Python would print warnings for a caller who did not ask for any output.
logging.getLogger(__name__).addHandler(logging.NullHandler())


def load(model: str | Path, config: str | Path | None = None, **settings: Any) -> "Recognizer":
    """Open a model of any kind. Search settings given by name (``beam=8``) beat those in `config`."""
    from e2e.recognizers.loading import load_recognizer

    return load_recognizer(model, config, **settings)
