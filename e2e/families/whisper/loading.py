"""Loading a Whisper checkpoint of transformers into our own network."""

from typing import Any

import torch

from e2e.families.whisper.frontend import WhisperMel
from e2e.families.whisper.network import WhisperDecoder, WhisperEncoder
from e2e.models.network import Network
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.base import Origin
from e2e.text.language_codes import matching_codes
from e2e.text.normalizer import Normalizer
from e2e.text.vocabulary import ByteLevelBpeVocabulary
from lm.support.errors import InputError
from lm.support.hub import Snapshot
from lm.support.pretrained import check_complete, read_model, read_tokenizer

_ENGLISH_ONLY_VOCABULARY_SIZE = 51864


def load_whisper(snapshot: Snapshot) -> TorchRecognizer:
    """Load the checkpoint's weights, tokenizer and special tokens."""
    from transformers import WhisperForConditionalGeneration

    vocabulary = ByteLevelBpeVocabulary(read_tokenizer(snapshot).backend_tokenizer.to_str().encode())
    model, missing = read_model(WhisperForConditionalGeneration, snapshot)
    check_complete(snapshot, missing)
    config = model.config
    if config.activation_function != "gelu" or not model.proj_out.weight.equal(
        model.get_input_embeddings().weight
    ):
        raise InputError("is not built as OpenAI's Whisper is: its activation or its output layer differs.")
    frontend = WhisperMel(config.num_mel_bins, config.max_source_positions / 50)
    with torch.device("meta"):
        encoder = WhisperEncoder(
            config.num_mel_bins,
            config.d_model,
            config.encoder_layers,
            config.encoder_attention_heads,
            config.encoder_ffn_dim,
            config.max_source_positions,
        )
        decoder = WhisperDecoder(
            config.d_model,
            config.vocab_size,
            config.decoder_layers,
            config.decoder_attention_heads,
            config.decoder_ffn_dim,
            config.max_target_positions,
            **_special_tokens(snapshot, config, vocabulary),
        )
    network = Network(frontend, encoder, decoder=decoder)
    network.load_state_dict(model.model.state_dict(), assign=True)
    origin = Origin(snapshot.name, snapshot.revision, default_language=_default_language(snapshot, decoder))
    return TorchRecognizer(network.eval(), vocabulary, Normalizer(), origin)


def _default_language(snapshot: Snapshot, decoder: WhisperDecoder) -> str | None:
    """Return the language that a fine-tuned model's generation config names or forces.

    The ``forced_decoder_ids`` of ``config.json`` do not count where there is a generation config, since
    OpenAI's multilingual models have English there.
    """
    generation = snapshot.read("generation_config.json") or snapshot.read("config.json")
    if len(decoder.languages) == 1:
        return None
    if isinstance(named := generation.get("language"), str):
        return next(iter(matching_codes(named.strip("<|>"), decoder.languages)), None)
    forced = {token for _, token in generation.get("forced_decoder_ids") or ()}
    return next((code for code, token in decoder.languages.items() if token in forced), None)


def _special_tokens(snapshot: Snapshot, config: Any, vocabulary: ByteLevelBpeVocabulary) -> dict[str, Any]:
    """Return the decoder's prompt, special tokens and alignment heads.

    Fine-tuned models often lack the generation config that lists them, so the vocabulary is the fallback.
    """
    generation = snapshot.read("config.json") | snapshot.read("generation_config.json")
    ids = {name: token for token, name in enumerate(vocabulary.pieces)}
    start, no_timestamps = ids["<|startoftranscript|>"], ids["<|notimestamps|>"]
    if generation.get("is_multilingual", config.vocab_size != _ENGLISH_ONLY_VOCABULARY_SIZE):
        named = generation.get("lang_to_id") or {
            vocabulary.pieces[n]: n for n in range(start + 1, ids["<|translate|>"])
        }
        languages = {name.strip("<|>"): token for name, token in named.items()}
        prompt = [start, min(languages.values()), ids["<|transcribe|>"], no_timestamps]
    else:
        # The prompt has no language token, so its second token stands in for that of English.
        languages = {"en": no_timestamps}
        prompt = [start, no_timestamps]
    special = {
        token for token in range(config.vocab_size) if not any(vocabulary.spellings[token : token + 1])
    }
    blocks, heads = config.decoder_layers, config.decoder_attention_heads
    upper_half = [[block, head] for block in range(blocks // 2, blocks) for head in range(heads)]
    alignment_heads = generation.get("alignment_heads") or upper_half
    return {
        "prompt": prompt,
        "languages": languages,
        "no_speech": ids.get("<|nospeech|>", ids.get("<|nocaptions|>")),
        "suppressed": sorted({*special, *(generation.get("suppress_tokens") or ())} - {vocabulary.end}),
        "suppressed_first": generation.get("begin_suppress_tokens") or [],
        # A distilled model keeps the list of its teacher, which has more blocks.
        "alignment_heads": alignment_heads
        if all(block < blocks for block, _ in alignment_heads)
        else upper_half,
    }
