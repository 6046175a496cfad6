"""Opening a language model of any kind."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from lm.model import LanguageModel
from lm.support.hub import is_pretrained

# For each container format, the module to import on demand and its class that has `load(path)`.
KINDS = {"lm-neural": ("lm.neural.model", "NeuralModel")}


def load(
    path: str | Path, normalize: Callable[[str], str] | None = None, device: str | Callable[[], Any] = "cpu"
) -> LanguageModel:
    """Open an n-gram (ARPA, gzipped ARPA or binary), a neural LM, or a Hugging Face causal LM.

    A file's kind is detected from its content. A causal LM is given by its name or its folder. The
    vocabulary of a word n-gram is mapped through `normalize`, so that an upper-case file can serve a
    lower-case recogniser.

    A neural LM runs on the torch `device`, such as ``cuda``. That may also be a function that returns the
    device, which is not called for an n-gram, so that choosing one need not import torch.
    """
    # Imported here, so that `import lm` costs neither NumPy, numba nor torch.
    from lm.ngram.model import NgramModel
    from lm.support import container

    if is_pretrained(path):
        model = import_module("lm.neural.causal").CausalModel(path)
    elif kind := KINDS.get(container.format_of(path) or ""):
        module, class_name = kind
        model = getattr(import_module(module), class_name).load(path)
    else:
        return NgramModel.load(path, normalize)
    if hasattr(model, "move_to"):  # an LM of a plug-in may have no network
        model.move_to(device() if callable(device) else device)
    return model
