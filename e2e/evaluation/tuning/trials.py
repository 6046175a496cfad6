"""Tuning trials, and the file beside ``tuned.yaml`` that keeps them."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lm.support.atomic import write_text
from lm.support.errors import InputError
from lm.support.stored import read_versioned

VERSION = 1
Weights = dict[str, float]
Ranges = dict[str, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Trial:
    """One pass over the dev set. `errors` is [utterances]; `muted` says that the LMs were switched off."""

    weights: Weights
    muted: bool
    errors: np.ndarray

    @property
    def total(self) -> int:
        return int(self.errors.sum())


@dataclass
class Record:
    """The trials run on the `inputs` with that fingerprint. The references hold `length` units."""

    inputs: str
    metric: str
    length: int
    trials: list[Trial] = field(default_factory=list)
    chosen: int | None = None

    def find(self, weights: Weights, muted: bool) -> Trial | None:
        return next((t for t in self.trials if (t.weights, t.muted) == (weights, muted)), None)

    def rate(self, trial: Trial) -> float:
        return trial.total / max(self.length, 1)

    def outline(self) -> dict[str, Any]:
        """What a chart needs."""
        rows = [
            {"weights": trial.weights, "muted": trial.muted, "rate": self.rate(trial)}
            for trial in self.trials
        ]
        return {"metric": self.metric, "chosen": self.chosen, "trials": rows}

    def save(self, path: Path) -> None:
        rows = [vars(trial) | {"errors": trial.errors.tolist()} for trial in self.trials]
        write_text(path, json.dumps({"version": VERSION} | vars(self) | {"trials": rows}) + "\n")


def trials_path(config: Path) -> Path:
    return config.with_name(f"{config.stem}.trials.json")


def read_record(path: Path) -> Record:
    content = read_versioned(path, VERSION)
    try:
        trials = [
            Trial(dict(row["weights"]), bool(row["muted"]), np.array(row["errors"], dtype=np.int64))
            for row in content["trials"]
        ]
        return Record(content["inputs"], content["metric"], int(content["length"]), trials, content["chosen"])
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path}: is damaged ({error!r}).") from error
