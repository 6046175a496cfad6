"""Starting from a trained model."""

from collections.abc import Sequence
from typing import Any

from e2e.data.tokenizer import Tokenizer
from e2e.models.network import Network
from e2e.recognizers.loading import load_recognizer
from e2e.recognizers.neural.recognizer import NeuralRecognizer
from lm.errors import InputError, nearest


def open_pretrained(path: str) -> NeuralRecognizer:
    recognizer = load_recognizer(path)
    if not isinstance(recognizer, NeuralRecognizer):
        raise InputError(f"{path}: is a {recognizer.kind} model, and only neural ones can be fine-tuned.")
    return recognizer


def with_new_tokenizer(start: NeuralRecognizer, tokenizer: Tokenizer) -> Network:
    """The same network for other pieces. Those that both tokenizers have keep what was learnt of them."""
    network = _resized(start.network, len(tokenizer))
    old_ids = {piece: token for token, piece in enumerate(start.tokenizer.pieces)}
    shared = [token for token, piece in enumerate(tokenizer.pieces) if piece in old_ids]
    before = [old_ids[tokenizer.pieces[token]] for token in shared]
    # A weight has a row for each piece if its shape follows the size of the vocabulary.
    larger = _resized(start.network, len(tokenizer) + 1).state_dict()
    trained = start.network.state_dict()
    for name, weight in network.state_dict().items():
        if weight.shape == larger[name].shape:
            weight.copy_(trained[name])
        else:
            weight[shared] = trained[name][before]
    return network


def _resized(network: Network, vocabulary: int) -> Network:
    blueprint: dict[str, Any] = network.blueprint() | {"vocabulary": vocabulary}
    if decoder := blueprint["decoder"]:
        _, second, *_ = decoder["arguments"]
        decoder["arguments"][second] = vocabulary
    return Network.from_blueprint(blueprint)


def freeze(network: Network, layers: Sequence[str]) -> None:
    modules = dict(network.named_modules())
    for layer in layers:
        if layer not in modules:
            raise InputError(f"freeze: the network has no layer {layer}.{nearest(layer, modules)}")
        modules[layer].requires_grad_(False)
    if not any(weight.requires_grad for weight in network.parameters()):
        raise InputError("freeze: every layer is frozen, so there is nothing to train.")
