"""The family of wav2vec 2.0, HuBERT, WavLM, MMS and the other models that `AutoModelForCTC` loads."""

from typing import Any

from e2e.families.base import Family
from e2e.families.ctc.loading import load_ctc
from e2e.families.ctc.network import TransformersEncoder
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from lm.support.hub import Snapshot
from lm.support.pretrained import read_config


class CtcFamily(Family):
    title = "a CTC speech model"
    encoder_class = TransformersEncoder

    def accepts(self, config: dict[str, Any]) -> bool:
        from transformers import MODEL_FOR_CTC_MAPPING

        return type(read_config(config)) in MODEL_FOR_CTC_MAPPING

    def load(self, snapshot: Snapshot, language: str | None) -> TorchRecognizer:
        return load_ctc(snapshot, language)
