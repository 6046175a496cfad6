"""The family of Moonshine, as transformers stores it."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from e2e.families.base import FixedVocabularyFamily
from e2e.families.cards import card_languages
from e2e.families.ctc.frontend import Waveform
from e2e.families.moonshine.network import MoonshineDecoder, MoonshineEncoder
from e2e.models.network import Network
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.base import Origin
from e2e.text.normalizer import Normalizer
from e2e.text.vocabulary import SubwordVocabulary
from lm.support.hub import Snapshot
from lm.support.pretrained import check_complete, feature_settings, read_config, read_model, read_tokenizer

_MAX_CLIP_SECONDS = 30.0  # the longest that it was trained on


class MoonshineFamily(FixedVocabularyFamily):
    title = "Moonshine"
    encoder_class = MoonshineEncoder

    def accepts(self, config: dict[str, Any]) -> bool:
        """Whether it is a Moonshine of the published build. Any other is left to ``generate``."""
        if config["model_type"] != "moonshine":
            return False
        full = read_config(config)
        activations = full.encoder_hidden_act, full.decoder_hidden_act, full.rope_parameters["rope_type"]
        return (
            activations == ("gelu", "silu", "default")
            and full.tie_word_embeddings
            and not full.attention_bias
        )

    def load(self, snapshot: Snapshot, language: str | None) -> TorchRecognizer:
        from transformers import MoonshineForConditionalGeneration

        features = feature_settings(snapshot)
        model, missing = read_model(MoonshineForConditionalGeneration, snapshot)
        check_complete(snapshot, missing)
        config = read_config(snapshot.read("config.json"))  # building the model changes its own copy
        frontend = _MoonshineWaveform(
            features.get("sampling_rate", 16000), features.get("do_normalize", True)
        )
        with torch.device("meta"):
            encoder = MoonshineEncoder(config.hidden_size, *_stack(config, "encoder"))
            decoder = MoonshineDecoder(
                config.hidden_size,
                config.vocab_size,
                *_stack(config, "decoder"),
                config.decoder_start_token_id,
            )
        network = Network(frontend, encoder, decoder=decoder)
        network.load_state_dict(model.model.state_dict(), assign=True)
        tokenizer = read_tokenizer(snapshot).backend_tokenizer.to_str()
        vocabulary = SubwordVocabulary.of(tokenizer, config.vocab_size, end=config.eos_token_id)
        origin = Origin(snapshot.name, snapshot.revision, card_languages(snapshot))
        return TorchRecognizer(network.eval(), vocabulary, Normalizer(), origin)

    def transformers_weights(self, recognizer: TorchRecognizer) -> Iterator[tuple[str, Tensor]]:
        return ((f"model.{name}", weight) for name, weight in recognizer.network.state_dict().items())


class _MoonshineWaveform(Waveform, stored_as="MoonshineWaveform"):
    longest_seconds = _MAX_CLIP_SECONDS


def _stack(config: Any, side: str) -> tuple[int, int, int, int, float]:
    """Return the blocks, the heads, the hidden size, and the size and the base of the rotary embedding."""
    heads = getattr(config, f"{side}_num_attention_heads")
    rope = config.rope_parameters
    rotary_size = int(config.hidden_size // heads * rope.get("partial_rotary_factor", 1.0))
    return (
        getattr(config, f"{side}_num_hidden_layers"),
        heads,
        config.intermediate_size,
        rotary_size,
        rope["rope_theta"],
    )
