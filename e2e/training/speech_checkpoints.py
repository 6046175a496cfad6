"""A recogniser's config as a checkpoint stores it: plain data and tensors, without the weights."""

from dataclasses import asdict
from typing import Any

import torch

from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.text.normalizer import Normalizer
from e2e.text.tokenizer import Tokenizer


def checkpoint_config(recognizer: TorchRecognizer) -> dict[str, Any]:
    """Return what `recognizer_from_checkpoint` needs to rebuild the recogniser."""
    config, arrays = recognizer.assets.pack()
    return {
        "network": recognizer.network.blueprint(),
        "vocabularies": {
            head: (name, torch.tensor(arrays[name])) for head, name in config["vocabularies"].items()
        },
        "normalizer": asdict(recognizer.normalizer),
        "origin": config["origin"],
    }


def recognizer_from_checkpoint(stored: dict[str, Any]) -> TorchRecognizer:
    """Rebuild a recogniser with fresh weights, into which Lightning then loads the checkpoint's."""
    vocabularies = stored.get("vocabularies", {})
    # Version 1 has one tokenizer for all heads.
    tensors = dict(vocabularies.values()) or {Tokenizer.kind: stored["tokenizer"]}
    config = stored["network"] | {
        "vocabularies": {head: name for head, (name, _) in vocabularies.items()},
        "origin": stored.get("origin"),
    }
    arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    return TorchRecognizer.from_config(config, arrays, Normalizer.from_stored(stored["normalizer"]))
