"""`TrainerSession`: the Lightning objects that a config describes, ready to train or to evaluate."""

import sys
from collections.abc import Callable
from contextlib import nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from pytorch_lightning import Trainer, seed_everything
from pytorch_lightning.utilities.exceptions import SIGTERMException

from e2e.console import is_showing_progress
from e2e.runtime import AUTO, Runtime, is_out_of_memory
from e2e.training import trainer_flags
from e2e.training.checkpoints import check_checkpoint
from e2e.training.config import FitConfig
from e2e.training.data import BucketedDataModule
from e2e.training.device_flags import (
    LIGHTNING_PRECISIONS,
    automatic_precision,
    log_runtime,
    runtime_of,
    training_device,
    uses_int16_products,
)
from e2e.training.ranks import stop_at_sigterm
from e2e.training.schedule import Schedule
from e2e.training.stopping import TrainingStopped
from e2e.training.trainable import TrainingModule
from lm.support.errors import InputError

LAST_CHECKPOINT = "last"
"""As ``ckpt_path``, the newest usable checkpoint in the run folder."""


class TrainerSession:
    """The parsed options, the model, the data module and the Trainer. Build it inside `training_process`."""

    def __init__(self, config: FitConfig) -> None:
        self.parser = config.parser
        self.options = options = config.parse()
        if options.ckpt_path and str(options.ckpt_path) != LAST_CHECKPOINT:
            check_checkpoint(Path(options.ckpt_path))
        self.replayed_schedule = Schedule.load(Path(options.schedule)) if options.schedule else None
        asked = (
            config.runtime.precision if config.runtime and options.precision == AUTO else options.precision
        )
        if options.trainer.precision == LIGHTNING_PRECISIONS.get(asked, asked):
            Runtime(training_device(options.trainer), asked).checked()
        options.int16_products = uses_int16_products(options)
        self._complete_trainer_flags(options.trainer)
        if options.seed_everything is not False:
            seed = None if options.seed_everything is True else options.seed_everything
            options.seed_everything = seed_everything(seed, workers=True)
        try:
            instances = self.parser.instantiate_classes(options)
        except ValueError as error:
            raise InputError(str(error)) from error
        self.model: TrainingModule = instances.model
        self.model.int16_products = options.int16_products
        self.data: BucketedDataModule = instances.data
        with trainer_flags.errors_naming_flags(options.trainer, Exception):
            self.trainer = Trainer(**vars(instances.trainer))
        trainer_flags.check_trainer(self.trainer)
        stop_at_sigterm(self.trainer)

    @property
    def folder(self) -> Path:
        return Path(self.trainer.default_root_dir)

    def _complete_trainer_flags(self, flags: Namespace) -> None:
        if not is_showing_progress():
            flags.enable_progress_bar = None
            flags.enable_model_summary = None
        trainer_flags.normalize_flags(flags)
        if self.replayed_schedule:
            flags.max_time = None
            flags.max_epochs = -1
            flags.max_steps = self.replayed_schedule.steps
        if flags.precision is None and "Precision" not in str(flags.plugins):
            flags.precision = automatic_precision(self.options)

    def log_runtime(self, activity: str) -> None:
        log_runtime(activity, self.trainer, self.model.int16_products)

    def run(self, method: Callable[..., Any], checkpoint: str | Path | None, **arguments: Any) -> Any:
        """Call one of the Trainer's loops, such as ``trainer.fit``, and turn its exits into exceptions."""
        flags = self.options.trainer
        # Lightning's displays draw on standard output, which is for results.
        may_draw = (
            flags.enable_progress_bar or flags.enable_model_summary or flags.profiler or flags.callbacks
        )
        with (
            redirect_stdout(sys.stderr) if may_draw and is_showing_progress() else nullcontext(),
            trainer_flags.errors_naming_flags(flags, ValueError),
        ):
            try:
                # With weights_only, loading a checkpoint runs no code from it.
                return method(
                    self.model, datamodule=self.data, ckpt_path=checkpoint, weights_only=True, **arguments
                )
            except SIGTERMException:
                raise TrainingStopped(self.trainer.global_rank) from None
            except SystemExit as stop:
                if isinstance(stop.__context__, KeyboardInterrupt):
                    raise KeyboardInterrupt from None
                raise InputError(f"A callback or plugin stopped training with exit({stop.code!r}).") from stop
            except RuntimeError as error:
                if not is_out_of_memory(error):
                    raise
                raise self._out_of_memory() from error

    def _out_of_memory(self) -> InputError:
        """Return the error for a run that does not fit its device, with the flags that would help."""
        runtime = runtime_of(self.trainer)
        model = self.model
        if not model.batches_started:
            what = "the model"
            advice = "a smaller model"
        elif model.splits_batches:
            what = "training, even in the smallest batches,"
            advice = model.memory_advice
            if self.options.model.get("init_from") and self.options.model.adaptation.way != "lora":
                advice = f"--model.adaptation.way lora, {advice}"
        else:
            what = "a batch"
            advice = f"half the {model.batch_flag} and twice the --trainer.accumulate_grad_batches"
        if runtime.device_type != "cpu":
            advice += ", or --device cpu"
        return InputError(f"There is not enough memory for {what} {runtime.describe()}. Use {advice}.")
