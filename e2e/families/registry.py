"""The table of pretrained families. Importing it defines the classes that their stored models name."""

from e2e.families.base import Family, TrainedHere
from e2e.families.ctc.family import CtcFamily
from e2e.families.generate.family import GenerateFamily
from e2e.families.moonshine.family import MoonshineFamily
from e2e.families.parakeet.family import ParakeetFamily
from e2e.families.whisper.family import WhisperFamily
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer

FAMILIES: dict[str, Family] = {
    "generate": GenerateFamily(),
    "ctc": CtcFamily(),
    "moonshine": MoonshineFamily(),
    "parakeet": ParakeetFamily(),
    "whisper": WhisperFamily(),
}
"""Where two families accept a checkpoint, the later one loads it."""


def family_of(recognizer: TorchRecognizer) -> Family:
    """Return the family of a pretrained or adapted model, which is known by its encoder's class."""
    if recognizer.origin is None:
        return TrainedHere()
    for family in reversed(FAMILIES.values()):
        if family.encoder_class and isinstance(recognizer.network.encoder, family.encoder_class):
            return family
    return Family()
