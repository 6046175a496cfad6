"""How the processes of a run stop and part."""

import gc
from collections.abc import Callable
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch import distributed


def on_sigterm(trainer: Trainer, handler: Callable[[int, Any], None]) -> None:
    """Replace Lightning's handler, whose broadcast meets whichever collective the other ranks are in."""
    trainer._signal_connector._sigterm_notifier_fn = handler  # type: ignore[method-assign,assignment]


def stop_at_sigterm(trainer: Trainer) -> None:
    """For work that has nothing to save."""

    def stop(number: int, frame: Any) -> None:
        if trainer.strategy.launcher:
            trainer.strategy.launcher.kill(number)
        raise SIGTERMException

    on_sigterm(trainer, stop)


def leave_process_group() -> None:
    """End the group's threads while Python still runs. Lightning does so for NCCL alone.

    A thread of gloo frees the tensors of a collective after the caller has gone on, and takes the GIL for
    that. If Python has begun to shut down by then, it ends the thread, and C++ aborts the process.
    """
    if distributed.is_available() and distributed.is_initialized():
        distributed.destroy_process_group()
        gc.collect()  # the threads end with the last reference to the group, which DDP holds in a cycle
