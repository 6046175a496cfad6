"""How the ranks of a distributed run handle SIGTERM, and leave their process group."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch import distributed


def on_sigterm(trainer: Trainer, handler: Callable[[int, Any], None]) -> None:
    """Replace Lightning's SIGTERM handler, whose broadcast clashes with the other ranks' collectives."""
    trainer._signal_connector._sigterm_notifier_fn = handler  # type: ignore[method-assign,assignment]


def stop_at_sigterm(trainer: Trainer) -> None:
    """Make SIGTERM stop all ranks at once, which suits work that has no checkpoint to save."""

    def stop(signal_number: int, frame: Any) -> None:
        if trainer.strategy.launcher:
            trainer.strategy.launcher.kill(signal_number)
        raise SIGTERMException

    on_sigterm(trainer, stop)


@contextmanager
def own_process_group() -> Iterator[None]:
    """Destroy a process group that is created inside this block. Lightning does so only for NCCL.

    A thread of gloo frees the tensors of a collective after the caller has gone on, and takes the GIL for
    that. If Python has begun to shut down by then, it ends the thread, and C++ aborts the process.
    """
    had_group = _has_process_group()
    try:
        yield
    finally:
        if _has_process_group() and not had_group:
            distributed.destroy_process_group()
            gc.collect()  # the threads end with the last reference to the group, which DDP holds in a cycle


def _has_process_group() -> bool:
    return distributed.is_available() and distributed.is_initialized()
