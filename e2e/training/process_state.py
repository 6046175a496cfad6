"""The process-wide state that Lightning changes, and that a library call has to put back."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning_fabric.utilities.seed import _collect_rng_states, _set_rng_states

from e2e.console import is_showing_progress
from e2e.training.hardware import KERNEL_CACHE_VARIABLE, tune_process
from e2e.training.ranks import own_process_group

log = logging.getLogger(__name__)

_LIGHTNING_LOGGERS = ("pytorch_lightning", "lightning_fabric")
_ENVIRONMENT_VARIABLES = (
    KERNEL_CACHE_VARIABLE,
    "PL_GLOBAL_SEED",
    "PL_SEED_WORKERS",
    "CUBLAS_WORKSPACE_CONFIG",
    "MASTER_ADDR",
    "MASTER_PORT",
    "NODE_RANK",
    "LOCAL_RANK",
    "WORLD_SIZE",
)
_EXPECTED_WARNINGS = (
    "args parameter is intended",  # the dispatcher has taken its own flags from sys.argv
    "does not have many workers",  # workers would compete with training for the cores
    "dataloader is not resumable",  # TrainingBatches follows the Trainer's own count
    "sync_dist=True",  # metrics are summed over the ranks before they are logged
    "callbacks used to create the checkpoint",  # History has no part in evaluation
    "overridden `transfer_batch_to_device`",
    "JsonargparseDeprecationWarning|instantiate_classes",  # Lightning's own calls
    "tensorboardX",
    "not supported by the model summary",
    "LeafSpec",
    "in eval mode at the start",  # frozen and pretrained layers
    "smaller than the logging interval",
)


@contextmanager
def training_process(threads: int | None = None) -> Iterator[None]:
    """Set the process up for training, and afterwards restore what can be restored.

    Only the allocator's thresholds stay as `tune_process` sets them, since glibc cannot report the old ones.
    """
    with (
        quiet_lightning(),
        _restoring_environment(),
        _restoring_torch(),
        _restoring_sigint(),
        own_process_group(),
    ):
        tune_process()
        if threads and threads > 0:
            torch.set_num_threads(threads)
        yield


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and expected warnings. Print other warnings only while progress is shown."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _LIGHTNING_LOGGERS)}
    with warnings.catch_warnings():
        for text in _EXPECTED_WARNINGS:
            warnings.filterwarnings("ignore", f"(?s).*({text})")
        if not is_showing_progress():
            warnings.showwarning = _log_warning
        try:
            for logger in levels:
                logger.setLevel(logging.WARNING if is_showing_progress() else logging.CRITICAL)
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)


def _log_warning(message: Warning | str, *origin: Any, **named_origin: Any) -> None:
    log.warning(message)


@contextmanager
def _restoring_environment() -> Iterator[None]:
    before = {name: os.environ.get(name) for name in _ENVIRONMENT_VARIABLES}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _restoring_torch() -> Iterator[None]:
    """Restore torch's threads and determinism flags, and the random states of torch, NumPy and Python."""
    threads = torch.get_num_threads()
    deterministic = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    benchmark = torch.backends.cudnn.benchmark
    # Lightning's own `isolate_rng` does not restore these after an exception.
    random_states = _collect_rng_states(include_cuda=torch.cuda.is_initialized())
    try:
        yield
    finally:
        _set_rng_states(random_states)
        torch.backends.cudnn.benchmark = benchmark
        if deterministic or torch.are_deterministic_algorithms_enabled():  # the call imports torch's compiler
            torch.use_deterministic_algorithms(deterministic, warn_only=warn_only)
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)


@contextmanager
def _restoring_sigint() -> Iterator[None]:
    """Restore Ctrl-C, which Lightning leaves ignored if it is pressed before the first step."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
