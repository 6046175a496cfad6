"""A recogniser's shape as plain data and tensors, which is all that a checkpoint may hold."""

from dataclasses import asdict
from typing import Any

import torch

from e2e.models.network import FRAME_HEAD, Network
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.base import Origin
from e2e.text.normalizer import Normalizer
from e2e.text.tokenizer import Tokenizer
from e2e.text.vocabulary import Vocabulary


def describe(recognizer: TorchRecognizer) -> dict[str, Any]:
    return {
        "network": recognizer.network.blueprint(),
        "vocabularies": {
            name: (each.kind, torch.frombuffer(bytearray(each.proto), dtype=torch.uint8))
            for name, each in recognizer.vocabularies.items()
        },
        "normalizer": asdict(recognizer.normalizer),
        "origin": recognizer.origin and asdict(recognizer.origin),
    }


def as_described(description: dict[str, Any]) -> TorchRecognizer:
    """With fresh weights."""
    network, origin = Network.from_blueprint(description["network"]), description.get("origin")
    stored = description.get("vocabularies")
    if stored is None:  # version 1 has one tokenizer for all heads
        stored = dict.fromkeys(network.without(FRAME_HEAD).heads, (Tokenizer.kind, description["tokenizer"]))
    by_kind = {
        kind: Vocabulary.restore(kind, proto.cpu().numpy().tobytes()) for kind, proto in stored.values()
    }
    vocabularies = {name: by_kind[kind] for name, (kind, _) in stored.items()}
    return TorchRecognizer(
        network, vocabularies, Normalizer(**description["normalizer"]), origin and Origin(**origin)
    )
