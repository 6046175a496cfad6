"""A user's own classes, which the tests name by class path."""

import atexit
import os
import signal
from pathlib import Path

import torch
from pytorch_lightning import Callback

from e2e.models import Encoder


class PlainEncoder(Encoder):
    def __init__(self, input_size: int, size: int = 8):
        super().__init__()
        self.output_size, self.linear = size, torch.nn.Linear(input_size, size)

    def forward(self, features, lengths):
        return self.linear(features).tanh(), lengths


class Crash(Callback):
    """Fails, or sends itself a signal, before the step after `step`."""

    def __init__(self, step: int, signal_name: str = "", rank: int = 0):
        self.step, self.signal_name, self.rank = step, signal_name, rank

    def on_train_batch_start(self, trainer, module, batch, index):
        if (trainer.global_step, trainer.global_rank) == (self.step, self.rank):
            if not self.signal_name:
                raise MemoryError("as planned")
            os.kill(os.getpid(), getattr(signal, self.signal_name))


class Poison(Callback):
    def __init__(self, first: int, last: int):
        self.steps = range(first, last + 1)

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.global_step in self.steps:
            batch.samples[0] = torch.nan


class SaveGradient(Callback):
    def __init__(self, path: str):
        self.path = path

    def on_before_optimizer_step(self, trainer, module, optimizer):
        if trainer.global_step == 0 and trainer.is_global_zero:
            torch.save([weight.grad for weight in module.parameters()], self.path)


class SaveBatches(Callback):
    def __init__(self, path: str):
        self.path = Path(path)

    def on_train_batch_start(self, trainer, module, batch, index):
        with self.path.open("a") as file:
            print(*batch.ids, file=file)


class SaveThreadsAtExit(Callback):
    """The names of the first rank's threads, as Linux lists them."""

    def __init__(self, path: str):
        self.path = Path(path)

    def setup(self, trainer, module, stage):
        if trainer.is_global_zero:
            atexit.register(_save_threads, self.path)


def _save_threads(path):
    path.write_text("".join(name.read_text() for name in Path("/proc/self/task").glob("*/comm")))


def option(name, **arguments):
    """The flags that add one of these callbacks."""
    values = [f"--trainer.callbacks.{key}={value}" for key, value in arguments.items()]
    return [f"--trainer.callbacks+={__name__}.{name}", *values]
