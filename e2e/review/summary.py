"""How far a project has come: the minutes checked, each model's error rate, and whether it can train."""

import json
import math
import shlex
import sqlite3
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

from e2e.project.store import Project
from e2e.text.equivalence import match_reference
from e2e.text.normalizer import Normalizer, is_spaceless

ENOUGH_SECONDS = 15 * 60
"""With this much checked speech, adapting usually gives a gain that dev and test can show."""
_MIN_SECONDS = 60
_NORMALIZER = Normalizer()


@dataclass(frozen=True)
class DraftErrorRate:
    """A model's errors on the checked segments of the random share. `unit` is ``word`` or ``character``."""

    model: str
    errors: int
    length: int
    unit: str

    def __str__(self) -> str:
        return (
            f"{self.model} gets {self.errors / self.length:.0%} of the {self.unit}s wrong "
            f"({self.errors:,} of {self.length:,} in the random sample)."
        )


@dataclass(frozen=True)
class Summary:
    """The seconds of speech by their status, and the advice that follows from them."""

    checked_seconds: float
    unchecked_seconds: float
    recordings_left: int
    error_rates: list[DraftErrorRate]
    training_command: str

    @property
    def can_train(self) -> bool:
        is_finished = not (self.unchecked_seconds or self.recordings_left)
        return self.checked_seconds >= (_MIN_SECONDS if is_finished else ENOUGH_SECONDS)

    @property
    def share_of_enough(self) -> float:
        return 1.0 if self.can_train else self.checked_seconds / ENOUGH_SECONDS

    @property
    def progress(self) -> str:
        total = self.checked_seconds + self.unchecked_seconds
        return f"{self.checked_seconds / 60:,.1f} of {total / 60:,.1f} minutes are checked."

    @property
    def advice(self) -> str:
        if self.can_train:
            return f"That is enough to train on: {self.training_command}"
        minutes = math.ceil((ENOUGH_SECONDS - self.checked_seconds) / 60)
        if self.checked_seconds + self.unchecked_seconds < ENOUGH_SECONDS and not self.recordings_left:
            return f"Training needs about {ENOUGH_SECONDS // 60} checked minutes, so add recordings."
        return f"Check about {minutes} more minute{'s' if minutes > 1 else ''} to have enough to train on."

    def __str__(self) -> str:
        return "\n".join([self.progress, *map(str, self.error_rates), self.advice])


def summarize(project: Project) -> Summary:
    with project.reading() as connection:
        seconds = dict(
            connection.execute("SELECT status, sum(end - start) FROM segments GROUP BY status").fetchall()
        )
        (recordings_left,) = connection.execute(
            "SELECT count(*) FROM recordings WHERE NOT is_drafted"
        ).fetchone()
        names = dict(connection.execute("SELECT id, name FROM models ORDER BY id").fetchall())
        error_rates = _error_rates(connection, names)
    start = next(iter(names.values()), "openai/whisper-base")
    command = shlex.join(["e2e", "run", str(project.folder), "--from", start, "--out", "adapted"])
    return Summary(
        seconds.get("checked", 0.0), seconds.get("unchecked", 0.0), recordings_left, error_rates, command
    )


def _error_rates(connection: sqlite3.Connection, names: dict[int, str]) -> list[DraftErrorRate]:
    query = """SELECT text, drafts, language FROM segments JOIN recordings ON recording = recordings.id
               WHERE status = 'checked' AND split IN ('dev', 'test')"""
    rows = connection.execute(query).fetchall()
    by_character = is_spaceless(" ".join(row["text"] for row in rows[:200]))
    counts = defaultdict(list)
    for text, drafts, language in rows:
        for model, draft in json.loads(drafts).items():
            counts[int(model)].append(_count_errors(text, draft, language, by_character))
    unit = "character" if by_character else "word"
    return [
        DraftErrorRate(name, sum(errors for errors, _ in counts[id_]), length, unit)
        for id_, name in names.items()
        if (length := sum(length for _, length in counts[id_]))
    ]


@lru_cache(maxsize=1 << 16)
def _count_errors(text: str, draft: str, language: str | None, by_character: bool) -> tuple[int, int]:
    """Return a draft's errors and the length of its correction, as ``e2e score`` counts them."""
    from e2e.evaluation.scoring.rates import CER, WER

    metric = CER if by_character else WER
    reference = [_NORMALIZER(text)]
    errors = metric.errors(reference, [match_reference(draft, text, _NORMALIZER, language)])
    return int(errors[0]), int(metric.lengths(reference)[0])
