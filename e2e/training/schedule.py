"""The recorded LR schedule of a time-limited run. Replaying it reproduces the run's weights."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from lm.support.atomic import write_text
from lm.support.errors import InputError
from lm.support.versioned_json import read_versioned

VERSION = 1


@dataclass
class Schedule:
    """The content of schedule.json."""

    batches: list[list[float]] = field(default_factory=list)
    """For each batch, the share of training that was done and the learning rate."""
    steps: int = 0
    """The number of optimiser steps, which is below that of batches if gradients are accumulated."""

    def save(self, path: Path) -> None:
        write_text(
            path, json.dumps({"version": VERSION, "steps": self.steps, "batches": self.batches}) + "\n"
        )

    @classmethod
    def load(cls, path: Path) -> Self:
        content = read_versioned(path, VERSION)
        try:
            schedule = cls(
                [[float(done), float(rate)] for done, rate in content["batches"]], content["steps"]
            )
            if isinstance(schedule.steps, int) and 0 < schedule.steps <= len(schedule.batches):
                return schedule
        except (LookupError, TypeError, ValueError):
            pass
        raise InputError(f"{path}: is not the schedule.json of a run that had a time limit.")
