"""Pretrained models, by a Hugging Face name or from a folder that transformers saved, as networks of ours."""

import time
from pathlib import Path

from e2e.families.ctc.loading import open_ctc
from e2e.families.whisper.loading import open_whisper
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from lm.support.errors import InputError
from lm.support.hub import Snapshot
from lm.support.pretrained import opening, read_config

_CLIP_SECONDS = 12.0  # about what these models were trained on


def open_pretrained(name: str | Path, language: str | None = None) -> TorchRecognizer:
    """`language` picks the adapter of a model that has one for each. An encoder alone has no heads."""
    snapshot = Snapshot.of(name)
    with opening(snapshot):
        recognizer = open_whisper(snapshot) if _is_whisper(snapshot) else open_ctc(snapshot, language)
    recognizer.clip_seconds = _CLIP_SECONDS
    return recognizer


def download(name: str) -> float:
    """Fetch a speech model ahead of opening it. Returns the seconds that its weights took."""
    snapshot = Snapshot.of(name)
    with opening(snapshot):
        _is_whisper(snapshot)
    start = time.monotonic()
    snapshot.fetch_weights()
    return time.monotonic() - start


def _is_whisper(snapshot: Snapshot) -> bool:
    """Otherwise it is a CTC model. Any other kind is refused."""
    settings = snapshot.read("config.json")
    if "model_type" not in settings:
        raise InputError("has no config.json with a model_type, so transformers did not save it.")
    if settings["model_type"] == "whisper":
        return True
    from transformers import MODEL_FOR_CTC_MAPPING

    if type(read_config(settings)) not in MODEL_FOR_CTC_MAPPING:
        raise InputError(
            f"is a {settings['model_type']} model, which is neither Whisper nor a CTC speech model. "
            "Try openai/whisper-base. A causal language model goes in --neural-lm."
        )
    return False
