"""Opening a language model of any kind."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path

from lm.model import LanguageModel
from lm.support.hub import is_pretrained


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
    if container.format_of(path) == "lm-neural":
        return import_module("lm.neural.model").NeuralModel.load(path)
    return NgramModel.load(path, normalize)
