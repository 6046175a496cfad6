"""The schedule that a clock gave to a run. Another run can follow it, and so end with the same weights."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from lm.support.atomic import write_text
from lm.support.errors import InputError
from lm.support.stored import read_versioned

VERSION = 1


@dataclass
class Schedule:
    batches: list[list[float]] = field(default_factory=list)
    """For each, the share of training that was done, and the learning rate."""
    steps: int = 0
    """Of the optimiser."""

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
