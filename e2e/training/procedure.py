"""The fit procedure, for speech models and language models: lock the folder, resume, train and export."""

import logging
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import yaml

from e2e.data.workspace import content_digest, exclusive_lock
from e2e.recipes import flattened
from e2e.training.callbacks import History, LastCheckpoint
from e2e.training.checkpoints import Checkpoints
from e2e.training.config import FitConfig
from e2e.training.folder import RunFolder
from e2e.training.hardware import release_memory
from e2e.training.process_state import training_process
from e2e.training.ranks import on_sigterm
from e2e.training.result import FitResult, read_history
from e2e.training.run_files import guarded_run, is_own_recipe
from e2e.training.schedule import Schedule
from e2e.training.session import LAST_CHECKPOINT, TrainerSession

log = logging.getLogger(__name__)

# Of the Trainer's options, only these affect the weights. The others may change when a run is resumed.
_TRAINER_IDENTITY = (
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
# How the weights are computed may change, and files count by their content, not by their paths.
_NOT_IDENTITY = (
    "int16_products",
    "model.gradient_checkpointing",
    "data.dir",
    "data.text",
    "data.dev",
    "data.cache",
    "data.workers",
    "data.hmm",
    "data.lexicon",
)


def fit(config: FitConfig) -> FitResult:
    """Train the config's model, and write it to one file in the run folder.

    A stopped run of the same settings is resumed, and a finished one is left as it is.

    Raises:
        InputError: An option or the data is wrong, or the folder belongs to another run.
        TrainingStopped: SIGTERM arrived, and a checkpoint was saved.
    """
    with training_process(config.runtime.threads if config.runtime else None):
        return _fit(TrainerSession(config), config.recipe_files)


def _fit(session: TrainerSession, recipe_files: Sequence[Path]) -> FitResult:
    session.model.replayed_schedule = session.replayed_schedule
    settings = _saved_settings(session)
    identity = _identity(settings, session.data.source_files())
    if session.options.trainer.fast_dev_run:
        session.log_runtime("Training")
        session.run(session.trainer.fit, _named_checkpoint(session))
        log.info("The dry run passed. With --trainer.fast_dev_run no model or checkpoint is written.")
        return FitResult(session.folder / session.model.model_filename, "dry run")
    with exclusive_lock(session.folder / ".fit.lock") if session.trainer.is_global_zero else nullcontext():
        keeps_config = is_own_recipe(session.folder, recipe_files)
        settings_yaml = None if keeps_config else yaml.safe_dump(settings, sort_keys=False)
        folder = RunFolder(session.folder, session.model.model_filename, identity, settings_yaml)
        if folder.finished and not session.options.overwrite:
            log.info(f"{folder.model} is already trained with these settings. --overwrite trains it again.")
            return FitResult(folder.model, "already trained", read_history(folder.history))
        checkpoint = folder.checkpoint_to_resume(_named_checkpoint(session), session.options.overwrite)
        with guarded_run(session.folder, folder.model.name, session.options, keeps_config):
            _train(session, folder, checkpoint)
        return FitResult(folder.model, "trained", read_history(folder.history))


def _train(session: TrainerSession, folder: RunFolder, checkpoint: Path | None) -> None:
    session.log_runtime("Training")
    if checkpoint:
        log.info(f"Going on from the checkpoint {checkpoint}.")
    _add_callbacks(session, folder)
    session.run(session.trainer.fit, checkpoint)
    if session.trainer.is_global_zero:
        _export(session, folder)


def _named_checkpoint(session: TrainerSession) -> Path | None:
    name = session.options.ckpt_path
    if name == LAST_CHECKPOINT:
        return Checkpoints(session.folder).require_latest()
    return Path(name) if name else None


def _add_callbacks(session: TrainerSession, folder: RunFolder) -> None:
    trainer = session.trainer
    flags = session.options.trainer
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    callbacks[:0] = [folder, History(folder.history)]
    if flags.enable_checkpointing is False or flags.barebones:
        return
    if "Checkpoint" not in str(flags.callbacks):  # then Lightning has added one, which would repeat ours
        callbacks[:] = [each for each in callbacks if each not in trainer.checkpoint_callbacks]
    last_checkpoint = LastCheckpoint(folder.checkpoints, session.options.checkpoint_seconds)
    callbacks.append(last_checkpoint)
    on_sigterm(trainer, last_checkpoint.request_stop)


def _export(session: TrainerSession, folder: RunFolder) -> None:
    """Write the model with its EMA weights, and the LR schedule if a clock set it."""
    model = session.model
    steps = session.trainer.global_step
    if not steps:
        log.warning("The Trainer's limits allowed no step, so the weights are untrained.")
    # Freeing the optimiser's state makes room for the pretrained weights, which WiSE-FT loads again.
    for optimizer in session.trainer.optimizers:
        optimizer.state.clear()
    release_memory()
    model.ema.swap(model.network)
    model.export(folder.model)
    recorded = model.recorded_schedule.batches
    if 0 < model.batches_done == len(recorded):
        Schedule(recorded, steps).save(folder.schedule)
    elif not session.replayed_schedule:
        folder.schedule.unlink(missing_ok=True)
    folder.write_record(finished=True)
    log.info(f"Wrote {folder.model}.")


def _saved_settings(session: TrainerSession) -> dict[str, Any]:
    """Return the options that config.yaml holds, as plain data."""
    options = yaml.safe_load(session.parser.dump(session.options))
    settings = {name: options[name] for name in ("seed_everything", "trainer", "model", "data")}
    if session.model.int16_products:
        settings["int16_products"] = True
    if session.replayed_schedule:
        settings["schedule"] = session.options.schedule
    return settings


def _identity(settings: dict[str, Any], source_files: list[Path]) -> dict[str, Any]:
    """Return all that affects the weights, by dotted key. fit.json stores it, so the keys are fixed."""
    trainer = {name: settings["trainer"].get(name) for name in _TRAINER_IDENTITY}
    leaves = flattened(settings | {"trainer": trainer})
    identity = {name: value for name, value in leaves if name not in _NOT_IDENTITY}
    identity["data.hmm"] = bool(settings["data"].get("hmm"))
    identity["the data"] = content_digest(source_files)
    return identity
