"""The LightningCLI behind ``e2e fit``, ``validate``, ``test``, ``predict`` and ``lm fit``."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from e2e.training import trainer_flags
from e2e.training.arguments import DEFAULT_SEED, RecipeParser, add_procedure_arguments, inline_recipes
from e2e.training.checkpoints import Checkpoints, check_checkpoint
from e2e.training.config import FitConfig
from e2e.training.data import BucketedDataModule
from e2e.training.procedure import fit
from e2e.training.process_state import quiet_lightning, training_process
from e2e.training.session import LAST_CHECKPOINT, TrainerSession
from e2e.training.stopping import exit_on_sigterm
from e2e.training.trainable import TrainingModule


def run_cli(
    model: type[TrainingModule], data: type[BucketedDataModule], argv: Sequence[str], prog: str = "e2e"
) -> None:
    """Run the subcommand that `argv` begins with."""
    arguments, recipe_files = inline_recipes(argv)
    with exit_on_sigterm(), quiet_lightning():
        TrainingCli(
            recipe_files,
            model,
            data,
            args=arguments,
            parser_class=RecipeParser,
            parser_kwargs={"prog": prog},
            trainer_defaults=trainer_flags.DEFAULTS,
            seed_everything_default=DEFAULT_SEED,
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )


@dataclass(frozen=True, kw_only=True)
class _CommandLineConfig(FitConfig):
    """A config that LightningCLI has parsed already."""

    command_parser: LightningArgumentParser
    options: Namespace

    @property
    def parser(self) -> LightningArgumentParser:
        return self.command_parser

    def parse(self) -> Namespace:
        return self._placed(self.options.clone())


class TrainingCli(LightningCLI):
    """A LightningCLI that turns its command line into a `FitConfig`, and runs the subcommand on that."""

    model_class: type[TrainingModule]
    datamodule_class: type[BucketedDataModule]

    def __init__(self, recipe_files: Sequence[Path], *args: Any, **kwargs: Any) -> None:
        self._recipe_files = tuple(recipe_files)
        self._first_argument = kwargs["args"][:1]
        super().__init__(*args, **kwargs)

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Return only the subcommand that is called, since each one's parser takes long to build."""
        every = super().subcommands()
        return {name: every[name] for name in self._first_argument if name in every} or every

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--overwrite",
            action="store_true",
            help="Replace another run's model and checkpoints, and edited files.",
        )
        add_procedure_arguments(parser)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        checkpoint = self.config[self.config.subcommand].ckpt_path
        if checkpoint and str(checkpoint) != LAST_CHECKPOINT:
            check_checkpoint(Path(checkpoint))  # LightningCLI opens it next

    def instantiate_classes(self) -> None:
        """Leave the model, the data and the Trainer to `TrainerSession`, which Python callers use too."""

    def _run_subcommand(self, subcommand: str) -> None:
        config = _CommandLineConfig(
            model_class=self.model_class,
            data_class=self.datamodule_class,
            recipe_files=self._recipe_files,
            command_parser=self._parser(subcommand),
            options=self.config[subcommand],
        )
        if subcommand == "fit":
            fit(config)
        else:
            with training_process():
                _print_evaluation(TrainerSession(config), subcommand)


def _print_evaluation(session: TrainerSession, subcommand: str) -> None:
    """Print the metrics of ``validate`` or ``test``, or the transcripts of ``predict``, as JSON Lines."""
    checkpoint = session.options.ckpt_path
    if checkpoint in (None, LAST_CHECKPOINT) and not session.options.model.get("init_from"):
        checkpoint = Checkpoints(session.folder).require_latest()
    session.log_runtime("Evaluating")
    if subcommand == "predict":
        rows = _predict(session, checkpoint)
    else:
        rows = session.run(getattr(session.trainer, subcommand), checkpoint, verbose=False)
    if session.trainer.is_global_zero:
        for row in rows:
            print(json.dumps(row, ensure_ascii=False))


def _predict(session: TrainerSession, checkpoint: str | Path | None) -> list[dict[str, str]]:
    """Return the transcripts of all ranks, in the order of the test manifest."""
    trainer = session.trainer
    batches = session.run(trainer.predict, checkpoint, return_predictions=True)
    texts: dict[str, str] = {}
    for rank in range(trainer.world_size):
        for batch in trainer.strategy.broadcast(batches, rank):
            texts.update(batch)
    utterances = session.data.utterances("test")  # type: ignore[attr-defined]
    return [{"id": each.id, "text": texts[each.id]} for each in utterances if each.id in texts]
