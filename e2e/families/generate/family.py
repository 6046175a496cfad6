"""The family of last resort. Its models transcribe and are evaluated, and nothing more."""

from typing import Any

from e2e.families.base import Family
from e2e.families.generate.recognizer import GenerateRecognizer
from lm.support.hub import Snapshot
from lm.support.pretrained import read_config


class GenerateFamily(Family):
    title = "another speech-to-text model of transformers"

    def accepts(self, config: dict[str, Any]) -> bool:
        from transformers import MODEL_FOR_SPEECH_SEQ_2_SEQ_MAPPING

        return type(read_config(config)) in MODEL_FOR_SPEECH_SEQ_2_SEQ_MAPPING

    def load(self, snapshot: Snapshot, language: str | None) -> GenerateRecognizer:
        return GenerateRecognizer(snapshot)
