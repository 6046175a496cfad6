"""Checkpoints by time and by epoch, and the training curve."""

import json
import logging
import time
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.utilities.exceptions import SIGTERMException

from e2e.evaluation.progress import duration
from e2e.training.checkpoints import Checkpoints
from e2e.training.trainable import Trainable
from lm.support.atomic import replacing, write_text

log = logging.getLogger(__name__)

_FEWEST_SECONDS, _MOST_SECONDS = 15, 60  # between two lines about progress
_SHOWN = {
    "train_loss": "loss {:.3g}",
    "dev_loss": "dev loss {:.3g}",
    "dev_perplexity": "dev perplexity {:.4g}",
    "dev_wer": "dev WER {:.1%}",
    "dev_cer": "CER {:.1%}",
}


class LastCheckpoint(Checkpoint):
    """Renews the checkpoint after each epoch, every `seconds` and on SIGTERM, and keeps the one before."""

    def __init__(self, files: Checkpoints, seconds: float) -> None:
        self.files, self.seconds = files, seconds
        self._stopping = False
        self._saved = time.monotonic()

    def request_stop(self, *signal: Any) -> None:
        """Whichever rank this is called on, all save and stop once the optimiser has stepped."""
        self._stopping = True

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, index: int
    ) -> None:
        # Gradients that are still accumulating are not saved, and an epoch's last step is saved at its end.
        stepped = (index + 1) % trainer.accumulate_grad_batches == 0
        last = index + 1 == trainer.num_training_batches or trainer.global_step == trainer.max_steps
        due = self._stopping or time.monotonic() - self._saved >= self.seconds
        if stepped and not last and trainer.strategy.reduce_boolean_decision(due, all=False):
            self._save(trainer)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        if trainer.is_global_zero:
            with replacing(self.files.last) as temporary:
                trainer.save_checkpoint(temporary, weights_only=False)
                if self.files.last.exists():
                    self.files.last.replace(self.files.previous)
        else:
            trainer.save_checkpoint(self.files.last, weights_only=False)  # takes part, and writes nothing
        self._saved = time.monotonic()
        if trainer.strategy.reduce_boolean_decision(self._stopping, all=False):
            raise SIGTERMException


class History(Callback):
    """Keeps each validation's figures in a file for the report, and tells how training is getting on."""

    VERSION = 1

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows: list[dict[str, float]] = []
        self._started = self._told = self._scored = time.monotonic()

    @property
    def seconds(self) -> float:
        return round(time.monotonic() - self._started, 1)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.global_step:  # the time that a teacher took says nothing about what is left
            self._started = self._told = self._scored = time.monotonic()

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.sanity_checking or not isinstance(module, Trainable):
            return
        total, batches = module.take_totals("train_loss", "train_batches")
        figures = {"train_loss": total / max(batches, 1)}
        figures |= {
            name: float(value) for name, value in trainer.callback_metrics.items() if name.startswith("dev_")
        }
        figures.pop("dev_utterances", None)
        place = {"epoch": trainer.current_epoch + 1, "step": trainer.global_step, "seconds": self.seconds}
        self.rows.append(place | figures)
        is_last = (
            trainer.should_stop
            or trainer.global_step == trainer.max_steps
            or trainer.current_epoch + 1 == trainer.max_epochs
        )
        if is_last or time.monotonic() - self._scored >= _FEWEST_SECONDS:
            self._tell(trainer, 1.0 if is_last else module.progress, figures)
            self._scored = self._told
        self._write(trainer)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *batch: Any) -> None:
        if time.monotonic() - self._told >= max(_MOST_SECONDS, self.seconds / 4):
            self._tell(trainer, module.progress, {})

    def _tell(self, trainer: Trainer, done: float, figures: dict[str, float]) -> None:
        self._told = time.monotonic()
        line = f"{done:4.0%} after {duration(self.seconds)}, epoch {trainer.current_epoch + 1}"
        if 0 < done < 1:
            line += f", {duration(self.seconds * (1 - done) / done)} left"
        shown = [_SHOWN[name].format(value) for name, value in figures.items() if name in _SHOWN]
        if trainer.is_global_zero:
            log.info(f"{line}: {', '.join(shown)}" if shown else line)

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._write(trainer)

    def _write(self, trainer: Trainer) -> None:
        if trainer.is_global_zero:
            write_text(self.path, json.dumps({"version": self.VERSION} | self.state_dict(), indent=1) + "\n")

    def state_dict(self) -> dict[str, Any]:
        return {"seconds": self.seconds, "rows": self.rows}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.rows, self._started = state["rows"], time.monotonic() - state["seconds"]
