"""Loading a CTC checkpoint of transformers, or its encoder alone, into our own network."""

import json
import logging
from typing import Any

import torch
from torch import nn

from e2e.families.cards import card_languages
from e2e.families.ctc.frontend import Extractor, Waveform
from e2e.families.ctc.network import TransformersEncoder, model_input, output_layer
from e2e.frontend.base import Frontend
from e2e.models.heads.classifiers import Projection
from e2e.models.network import Network
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.base import Origin
from e2e.search.labels import spell
from e2e.text.language_codes import matching_codes
from e2e.text.normalizer import Normalizer
from e2e.text.vocabulary import CharacterVocabulary
from lm.support.errors import InputError, abbreviated_list, did_you_mean
from lm.support.hub import Snapshot
from lm.support.pretrained import check_complete, feature_settings, read_model, read_tokenizer

log = logging.getLogger(__name__)

_PROBE_SECONDS = (0.32, 0.96)  # their difference is a whole number of frames in every model


def load_ctc(snapshot: Snapshot, language: str | None) -> TorchRecognizer:
    """Load the checkpoint as an encoder and a linear CTC head. An encoder alone gets no head."""
    from transformers import AutoModelForCTC

    frontend = _frontend(snapshot)
    adapter = _adapter(snapshot, language)
    model, missing = read_model(AutoModelForCTC, snapshot)
    if adapter and snapshot.fetch([f"adapter.{adapter}.safetensors"]):
        model.load_adapter(adapter, use_safetensors=True, local_files_only=True)
    elif adapter not in (None, snapshot.read("tokenizer_config.json").get("target_lang")):
        raise InputError(f"has a vocabulary for {adapter}, but no adapter.{adapter}.safetensors.")
    name = output_layer(model)
    check_complete(snapshot, {weight for weight in missing if not weight.startswith(name)})
    layer = model.get_submodule(name)
    labels, width = layer.weight.shape[:2]
    settings = json.loads(model.config.to_json_string(use_diff=False))
    subsampling = _subsampling(model, frontend)
    with torch.device("meta"):
        head = Projection(width, labels)
        encoder = TransformersEncoder(settings, width, subsampling)
    bias = torch.zeros(labels) if layer.bias is None else layer.bias
    head.load_state_dict({"weight": layer.weight.flatten(1), "bias": bias}, assign=True)
    model.set_submodule(name, nn.Identity())
    encoder.model = model
    network = Network(frontend, encoder, ctc=None if missing else head).eval()
    vocabularies = {} if missing else {"ctc": _vocabulary(snapshot, adapter, labels, model.config)}
    languages = tuple(dict.fromkeys([language or adapter, adapter])) if adapter else card_languages(snapshot)
    if (snapshot.folder / "alphabet.json").exists():
        log.warning(
            f"{snapshot.name}: its processor has a KenLM model for pyctcdecode, which is not used, so "
            "expect more errors than its card reports. Give that LM's ARPA file as --lm, or build one with "
            "e2e lm ngram."
        )
    return TorchRecognizer(
        network, vocabularies, Normalizer(), Origin(snapshot.name, snapshot.revision, languages)
    )


def _frontend(snapshot: Snapshot) -> Frontend:
    settings = feature_settings(snapshot)
    if settings.get("feature_size", 1) == 1:
        return Waveform(settings.get("sampling_rate", 16000), settings.get("do_normalize", True))
    return Extractor(settings)


@torch.no_grad()
def _subsampling(model: Any, frontend: Frontend) -> int:
    """Measure the encoder's subsampling factor, since each model's config states it in another way."""
    counts = []
    for seconds in _PROBE_SECONDS:
        length = round(seconds * frontend.sample_rate)
        features, _ = frontend(torch.linspace(-1, 1, length)[None], torch.tensor([length]))
        counts.append((features.shape[1], model(model_input(model, features)).logits.shape[1]))
    (short, few), (long, many) = counts
    return round((long - short) / (many - few))


def _adapter(snapshot: Snapshot, language: str | None) -> str | None:
    """Return the language whose adapter to load, or None. MMS has an adapter for each three-letter code."""
    known = [code for code, labels in snapshot.read("vocab.json").items() if isinstance(labels, dict)]
    wanted = language or snapshot.read("tokenizer_config.json").get("target_lang")
    if not known:
        return None
    matches = matching_codes(wanted, known) if wanted else []
    if len(matches) > 1:
        raise InputError(
            f"has {wanted} as {abbreviated_list(matches, 12)}. Name one of them with --language."
        )
    if not matches:
        cause = f"has no language {wanted}.{did_you_mean(wanted, known)}" if wanted else "needs a --language."
        raise InputError(f"{cause} Its codes are {abbreviated_list(sorted(known), 12)}.")
    return matches[0]


def _vocabulary(snapshot: Snapshot, adapter: str | None, labels: int, config: Any) -> CharacterVocabulary:
    """Return the tokenizer's labels. The blank is the one that the config names, or else the pad token."""
    options: dict[str, Any] = {"target_lang": adapter} if adapter else {}
    has_phonemes = "Phoneme" in snapshot.read("tokenizer_config.json").get("tokenizer_class", "")
    if has_phonemes:
        options["do_phonemize"] = False  # which would need eSpeak, and serves only to encode text
    tokenizer = read_tokenizer(snapshot, **options)
    names = {token: name for name, token in tokenizer.get_vocab().items()}
    boundary = getattr(tokenizer, "word_delimiter_token", None)
    candidates = getattr(config, "blank_token_id", None), tokenizer.pad_token_id, config.pad_token_id
    blank = next((token for token in candidates if token in range(labels)), None)
    if blank is None:
        raise InputError("has no pad token among its outputs, so its blank cannot be told.")
    special = {*tokenizer.all_special_ids, blank, *(set(range(labels)) - names.keys())}
    if has_phonemes:  # each is written as a word of its own
        return CharacterVocabulary.of(["" if n in special else f" {names[n]}" for n in range(labels)], blank)
    texts = spell(
        [
            "|" if names.get(token) == boundary else "" if token in special else names[token]
            for token in range(labels)
        ]
    )
    return CharacterVocabulary.of(
        [text.lower() for text in texts] if getattr(tokenizer, "do_lower_case", False) else texts, blank
    )
