"""The models that a run has open, shared between its systems."""

from pathlib import Path

from e2e.evaluation.encodings import EncodedSet
from e2e.hypothesis import Hypothesis
from e2e.pipeline.systems import System
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.base import Recognizer
from e2e.recognizers.loading import load_recognizer
from e2e.training.hardware import release_memory


class ModelCache:
    """Loads each model once, and keeps the encoder's output for the last data set that was encoded."""

    def __init__(self) -> None:
        self._recognizers: dict[Path, Recognizer] = {}
        self._encodings: dict[tuple[object, ...], EncodedSet] = {}
        self.start: TorchRecognizer | None = None
        """The model to adapt, until the run has its own copy."""
        self.hypotheses: dict[tuple[System, Path], dict[int, Hypothesis]] = {}
        """What a system recognised at each position of a manifest."""

    def recognizer(self, model: Path) -> Recognizer:
        if model not in self._recognizers:
            self._recognizers[model] = load_recognizer(model)
        return self._recognizers[model]

    def encodings(self, model: Path, recognizer: Recognizer, manifest: Path) -> EncodedSet:
        """Return the `manifest` as encoded by `recognizer`, which is `model` with some settings."""
        key = (model, manifest, recognizer.settings.second, recognizer.settings.chunk)
        if key not in self._encodings:
            self._encodings = {key: EncodedSet(manifest, recognizer)}
        return self._encodings[key]

    def clear(self) -> None:
        """Free the memory, before and after training."""
        self._recognizers = {}
        self._encodings = {}
        self.start = None
        self.hypotheses = {}
        release_memory()
