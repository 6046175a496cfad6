"""LightningCLI for speech models and language models: it resumes by itself, and ends with one file."""

import json
import logging
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

import torch
import yaml
from pytorch_lightning import Trainer
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.utilities.exceptions import SIGTERMException
from pytorch_lightning.utilities.rank_zero import rank_zero_only

from e2e.data.workspace import content_digest, exclusive
from e2e.recipes import flattened
from e2e.training import trainer_flags
from e2e.training.arguments import RecipeParser, with_recipes
from e2e.training.callbacks import History, LastCheckpoint
from e2e.training.checkpoints import Checkpoints, check_checkpoint
from e2e.training.data import PlannedData
from e2e.training.folder import RunFolder
from e2e.training.hardware import has_bfloat16, tune_process
from e2e.training.ranks import leave_process_group, on_sigterm, stop_at_sigterm
from e2e.training.schedule import Schedule
from e2e.training.trainable import Trainable
from lm.support.errors import InputError

log = logging.getLogger(__name__)

# Beside the model's and the data's, these settings shape the weights. All others may change on resuming.
_SHAPING = (
    "max_epochs",
    "max_steps",
    "max_time",
    "accumulate_grad_batches",
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "limit_train_batches",
    "overfit_batches",
    "min_epochs",
    "min_steps",
)
_NOT_SHAPING = ("data.dir", "data.text", "data.dev", "data.cache", "data.workers", "data.hmm", "data.lexicon")
_EXPECTED_WARNINGS = (
    "args parameter is intended",  # the dispatcher has taken its own flags from sys.argv
    "does not have many workers",  # workers would compete with training for the cores
    "dataloader is not resumable",  # TrainingBatches follows the Trainer's own count
    "sync_dist=True",  # figures are summed over the ranks before they are logged
    "callbacks used to create the checkpoint",  # History has no part in evaluation
    "overridden `transfer_batch_to_device`",
    "JsonargparseDeprecationWarning|instantiate_classes",  # Lightning's own calls
    "tensorboardX",
    "not supported by the model summary",
    "LeafSpec",
    "in eval mode at the start",  # frozen and pretrained layers
    "smaller than the logging interval",
)


def run_cli(model: type[Trainable], data: type[PlannedData], argv: Sequence[str], prog: str = "e2e") -> None:
    for library in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(library).setLevel(logging.WARNING)
    tune_process()
    with warnings.catch_warnings():
        for text in _EXPECTED_WARNINGS:
            warnings.filterwarnings("ignore", f"(?s).*({text})")
        try:
            _Cli(
                model,
                data,
                args=with_recipes(argv),
                parser_class=RecipeParser,
                parser_kwargs={"prog": prog},
                trainer_defaults=trainer_flags.DEFAULTS,
                seed_everything_default=0,
                save_config_callback=None,
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            )
        except SIGTERMException:
            if rank_zero_only.rank:  # type: ignore[attr-defined]
                raise SystemExit(0) from None  # Lightning kills the first rank if another fails
            log.warning("Stopped by SIGTERM. The same command goes on from the last checkpoint.")
            raise SystemExit(143) from None
        finally:
            leave_process_group()


