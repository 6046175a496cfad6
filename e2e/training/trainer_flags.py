"""Checks of the Lightning Trainer's flags: each one works, or is refused by name before training."""

import inspect
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning import Trainer, callbacks
from pytorch_lightning.plugins import AsyncCheckpointIO
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from lm.support.errors import InputError

log = logging.getLogger(__name__)

DEFAULTS = {
    "default_root_dir": "run",
    "max_epochs": 30,
    "gradient_clip_val": 5.0,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
    "use_distributed_sampler": False,
}
_MIXED_EQUIVALENTS = {"bf16-true": "bf16-mixed", "16-true": "16-mixed"}
_PRECISION_ADVICE = "Features and losses are float32. Use 32, bf16-mixed or 16-mixed."
# For each flag, a pattern of the values that are refused, and the reason.
_REFUSED_VALUES = {
    "precision": (r"^64|transformer-engine", _PRECISION_ADVICE),
    "strategy": (
        r"(?i)fsdp|deepspeed|model_?parallel|xla|tpu",
        "Muon and the EMA of the weights need unsharded matrices on a CPU or a GPU. Use ddp.",
    ),
    "model_registry": (r".", "Training ends with one file. Upload that."),
    "default_root_dir": (r"^\w\w+://", "The run's folder must be a local or mounted one."),
}
_MINIMUMS = {
    "accumulate_grad_batches": 1,
    "check_val_every_n_epoch": 1,
    "log_every_n_steps": 0,
    "num_nodes": 1,
}
# Other words by which Lightning's error messages refer to a flag.
_SYNONYMS = {"accelerator": ["xla", "gpu"], "max_time": ["timer"], "overfit_batches": ["_batches"]}
_AVERAGING_ADVICE = "Training already keeps an EMA of the weights: see --model.optimization.average."
_REFUSED_CALLBACKS: dict[type, str] = {
    callbacks.BatchSizeFinder: "Set --data.batch_seconds, or --data.batch_tokens for an LM.",
    callbacks.LearningRateFinder: "The learning rate follows --model.optimization.lr and its schedule.",
    callbacks.ModelPruning: "A model file cannot store pruning masks.",
    callbacks.StochasticWeightAveraging: _AVERAGING_ADVICE,
    callbacks.WeightAveraging: _AVERAGING_ADVICE,
}


def normalize_flags(flags: Any) -> None:
    """Refuse unsupported values in the parsed `flags`, and replace others by a supported equivalent."""
    for name, (pattern, reason) in _REFUSED_VALUES.items():
        value = getattr(flags[name], "class_path", flags[name])
        if value is not None and re.search(pattern, str(value)):
            raise InputError(f"--trainer.{name} {value} is not supported. {reason}")
    for name, minimum in _MINIMUMS.items():
        if flags[name] is not None and flags[name] < minimum:
            raise InputError(f"--trainer.{name} must be at least {minimum}, not {flags[name]}.")
    if mixed := _MIXED_EQUIVALENTS.get(flags.precision):
        log.warning(
            f"--trainer.precision {flags.precision} runs as {mixed}: the weights stay in float32, "
            "where small updates are not rounded away."
        )
        flags.precision = mixed
    # The network is built inside each rank. With spawn or fork, this process would not have it to export.
    if isinstance(flags.strategy, str):
        flags.strategy = re.sub(r"^ddp_(spawn|fork|notebook)", "ddp", flags.strategy)
    elif flags.strategy.get("init_args.start_method"):
        flags.strategy.init_args.start_method = "popen"
    flags.use_distributed_sampler = False  # the data modules give each rank its share
    # `History` logs the progress, so Lightning's progress bar and model summary are off by default.
    if flags.enable_progress_bar is None:
        flags.enable_progress_bar = "ProgressBar" in str(flags.callbacks)
    flags.enable_model_summary = bool(flags.enable_model_summary)
    if flags.barebones and flags.log_every_n_steps == DEFAULTS["log_every_n_steps"]:
        flags.log_every_n_steps = 0


def check_trainer(trainer: Trainer) -> None:
    """Refuse the unsupported callbacks, plugins and clusters, which show only in a built Trainer."""
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        for kind, reason in _REFUSED_CALLBACKS.items():
            if isinstance(callback, kind):
                raise InputError(f"--trainer.callbacks {type(callback).__name__} is not supported. {reason}")
    if trainer.precision not in ("32-true", *_MIXED_EQUIVALENTS.values()):
        raise InputError(
            f"--trainer.plugins: precision {trainer.precision} is not supported. {_PRECISION_ADVICE}"
        )
    if isinstance(trainer.strategy.checkpoint_io, AsyncCheckpointIO):
        raise InputError(
            "--trainer.plugins AsyncCheckpointIO is not supported. A checkpoint must be complete before it "
            "replaces the last. To write fewer, raise --checkpoint_seconds."
        )
    is_unmanaged = isinstance(getattr(trainer.strategy, "cluster_environment", None), LightningEnvironment)
    if trainer.num_nodes > 1 and is_unmanaged and "MASTER_ADDR" not in os.environ:
        raise InputError(
            f"--trainer.num_nodes {trainer.num_nodes} would wait for machines that nothing starts. "
            "Use torchrun or SLURM, or set MASTER_ADDR, MASTER_PORT and NODE_RANK on each."
        )


@contextmanager
def errors_naming_flags(flags: Any, kind: type[Exception]) -> Iterator[None]:
    """Turn Lightning's errors into InputErrors that begin with the flags that they mention.

    An error of `kind` that mentions no changed flag is raised as it is.
    """
    try:
        yield
    except InputError:
        raise
    except (MisconfigurationException, kind) as error:
        if named := [f"--trainer.{name}" for name in _changed_flags(flags) if _mentions_flag(error, name)]:
            raise InputError(f"{', '.join(named)}: {error}") from error
        if isinstance(error, MisconfigurationException):
            raise InputError(str(error)) from error
        raise


def _changed_flags(flags: Any) -> list[str]:
    """Return the names of the flags that differ from their defaults."""
    defaults = {name: each.default for name, each in inspect.signature(Trainer).parameters.items()} | DEFAULTS
    return [name for name, default in defaults.items() if flags.get(name, default) != default]


def _mentions_flag(error: Exception, name: str) -> bool:
    return any(word in str(error).lower() for word in (name.removesuffix("s"), *_SYNONYMS.get(name, ())))
