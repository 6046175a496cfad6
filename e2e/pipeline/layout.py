"""Where each file lies in a run's folder. docs/run.md describes them for users."""

from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path

from e2e.pipeline.systems import SystemId

_TUNED_SETTINGS = {
    SystemId.BEAM_WORD_LM: "tuned.yaml",
    SystemId.BEAM_PIECE_LM: "pieces.yaml",
    SystemId.NETWORK_AND_HMM: "both.yaml",
    SystemId.UNTOUCHED: "base.yaml",
    SystemId.UNTOUCHED_LM: "base.yaml",
    SystemId.ADAPTED: "adapted.yaml",
    SystemId.CTC_HEAD_LM: "head.yaml",
    SystemId.CTC_HEAD_CHARACTER_LM: "characters.yaml",
    SystemId.ADAPTED_LM: "tuned.yaml",
    SystemId.HMM: "baselines/hmm/tuned.yaml",
    SystemId.HYBRID_HMM: "baselines/hybrid-hmm/tuned.yaml",
    SystemId.DTW: "baselines/dtw/tuned.yaml",
}


class Subset(StrEnum):
    """The parts of the corpus that a run with a time limit works on. The value is the manifest's name."""

    TRAIN = "train"
    TRIAL = "trial"
    """The dev clips that the untouched model is tried on before the plan, as far as there is time."""
    VALIDATION = "dev"
    """The dev clips for validation during training."""
    TUNING = "tuning"
    """The dev clips for choosing, tuning and calibrating. They begin as the two sets above do."""
    TEST = "test"


@dataclass(frozen=True)
class RunLayout:
    """The paths in the run folder `root`. Released runs have the same ones, so none may change."""

    root: Path
    data_folder: str = "data"

    def with_teacher_labels(self) -> "RunLayout":
        """Return the layout whose manifests also hold a teacher's transcripts of the unlabelled audio."""
        return replace(self, data_folder="data/distilled")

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
    def verdict(self) -> Path:
        return self.root / "verdict.json"

    @property
    def best(self) -> Path:
        return self.root / "best.json"

    @property
    def history(self) -> Path:
        return self.root / "history.json"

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
    def base_encoder(self) -> Path:
        """That model without its decoder, where a CTC head replaces the decoder."""
        return self.root / "base-encoder.e2e"

    @property
    def word_lm(self) -> Path:
        return self.root / "lm.bin"

    @property
    def piece_lm(self) -> Path:
        return self.root / "pieces.bin"

    @property
    def character_lm(self) -> Path:
        return self.root / "characters.bin"

    @property
    def cache(self) -> Path:
        return self.root / "cache"

    @property
    def data(self) -> Path:
        return self.root / self.data_folder

    @property
    def subsets(self) -> Path:
        return self.data / "parts"

    def manifest(self, split: str) -> Path:
        return self.data / f"{split}.jsonl"

    def subset(self, subset: Subset) -> Path:
        return self.subsets / f"{subset}.jsonl"

    def training(self, stage_name: str) -> Path:
        """Return the folder of one training stage of a run that adapts."""
        return self.root / stage_name

    def training_data(self, stage_name: str) -> Path:
        """Return the folder of manifests for a training stage that has its own clips or transcripts."""
        return self.data / stage_name

    def baseline_model(self, baseline: SystemId) -> Path:
        return self.root / "baselines" / baseline.folder_name / "model.e2e"

    def tuned_settings(self, system: SystemId) -> Path:
        return self.root / _TUNED_SETTINGS[system]

    def evaluation(self, system: SystemId) -> Path:
        return self.root / "results" / system.folder_name
