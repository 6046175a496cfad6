"""Starting training from a trained model: its language, its vocabulary and its frozen layers."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from e2e.data.manifest import Utterance
from e2e.families.languages import check_script, sample_letters
from e2e.families.registry import family_of
from e2e.models.network import Network
from e2e.models.parts import HeadModule
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.loading import open_model
from e2e.recognizers.runs import locate, locate_network
from e2e.text.language_codes import language_codes
from e2e.text.tokenizer import Tokenizer
from e2e.text.vocabulary import Vocabulary
from lm.support.errors import InputError, did_you_mean


def load_for_finetuning(path: str | Path, language: str | None = None) -> TorchRecognizer:
    """Load a neural model to train further. It may be an encoder without heads.

    A run's folder stands for its network, even if its best system is an HMM.
    """
    recognizer = open_model((locate_network(path, None) or locate(path))[0], language)
    if not isinstance(recognizer, TorchRecognizer):
        advice = " Whisper, Parakeet, Moonshine and CTC models can." if recognizer.origin else ""
        raise InputError(f"{path}: is a {recognizer.kind} model, which cannot be fine-tuned.{advice}")
    return recognizer


def set_language(recognizer: TorchRecognizer, language: str | None, utterances: Sequence[Utterance]) -> None:
    """Fix a pretrained model to a corpus's language. If none is named, its family may detect it."""
    if not recognizer.origin:
        return
    check_script(language and language_codes(language)[0], utterances)
    if language is None and recognizer.language:
        # The model keeps its only language, unless its CTC head cannot even spell the transcripts.
        has_decoder = "decoder" in recognizer.network.heads
        if has_decoder or (
            recognizer.heads and all(map(recognizer.tokenizer.can_spell, sample_letters(utterances)))
        ):
            language = recognizer.language
    language = family_of(recognizer).choose_language(recognizer, language, utterances)
    recognizer.origin = replace(recognizer.origin, languages=(language,) if language else ())


def with_new_tokenizer(start: TorchRecognizer, tokenizer: Tokenizer) -> TorchRecognizer:
    """Return the model with another tokenizer. Pieces that both tokenizers have keep their weights."""
    heads = {
        name: resize_vocabulary(head, start.vocabularies[name], tokenizer)
        for name, head in start.network.heads.items()
    }
    network = Network(start.network.frontend, start.network.encoder, **heads)
    return TorchRecognizer(network, tokenizer, start.normalizer, start.origin)


def resize_vocabulary(head: HeadModule, old: Vocabulary, new: Vocabulary) -> HeadModule:
    """Return a copy of a head for the `new` vocabulary, with the weights of the pieces that both share."""
    old_ids = {piece: token for token, piece in enumerate(old.pieces)}
    shared = [token for token, piece in enumerate(new.pieces) if piece in old_ids]
    before = [old_ids[new.pieces[token]] for token in shared]
    # A weight has a row for each piece if its shape follows the size of the vocabulary.
    resized = _resized(head, len(new))
    larger = _resized(head, len(new) + 1).state_dict()
    trained = head.state_dict()
    for name, weight in resized.state_dict().items():
        if weight.shape == larger[name].shape:
            weight.copy_(trained[name])
        else:
            weight[shared] = trained[name][before]
    return resized


def _resized(head: HeadModule, vocabulary: int) -> HeadModule:
    """Return a fresh head like this one, whose vocabulary has another size."""
    blueprint = head.blueprint()
    _, size_argument, *_ = blueprint["arguments"]
    blueprint["arguments"][size_argument] = vocabulary
    return HeadModule.from_blueprint(blueprint)


def freeze(network: Network, layers: Sequence[str]) -> None:
    """Freeze the named layers of the network."""
    modules = dict(network.named_modules())
    for layer in layers:
        if layer not in modules:
            raise InputError(f"freeze: the network has no layer {layer}.{did_you_mean(layer, modules)}")
        modules[layer].requires_grad_(False)
    if not any(weight.requires_grad for weight in network.parameters()):
        raise InputError("freeze: every layer is frozen, so there is nothing to train.")


def weights_digest(weights: Iterable[Any]) -> str:
    """Return a checksum of the weights' values."""
    whole = hashlib.sha256()
    for weight in weights:
        whole.update(weight.detach().float().cpu().contiguous().numpy())
    return whole.hexdigest()[:16]
