"""Opening a language model of any kind."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path

from lm.model import LanguageModel
from lm.support.hub import is_pretrained

# By a container's format: the module, imported on demand, and its class that has `load(path)`.
KINDS = {"lm-neural": ("lm.neural.model", "NeuralModel")}


def load(path: str | Path, normalize: Callable[[str], str] | None = None) -> LanguageModel:
    """Open an ARPA file (plain or gzip), a binary n-gram model or a neural LM, told apart by content,
    or a causal LM by its Hugging Face name or folder.

    A word model's vocabulary is matched through `normalize`, so that an upper-case file serves
    a lower-case recogniser.
    """
    # Imported here, so that `import lm` costs neither NumPy, numba nor torch.
    from lm.ngram.model import NgramModel
    from lm.support import container

    if is_pretrained(path):
        return import_module("lm.neural.causal").CausalModel(path)
    if kind := KINDS.get(container.format_of(path) or ""):
        return getattr(import_module(kind[0]), kind[1]).load(path)
    return NgramModel.load(path, normalize)
