"""`FitResult`: what a training run gives back."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Literal

from e2e.training.callbacks import History
from lm.support.versioned_json import read_versioned


@dataclass(frozen=True)
class HistoryRow:
    """The metrics at one validation. Error rates are fractions, from greedy search with the EMA weights.

    A speech model has no perplexity, and a language model has no dev loss or error rates.
    """

    epoch: int
    step: int
    seconds: float
    train_loss: float
    dev_loss: float | None = None
    dev_wer: float | None = None
    dev_cer: float | None = None
    dev_perplexity: float | None = None


@dataclass(frozen=True)
class FitResult:
    """The trained model's path and its training curve. The dev metrics are those of the last validation.

    Attributes:
        model: The model file, for `e2e.load`.
        status: ``already trained`` if the folder held the finished model of the same settings.
            ``dry run`` with ``trainer.fast_dev_run``, which writes no model.
        history: A row for each validation, including those before the run was resumed.
    """

    model: Path
    status: Literal["trained", "already trained", "dry run"]
    history: tuple[HistoryRow, ...] = ()

    @property
    def folder(self) -> Path:
        """The run folder, which also holds config.yaml and the checkpoints."""
        return self.model.parent

    @property
    def dev_wer(self) -> float | None:
        return self.history[-1].dev_wer if self.history else None

    @property
    def dev_cer(self) -> float | None:
        return self.history[-1].dev_cer if self.history else None

    @property
    def dev_loss(self) -> float | None:
        return self.history[-1].dev_loss if self.history else None

    @property
    def dev_perplexity(self) -> float | None:
        return self.history[-1].dev_perplexity if self.history else None


def read_history(path: Path) -> tuple[HistoryRow, ...]:
    """Return the rows of a history.json, or none if the file has been deleted."""
    if not path.exists():
        return ()
    names = {field.name for field in fields(HistoryRow)}
    rows = read_versioned(path, History.VERSION)["rows"]
    return tuple(HistoryRow(**{name: row[name] for name in names & row.keys()}) for row in rows)
