"""Where and how networks run: one value that training, tuning and recognition share."""

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from lm.support.errors import InputError

if TYPE_CHECKING:
    import torch

AUTO = "auto"
PRECISIONS = (AUTO, "float32", "bfloat16", "float16")


@dataclass(frozen=True)
class Runtime:
    """The device, numeric precision, number of threads and batch size to run a network with.

    Only `resolved` and `torch_device` import torch, so exports and the classic baselines can use it too.

    Args:
        device: ``cpu``, ``cuda``, ``cuda:N`` or ``mps``. ``auto`` takes CUDA, then MPS, then the CPU.
        precision: One of `PRECISIONS`. ``auto`` leaves the choice to whatever runs the network.
        threads: CPU threads. None leaves each library its own default.
        batch_size: The most utterances that are decoded together.
    """

    device: str = "cpu"
    precision: str = AUTO
    threads: int | None = None
    batch_size: int = 16

    def resolved(self) -> "Runtime":
        """Return this runtime with the ``auto`` device replaced by the best one on this machine."""
        return replace(self, device=_best_device()) if self.device == AUTO else self

    def torch_device(self) -> "torch.device":
        """Return the device, or raise InputError if this machine does not have it."""
        import torch

        name = self.resolved().device
        try:
            return torch.empty(0, device=name).device
        except (RuntimeError, AssertionError) as error:
            cause = str(error).splitlines()[0]
            raise InputError(f"--device {name}: cannot be used here ({cause})") from error

    @property
    def allows_cpu(self) -> bool:
        """Whether a recogniser that only runs on the CPU can honour this runtime."""
        return self.device in ("cpu", AUTO)


def available_threads() -> int:
    """Return OMP_NUM_THREADS if it is set, as torch does, or else the cores that this process may use."""
    if (given := os.environ.get("OMP_NUM_THREADS", "")).isdecimal() and int(given):
        return int(given)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _best_device() -> str:
    import torch

    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"
