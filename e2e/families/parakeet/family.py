"""The family of Parakeet, as transformers stores it."""

import re
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from e2e.families.base import FixedVocabularyFamily
from e2e.families.cards import card_languages
from e2e.families.parakeet.encoder import FastConformer
from e2e.families.parakeet.frontend import ParakeetMel
from e2e.families.parakeet.transducer import ParakeetTransducer
from e2e.models.heads.classifiers import Projection
from e2e.models.network import Network
from e2e.models.parts import HeadModule
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.base import Origin
from e2e.text.normalizer import Normalizer
from e2e.text.vocabulary import SubwordVocabulary
from lm.support.errors import InputError
from lm.support.hub import Snapshot
from lm.support.pretrained import check_complete, feature_settings, read_model, read_tokenizer

_MODEL_CLASSES = {
    "parakeet_ctc": "ParakeetForCTC",
    "parakeet_rnnt": "ParakeetForRNNT",
    "parakeet_tdt": "ParakeetForTDT",
}
# The starts of the weights' names: transformers' and ours.
_RENAMED = {
    "encoder.subsampling.": "encoder.stem.",
    "ctc_head.": "ctc.",
    "encoder_projector.": "decoder.encoder_projector.",
    "decoder.": "decoder.predictor.",
    "joint.head.": "decoder.output.",
}
_POINTWISE = re.compile(r".*(pointwise_conv\d|^ctc_head)\.weight")  # convolutions there, and matrices here


class ParakeetFamily(FixedVocabularyFamily):
    title = "Parakeet"
    encoder_class = FastConformer

    def accepts(self, config: dict[str, Any]) -> bool:
        return config["model_type"] in _MODEL_CLASSES

    def load(self, snapshot: Snapshot, language: str | None) -> TorchRecognizer:
        import transformers

        model_type = snapshot.read("config.json")["model_type"]
        if not hasattr(transformers, _MODEL_CLASSES[model_type]):
            raise InputError(f"this version of transformers lacks {model_type}: pip install -U transformers")
        features = feature_settings(snapshot)
        model, missing = read_model(getattr(transformers, _MODEL_CLASSES[model_type]), snapshot)
        check_complete(snapshot, missing)
        config = model.config
        frontend = ParakeetMel(
            features["feature_size"],
            features["sampling_rate"],
            features["win_length"],
            features["hop_length"],
            features["n_fft"],
            features.get("preemphasis") or 0.0,
        )
        with torch.device("meta"):
            network = Network(frontend, _encoder(config.encoder_config), **_head(config))
        weights = {
            _renamed(name, _RENAMED): weight.flatten(1) if _POINTWISE.fullmatch(name) else weight
            for name, weight in model.state_dict().items()
        }
        network.load_state_dict(weights, assign=True)
        tokenizer = read_tokenizer(snapshot).backend_tokenizer.to_str()
        blank = config.vocab_size - 1
        vocabulary = SubwordVocabulary.of(tokenizer, config.vocab_size, blank=blank, end=blank)
        origin = Origin(snapshot.name, snapshot.revision, card_languages(snapshot))
        return TorchRecognizer(network.eval(), vocabulary, Normalizer(), origin)

    def transformers_weights(self, recognizer: TorchRecognizer) -> Iterator[tuple[str, Tensor]]:
        for name, weight in recognizer.network.state_dict().items():
            name = _renamed(name, {ours: theirs for theirs, ours in _RENAMED.items()})
            yield name, weight[..., None] if _POINTWISE.fullmatch(name) else weight


def _renamed(name: str, starts: dict[str, str]) -> str:
    return next((new + name.removeprefix(old) for old, new in starts.items() if name.startswith(old)), name)


def _encoder(config: Any) -> FastConformer:
    shape = config.hidden_act, config.subsampling_conv_kernel_size, config.subsampling_conv_stride
    if shape != ("silu", 3, 2) or getattr(config, "subsampler_hidden_act", "relu") != "relu":
        raise InputError("is not built as NVIDIA's Parakeet is: its activations or its subsampling differ.")
    return FastConformer(
        config.num_mel_bins,
        config.hidden_size,
        config.num_hidden_layers,
        config.num_attention_heads,
        config.intermediate_size,
        config.conv_kernel_size,
        config.subsampling_factor,
        config.subsampling_conv_channels,
        config.scale_input,
        config.attention_bias,
        getattr(config, "convolution_bias", True),
    )


def _head(config: Any) -> dict[str, HeadModule]:
    is_ctc = config.model_type == "parakeet_ctc"
    blank = config.pad_token_id if is_ctc else config.blank_token_id
    if blank != config.vocab_size - 1 or not (is_ctc or config.hidden_act == "relu"):
        raise InputError("is not built as NVIDIA's Parakeet is: its blank or its joiner differs.")
    sizes = config.encoder_config.hidden_size, config.vocab_size
    if is_ctc:
        return {"ctc": Projection(*sizes)}
    durations = list(getattr(config, "durations", ()))
    hidden, layers = config.decoder_hidden_size, config.num_decoder_layers
    return {"decoder": ParakeetTransducer(*sizes, hidden, layers, durations, config.max_symbols_per_step)}
