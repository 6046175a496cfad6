"""Lightning callbacks that save checkpoints, record the training curve and log progress."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.utilities.exceptions import SIGTERMException

from e2e.evaluation.progress import format_duration
from e2e.training.checkpoints import Checkpoints
from e2e.training.trainable import TrainingModule
from lm.support.atomic import atomic_path, write_text

log = logging.getLogger(__name__)

_METRICS_INTERVAL_SECONDS = 15  # the least time between two lines with dev metrics
_PROGRESS_INTERVAL_SECONDS = 60  # the least time before a line without them
_PROGRESS_INTERVAL_SHARE = 0.25  # of the time so far, so that a long run logs few such lines
_METRIC_FORMATS = {
    "train_loss": "training loss {:.3g}",
    "dev_loss": "dev loss {:.3g}",
    "dev_perplexity": "dev perplexity {:.4g}",
    "dev_wer": "dev WER {:.1%}",
    "dev_cer": "dev CER {:.1%}",
}


class _UnbufferedCheckpointIO(TorchCheckpointIO):
    """Writes a checkpoint straight to its file. Lightning's own plugin first copies it all in memory."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        try:
            with Path(path).open("wb") as file:
                torch.save(checkpoint, file)
        except RuntimeError as error:
            if isinstance(error.__context__, OSError):  # such as a full disk, which torch's own error hides
                raise error.__context__ from None
            raise


@contextmanager
def _unbuffered_checkpoints(trainer: Trainer) -> Iterator[None]:
    """Use `_UnbufferedCheckpointIO` in this block, unless the user has given a plugin of their own."""
    previous = trainer.strategy.checkpoint_io
    if type(previous) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = _UnbufferedCheckpointIO()
    try:
        yield
    finally:
        trainer.strategy.checkpoint_io = previous


class LastCheckpoint(Checkpoint):
    """Saves last.ckpt after each epoch, every `interval_seconds` and on SIGTERM, and keeps the one before."""

    def __init__(self, files: Checkpoints, interval_seconds: float) -> None:
        self.files = files
        self.interval_seconds = interval_seconds
        self._stop_requested = False
        self._saved_at = time.monotonic()

    def request_stop(self, signal_number: int, frame: Any) -> None:
        """Make all ranks save and stop after the next optimiser step. Any one rank may call this."""
        self._stop_requested = True

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, index: int
    ) -> None:
        # Gradients that are still accumulating are not saved, and an epoch's last step is saved at its end.
        has_stepped = (index + 1) % trainer.accumulate_grad_batches == 0
        ends_epoch = index + 1 == trainer.num_training_batches or trainer.global_step == trainer.max_steps
        is_due = self._stop_requested or time.monotonic() - self._saved_at >= self.interval_seconds
        if has_stepped and not ends_epoch and trainer.strategy.reduce_boolean_decision(is_due, all=False):
            self._save(trainer)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        if trainer.is_global_zero:
            with atomic_path(self.files.last) as temporary, _unbuffered_checkpoints(trainer):
                trainer.save_checkpoint(temporary, weights_only=False)
                if self.files.last.exists():
                    self.files.last.replace(self.files.previous)
        else:
            # Every rank must make this call, though only rank 0 writes.
            trainer.save_checkpoint(self.files.last, weights_only=False)
        self._saved_at = time.monotonic()
        if trainer.strategy.reduce_boolean_decision(self._stop_requested, all=False):
            raise SIGTERMException


class History(Callback):
    """Writes the metrics of each validation to history.json, and logs the progress of training.

    Checkpoints store this callback's state under the name of the class.
    """

    VERSION = 1

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows: list[dict[str, float]] = []
        self._restart_clock()

    def _restart_clock(self) -> None:
        self._started_at = self._logged_at = self._metrics_logged_at = time.monotonic()

    @property
    def seconds(self) -> float:
        """The time spent training, including that before the run was resumed."""
        return round(time.monotonic() - self._started_at, 1)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.global_step:  # setting up, such as training an HMM, says nothing about the time left
            self._restart_clock()

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.sanity_checking or not isinstance(module, TrainingModule):
            return
        loss_sum, batches = module.take_totals("train_loss", "train_batches")
        metrics = {"train_loss": loss_sum / max(batches, 1)}
        metrics |= {
            name: float(value) for name, value in trainer.callback_metrics.items() if name.startswith("dev_")
        }
        metrics.pop("dev_utterances", None)
        position = {"epoch": trainer.current_epoch + 1, "step": trainer.global_step, "seconds": self.seconds}
        self.rows.append(position | metrics)
        is_last = (
            trainer.should_stop
            or trainer.global_step == trainer.max_steps
            or trainer.current_epoch + 1 == trainer.max_epochs
        )
        if is_last or time.monotonic() - self._metrics_logged_at >= _METRICS_INTERVAL_SECONDS:
            self._log_progress(trainer, 1.0 if is_last else module.progress, metrics)
            self._metrics_logged_at = self._logged_at
        self._write(trainer)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *batch: Any) -> None:
        interval = max(_PROGRESS_INTERVAL_SECONDS, _PROGRESS_INTERVAL_SHARE * self.seconds)
        if time.monotonic() - self._logged_at >= interval:
            self._log_progress(trainer, module.progress, {})

    def _log_progress(self, trainer: Trainer, progress: float, metrics: dict[str, float]) -> None:
        self._logged_at = time.monotonic()
        line = f"{progress:4.0%} after {format_duration(self.seconds)}, epoch {trainer.current_epoch + 1}"
        if 0 < progress < 1:
            line += f", {format_duration(self.seconds * (1 - progress) / progress)} left"
        shown = [_METRIC_FORMATS[name].format(metrics[name]) for name in metrics if name in _METRIC_FORMATS]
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
        self.rows = state["rows"]
        self._started_at = time.monotonic() - state["seconds"]
