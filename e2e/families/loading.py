"""Loading a pretrained model by its Hugging Face name, or from a folder that transformers saved."""

import time
from pathlib import Path

from e2e.families.base import Family
from e2e.families.registry import FAMILIES
from e2e.recognizers.base import PRETRAINED_CLIP_SECONDS, Recognizer
from lm.support.errors import InputError
from lm.support.hub import Snapshot
from lm.support.pretrained import opening


def load_pretrained(name: str | Path, language: str | None = None) -> Recognizer:
    """Load a pretrained model. A checkpoint of an encoder alone gives a recogniser without heads."""
    snapshot = Snapshot.of(name)
    with opening(snapshot):
        recognizer = _family_of_checkpoint(snapshot).load(snapshot, language)
    recognizer.clip_seconds = PRETRAINED_CLIP_SECONDS
    return recognizer


def download(name: str) -> float:
    """Download a speech model without loading it, and return the seconds that its weights took."""
    snapshot = Snapshot.of(name)
    with opening(snapshot):
        _family_of_checkpoint(snapshot)  # refuses any other model before its weights are fetched
    start = time.monotonic()
    snapshot.fetch_weights()
    return time.monotonic() - start


def _family_of_checkpoint(snapshot: Snapshot) -> Family:
    config = snapshot.read("config.json")
    if "model_type" not in config:
        raise InputError("has no config.json with a model_type, so transformers did not save it.")
    families = list(reversed(FAMILIES.values()))
    for family in families:
        if family.accepts(config):
            return family
    raise InputError(
        f"is a {config['model_type']} model, which does not turn speech into text. "
        "Try openai/whisper-base. A causal language model goes in --neural-lm."
    )
