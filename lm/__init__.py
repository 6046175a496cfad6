"""Language models: sequences of units in, natural-log probabilities out."""

from lm.loading import load
from lm.model import LanguageModel
from lm.support.errors import InputError

__all__ = ["InputError", "LanguageModel", "load"]
