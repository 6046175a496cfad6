"""Language models: Kneser-Ney n-grams, LSTMs, Transformers and Hugging Face causal LMs.

Each gives natural-log probabilities to sequences of units, which are words or subword pieces.
"""

import logging

from lm.loading import load
from lm.model import LanguageModel
from lm.support.errors import InputError
from lm.support.telemetry import disable_telemetry

__all__ = ["InputError", "LanguageModel", "load"]

# Without a handler, Python would print warnings for a caller who did not ask for any output.
logging.getLogger(__name__).addHandler(logging.NullHandler())
disable_telemetry()
