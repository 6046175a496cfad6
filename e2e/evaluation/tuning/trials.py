"""Tuning trials, and the file beside ``tuned.yaml`` that stores them so that tuning can resume."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lm.support.atomic import write_text
from lm.support.errors import InputError
from lm.support.versioned_json import read_versioned

VERSION = 1
Weights = dict[str, float]
"""A value for each search setting that is being tuned."""
Ranges = dict[str, tuple[float, float]]
"""The lowest and highest value to try for each of those settings."""


@dataclass(frozen=True, eq=False)
class Trial:
    """One pass over the dev set.

    Attributes:
        without_lm: Whether the LMs were switched off. Files store this as ``muted``.
        errors: The edit distance of each utterance, [utterances].
    """

    weights: Weights
    without_lm: bool
    errors: np.ndarray

    @property
    def total_errors(self) -> int:
        return int(self.errors.sum())


@dataclass
class TuningRecord:
    """All the trials of one tuning run.

    Attributes:
        fingerprint: A hash of the model, the dev set and the fixed settings that the trials hold for.
        metric: ``wer`` or ``cer``.
        reference_length: The words or characters in the dev set's references.
        chosen: The index of the trial that was chosen, or None while tuning is unfinished.
    """

    fingerprint: str
    metric: str
    reference_length: int
    trials: list[Trial] = field(default_factory=list)
    chosen: int | None = None

    def find(self, weights: Weights, without_lm: bool) -> Trial | None:
        """Return the trial that was run with exactly these weights, if there is one."""
        matches = (each for each in self.trials if each.weights == weights and each.without_lm == without_lm)
        return next(matches, None)

    def rate(self, trial: Trial) -> float:
        """Return a trial's error rate, as a fraction."""
        return trial.total_errors / max(self.reference_length, 1)

    def summary(self) -> dict[str, Any]:
        """Return each trial's weights and error rate, which ``result.json`` stores and charts draw."""
        rows = [
            {"weights": trial.weights, "muted": trial.without_lm, "rate": self.rate(trial)}
            for trial in self.trials
        ]
        return {"metric": self.metric, "chosen": self.chosen, "trials": rows}

    def save(self, path: Path) -> None:
        content = {
            "version": VERSION,
            "inputs": self.fingerprint,
            "metric": self.metric,
            "length": self.reference_length,
            "trials": [
                {"weights": trial.weights, "muted": trial.without_lm, "errors": trial.errors.tolist()}
                for trial in self.trials
            ],
            "chosen": self.chosen,
        }
        write_text(path, json.dumps(content) + "\n")


def trials_path(config: Path) -> Path:
    """Return where the trials behind a file of tuned settings are stored."""
    return config.with_name(f"{config.stem}.trials.json")


def read_record(path: Path) -> TuningRecord:
    content = read_versioned(path, VERSION)
    try:
        trials = [
            Trial(dict(row["weights"]), bool(row["muted"]), np.array(row["errors"], dtype=np.int64))
            for row in content["trials"]
        ]
        return TuningRecord(
            content["inputs"], content["metric"], int(content["length"]), trials, content["chosen"]
        )
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path}: is damaged ({error!r}).") from error
