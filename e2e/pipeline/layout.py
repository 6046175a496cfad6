"""Where each file lies in a run's folder. docs/run.md describes them for users."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from e2e.pipeline.methods import AdaptationMethod
from e2e.pipeline.systems import SystemId

_TUNED_SETTINGS = {
    SystemId.BEAM_WORD_LM: "tuned.yaml",
    SystemId.BEAM_PIECE_LM: "pieces.yaml",
    SystemId.NETWORK_AND_HMM: "both.yaml",
    SystemId.UNTOUCHED: "base.yaml",
    SystemId.UNTOUCHED_LM: "base.yaml",
    SystemId.CTC_HEAD_LM: "head.yaml",
    SystemId.ADAPTED_LM: "tuned.yaml",
    SystemId.HMM: "baselines/hmm/tuned.yaml",
    SystemId.DTW: "baselines/dtw/tuned.yaml",
}


class Subset(StrEnum):
    """The parts of the corpus that a run with a time limit works on. The value is the manifest's name."""

    TRAIN = "train"
    SMALL_DEV = "dev"
    """The dev clips for validation during training, and for tuning the untouched model, which is slow."""
    TUNING = "tuning"
    """The dev clips for tuning the trained systems. They begin with those of `SMALL_DEV`."""
    RUN_OFF = "run-off"
    """The dev clips on which an untouched model has to confirm its win."""
    TEST = "test"


@dataclass(frozen=True)
class RunLayout:
    """The paths in the run folder `root`. Released runs have the same ones, so none may change."""

    root: Path

    @property
    def lock(self) -> Path:
        return self.root / ".run.lock"

    @property
    def stages(self) -> Path:
        return self.root / "stages.json"

    @property
    def report(self) -> Path:
        return self.root / "report.html"

    @property
    def recipe(self) -> Path:
        """The training recipe that the run chose for the corpus."""
        return self.root / "recipe.yaml"

    @property
    def model(self) -> Path:
        """The trained or adapted network."""
        return self.root / "model.e2e"

    @property
    def base_model(self) -> Path:
        """The run's own copy of the model that it adapts."""
        return self.root / "base.e2e"

    @property
    def word_lm(self) -> Path:
        return self.root / "lm.bin"

    @property
    def piece_lm(self) -> Path:
        return self.root / "pieces.bin"

    @property
    def cache(self) -> Path:
        return self.root / "cache"

    @property
    def data(self) -> Path:
        return self.root / "data"

    @property
    def subsets(self) -> Path:
        return self.data / "parts"

    @property
    def punctuated_data(self) -> Path:
        """The folder of manifests whose transcripts the untouched model has punctuated."""
        return self.data / "punctuated"

    def manifest(self, split: str) -> Path:
        return self.data / f"{split}.jsonl"

    def subset(self, subset: Subset) -> Path:
        return self.subsets / f"{subset}.jsonl"

    def intermediate_training(self, method: AdaptationMethod) -> Path:
        """Return the folder of a training stage that another one follows."""
        return self.root / method.name

    def baseline_model(self, baseline: SystemId) -> Path:
        return self.root / "baselines" / baseline.folder_name / "model.e2e"

    def tuned_settings(self, system: SystemId) -> Path:
        return self.root / _TUNED_SETTINGS[system]

    def evaluation(self, system: SystemId) -> Path:
        return self.root / "results" / system.folder_name
