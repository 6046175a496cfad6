"""Loading a CTC checkpoint of transformers, or its encoder alone, into our own network."""

import json
import re
from typing import Any

import torch
import yaml
from torch import nn

from e2e.families.ctc.frontend import Extractor, Waveform
from e2e.families.ctc.network import TransformersEncoder, output_layer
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
from lm.support.pretrained import check_complete, read_model, read_tokenizer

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
    vocabularies = (
        {} if missing else {"ctc": _vocabulary(snapshot, adapter, labels, model.config.pad_token_id)}
    )
    languages = tuple(dict.fromkeys([language or adapter, adapter])) if adapter else _card_languages(snapshot)
    return TorchRecognizer(
        network, vocabularies, Normalizer(), Origin(snapshot.name, snapshot.revision, languages)
    )


def _frontend(snapshot: Snapshot) -> Frontend:
    settings = snapshot.read("processor_config.json").get("feature_extractor")
    settings = settings or snapshot.read("preprocessor_config.json")
    if not settings:
        raise InputError("has no preprocessor_config.json. Save the processor into the same folder.")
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
        counts.append((features.shape[1], model(features.squeeze(2)).logits.shape[1]))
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


def _card_languages(snapshot: Snapshot) -> tuple[str, ...]:
    """Return the languages that the model card lists, if it lists nothing but two-letter codes."""
    card = snapshot.folder / "README.md"
    header = (
        re.match(r"---\n(.*?)\n---", card.read_text("utf-8", "replace"), re.DOTALL) if card.exists() else None
    )
    try:
        listed = yaml.load(header[1], yaml.BaseLoader)["language"] if header else []
    except (yaml.YAMLError, LookupError, TypeError):
        return ()
    codes = tuple([listed] if isinstance(listed, str) else listed)
    return codes if all(isinstance(code, str) and len(code) == 2 for code in codes) else ()


def _vocabulary(snapshot: Snapshot, adapter: str | None, labels: int, pad: int | None) -> CharacterVocabulary:
    """Return the tokenizer's labels. The blank is its pad token, whichever id that has."""
    tokenizer = read_tokenizer(snapshot, **({"target_lang": adapter} if adapter else {}))
    names = {token: name for name, token in tokenizer.get_vocab().items()}
    boundary = getattr(tokenizer, "word_delimiter_token", None)
    blank = next((token for token in (tokenizer.pad_token_id, pad) if token in range(labels)), None)
    if blank is None:
        raise InputError("has no pad token among its outputs, so its blank cannot be told.")
    special = {*tokenizer.all_special_ids, blank, *(set(range(labels)) - names.keys())}
    texts = spell(
        [
            "|" if names.get(token) == boundary else "" if token in special else names[token]
            for token in range(labels)
        ]
    )
    return CharacterVocabulary.of(
        [text.lower() for text in texts] if getattr(tokenizer, "do_lower_case", False) else texts, blank
    )
