"""The systems that a run compares. A system is a model with its search settings."""

from dataclasses import dataclass
from enum import Enum
from pathlib import Path

import numpy as np

from e2e.evaluation.tuning.trials import TuningRecord, read_record, trials_path
from e2e.search.settings import SearchSettings


class SystemId(Enum):
    """Everything that a run evaluates.

    Attributes:
        key: The name in stages.json and best.json. Released runs store it, so it must not change.
        title: The short name in the table and the report.
        description: What the console says that it is.
    """

    GREEDY = "greedy", "greedy", "the network with greedy search"
    BEAM = "beam", "beam", "the network with beam search"
    BEAM_WORD_LM = "beam + LM", "beam + LM", "beam search with the language model"
    BEAM_PIECE_LM = "beam + piece LM", "beam + piece LM", "beam search with the subword language model"
    NETWORK_AND_HMM = "network + HMM", "network + HMM", "the system combination of the network and the HMM"
    STREAMING = "live", "live", "the best system on streamed audio"
    UNTOUCHED = "untouched", "untouched", "the starting model"
    UNTOUCHED_LM = "untouched + LM", "untouched + LM", "the starting model with the language model"
    ADAPTED = "adapted", "adapted", "the adapted model"
    CTC_HEAD_LM = "CTC head + LM", "CTC head + LM", "the CTC head alone with the language model"
    CTC_HEAD_CHARACTER_LM = (
        "CTC head + character LM",
        "CTC head + character LM",
        "the CTC head alone with the character language model",
    )
    ADAPTED_LM = "adapted + LM", "adapted + LM", "the adapted model with the language model"
    HMM = "HMM", "HMM", "the hidden Markov model baseline"
    HYBRID_HMM = "hybrid HMM", "hybrid HMM", "the HMM whose states the network's encoder scores"
    DTW = "DTW", "DTW", "the dynamic time warping baseline"

    def __init__(self, key: str, title: str, description: str) -> None:
        self.key = key
        self.title = title
        self.description = description

    @property
    def folder_name(self) -> str:
        """The name of its folder of results, such as ``beam-lm``."""
        return "-".join(self.key.lower().replace("+", "").split())

    @property
    def is_baseline(self) -> bool:
        """Whether it runs on the CPU alone, and lies in the folder ``baselines``."""
        return self in (SystemId.HMM, SystemId.HYBRID_HMM, SystemId.DTW)


_TITLES_WITHOUT_LM = {
    SystemId.BEAM_WORD_LM: "beam, tuned",
    SystemId.BEAM_PIECE_LM: "wide beam, tuned",
    SystemId.UNTOUCHED_LM: "untouched, tuned",
    SystemId.CTC_HEAD_LM: "CTC head, tuned",
    SystemId.CTC_HEAD_CHARACTER_LM: "CTC head, tuned",
    SystemId.ADAPTED_LM: "adapted, tuned",
}


@dataclass(frozen=True)
class System:
    """A model file, with the file of its tuned search settings and its language model if it has them."""

    id: SystemId
    model: Path
    config: Path | None = None
    lm: Path | None = None

    @property
    def title(self) -> str:
        """Its name in the table and the report, which names no LM if tuning gave that weight 0."""
        if self.id in _TITLES_WITHOUT_LM and self.has_lm_weight_zero:
            return _TITLES_WITHOUT_LM[self.id]
        return self.id.title

    @property
    def has_lm_weight_zero(self) -> bool:
        return self.config is not None and SearchSettings.load(self.config).lm_weight == 0

    @property
    def dev_errors(self) -> np.ndarray | None:
        """The number of errors in each dev utterance that it was tuned on, or None without such a record."""
        record = self._tuning_record()
        if record is None or record.chosen is None:
            return None
        return record.trials[record.chosen].errors

    @property
    def best_weights_without_ctc(self) -> dict[str, float] | None:
        """The weights of the best tuning trial with an LM and a CTC weight of 0, or None without one."""
        record = self._tuning_record()
        trials = [] if record is None else record.trials
        without_ctc = [each for each in trials if each.weights.get("ctc_weight") == 0 and not each.without_lm]
        return min(without_ctc, key=lambda trial: trial.total_errors).weights if without_ctc else None

    def _tuning_record(self) -> TuningRecord | None:
        if self.config and trials_path(self.config).exists():
            return read_record(trials_path(self.config))
        return None


@dataclass(frozen=True)
class Candidate:
    """A system with its errors in each dev clip."""

    system: System
    errors: np.ndarray