class _Cli(LightningCLI):
    model: Trainable
    datamodule: PlannedData

    @property
    def options(self) -> Any:
        return self.config[self.config["subcommand"]]

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--overwrite", action="store_true", help="Replace another run's work in the folder."
        )
        parser.add_argument(
            "--checkpoint_seconds", type=float, default=60.0, help="Time between checkpoints."
        )
        parser.add_argument(
            "--auto_precision",
            type=bool,
            default=False,
            help="Unless trainer.precision is set, use bf16-mixed where the hardware has it.",
        )
        parser.add_argument(
            "--schedule",
            type=str | None,
            help="The schedule.json of a run with a time limit: follow that in place of the clock.",
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        if (named := self.options.ckpt_path) and str(named) != "last":
            check_checkpoint(Path(named))
        trainer = self.options.trainer
        trainer_flags.adapt(trainer)
        self._followed = Schedule.load(Path(self.options.schedule)) if self.options.schedule else None
        if self._followed:
            trainer.max_time, trainer.max_epochs, trainer.max_steps = None, -1, self._followed.steps
        if self.options.auto_precision and trainer.precision is None:
            device = "cuda" if trainer.accelerator != "cpu" and torch.cuda.is_available() else "cpu"
            trainer.precision = "bf16-mixed" if has_bfloat16(device) else "32-true"

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except ValueError as error:
            raise InputError(str(error)) from error

    def instantiate_trainer(self, **arguments: Any) -> Trainer:
        with trainer_flags.naming_flags(self.options.trainer, Exception):
            trainer = super().instantiate_trainer(**arguments)
        trainer_flags.check(trainer)
        stop_at_sigterm(trainer)
        return trainer

    def fit(self, ckpt_path: Any, **arguments: Any) -> None:
        trainer, path = self.trainer, Path(self.trainer.default_root_dir)
        identity, config = self._identity()
        self.model.followed = self._followed
        if self.options.trainer.fast_dev_run:
            start = Checkpoints(path).required() if ckpt_path == "last" else ckpt_path
            self._quietly(trainer.fit, ckpt_path=start, **arguments)
            log.info("The trial ran. With --trainer.fast_dev_run no model or checkpoint is written.")
            return
        with exclusive(path / ".fit.lock") if trainer.is_global_zero else nullcontext():
            folder = RunFolder(path, self.model.product, identity, config)
            if folder.finished and not self.options.overwrite:
                log.info(
                    f"{folder.product} is already trained with these settings. --overwrite trains it again."
                )
                return
            named = folder.checkpoints.required() if ckpt_path == "last" else ckpt_path and Path(ckpt_path)
            if start := folder.starting_point(named, self.options.overwrite):
                log.info(f"Going on from {start}.")
            self._add_callbacks(folder)
            self._quietly(trainer.fit, ckpt_path=start, **arguments)
            if trainer.is_global_zero:
                if not trainer.global_step:
                    log.warning("The Trainer's limits allowed no step, so the weights are as they began.")
                self.model.average.swap(self.model.network)
                self.model.export(folder.product)
                if 0 < self.model.batches_done == len(batches := self.model.recorded.batches):
                    Schedule(batches, trainer.global_step).save(path / "schedule.json")
                elif not self._followed:
                    (path / "schedule.json").unlink(missing_ok=True)
                folder.note(finished=True)
                log.info(f"Wrote {folder.product}.")

    def _add_callbacks(self, folder: RunFolder) -> None:
        trainer, flags = self.trainer, self.options.trainer
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        callbacks[:0] = [folder, History(folder.path / "history.json")]
        if flags.enable_checkpointing is not False and not flags.barebones:
            if not self._has_own_checkpoints():
                callbacks[:] = [each for each in callbacks if each not in trainer.checkpoint_callbacks]
            callbacks.append(last := LastCheckpoint(folder.checkpoints, self.options.checkpoint_seconds))
            on_sigterm(trainer, last.stop_soon)

    def validate(self, **arguments: Any) -> None:
        self._print_lines(self._evaluate(self.trainer.validate, **arguments | {"verbose": False}))

    def test(self, **arguments: Any) -> None:
        self._print_lines(self._evaluate(self.trainer.test, **arguments | {"verbose": False}))

    def predict(self, **arguments: Any) -> None:
        batches = self._evaluate(self.trainer.predict, **arguments | {"return_predictions": True})
        ranks = range(self.trainer.world_size)
        texts = {
            name: text
            for rank in ranks
            for batch in self.trainer.strategy.broadcast(batches, rank)
            for name, text in batch
        }
        rows = self.datamodule.utterances("test")  # type: ignore[attr-defined]
        self._print_lines([{"id": row.id, "text": texts[row.id]} for row in rows if row.id in texts])

    def _evaluate(self, method: Any, ckpt_path: Any, **arguments: Any) -> Any:
        if ckpt_path in (None, "last") and not self.options.model.get("init_from"):
            ckpt_path = Checkpoints(Path(self.trainer.default_root_dir)).required()
        return self._quietly(method, ckpt_path=ckpt_path, **arguments)

    def _quietly(self, method: Any, **arguments: Any) -> Any:
        """Lightning draws its progress on standard output, which is for results. Checkpoints run no code."""
        with redirect_stdout(sys.stderr), trainer_flags.naming_flags(self.options.trainer, ValueError):
            try:
                return method(**arguments | {"weights_only": True})
            except SystemExit as stop:
                if isinstance(stop.__context__, KeyboardInterrupt):
                    raise KeyboardInterrupt from None
                raise

    def _print_lines(self, rows: Sequence[Any]) -> None:
        if self.trainer.is_global_zero:
            for row in rows:
                print(json.dumps(row, ensure_ascii=False))

    def _has_own_checkpoints(self) -> bool:
        """Without any, Lightning adds a ModelCheckpoint, which would repeat ours."""
        return "Checkpoint" in str(self.options.trainer.callbacks)

    def _identity(self) -> tuple[dict[str, Any], str]:
        """The settings that shape the weights, and all settings as YAML."""
        config = yaml.safe_load(self._parser("fit").dump(self.options))
        config = {name: config[name] for name in ("seed_everything", "trainer", "model", "data")}
        config |= {"schedule": self.options.schedule} if self._followed else {}
        shaping = config | {"trainer": {name: config["trainer"].get(name) for name in _SHAPING}}
        identity = {name: value for name, value in flattened(shaping) if name not in _NOT_SHAPING}
        identity["data.hmm"] = bool(config["data"].get("hmm"))  # which one is part of the data
        return identity | {"the data": content_digest(self.datamodule.sources())}, yaml.safe_dump(
            config, sort_keys=False
        )
