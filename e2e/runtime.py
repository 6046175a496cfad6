"""Where and how networks run: one value that training, tuning and recognition share."""

import os
import platform
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from lm.support.errors import InputError

if TYPE_CHECKING:
    import torch

AUTO = "auto"
PRECISIONS = (AUTO, "float32", "bfloat16", "float16", "int8")


@dataclass(frozen=True)
class Runtime:
    """The device, numeric precision, number of threads and batch size to run a network with.

    Only the methods that look at the machine import torch, so exports and the classic baselines use it too.

    Args:
        device: ``cpu``, ``cuda``, ``cuda:N`` or ``mps``. ``auto`` takes CUDA, then MPS, then the CPU.
        precision: One of `PRECISIONS`. ``auto`` takes the fastest one that keeps the network's accuracy.
        threads: CPU threads. None leaves each library its own default.
        batch_size: The most utterances that are decoded together.
    """

    device: str = AUTO
    precision: str = AUTO
    threads: int | None = None
    batch_size: int = 16

    @property
    def device_type(self) -> str:
        """The device without its index, such as ``cuda`` for ``cuda:1``."""
        return self.device.partition(":")[0]

    @property
    def allows_cpu(self) -> bool:
        """Whether a recogniser that only runs on the CPU can honour this runtime."""
        return self.device in ("cpu", AUTO)

    def with_precision(self, precision: str) -> "Runtime":
        return replace(self, precision=precision)

    def resolved(self) -> "Runtime":
        """Return this runtime with the ``auto`` device replaced by the best one on this machine."""
        return replace(self, device=best_device()) if self.device == AUTO else self

    def checked(self) -> "Runtime":
        """Return the `resolved` runtime, or raise InputError if its device or its precision is not here."""
        runtime = self.resolved()
        runtime.torch_device()
        if self.precision not in PRECISIONS:
            raise InputError(f"--precision is one of {', '.join(PRECISIONS)}, not {self.precision}.")
        if self.precision != AUTO and self.precision not in (
            supported := supported_precisions(runtime.device)
        ):
            raise InputError(
                f"--precision {self.precision}: {runtime.describe_device()} lacks it. Leave the flag out, "
                f"or use --precision {' or '.join(supported)}."
            )
        return runtime

    def torch_device(self) -> "torch.device":
        """Return the device, or raise InputError if this machine does not have it."""
        import torch

        name = self.resolved().device
        try:
            return torch.empty(0, device=name).device
        except (RuntimeError, AssertionError, ImportError) as error:
            raise InputError(
                f"--device {name}: cannot be used here, because {_why_absent(name, error)}. "
                f"Use --device {best_device()}, or leave the flag out."
            ) from error

    def describe_device(self) -> str:
        """Return the resolved device for a message, such as ``cuda (NVIDIA H100)`` or ``the CPU``."""
        import torch

        if self.device_type == "cuda":
            return f"{self.device} ({torch.cuda.get_device_name(self.device)})"
        return "the CPU" if self.device_type == "cpu" else self.device

    def describe(self) -> str:
        """Return the decided device and precision for a message, such as ``on the CPU in bfloat16``."""
        return f"on {self.describe_device()} in {self.precision}"

    def free_memory(self) -> int | None:
        """Return the bytes that torch can still take on the resolved GPU, or None for any other device."""
        import torch

        if self.device_type == "cuda":
            cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
            return torch.cuda.mem_get_info(self.device)[0] + cached
        if self.device_type == "mps":
            return max(0, torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory())
        return None

    def out_of_memory(self, what: str) -> InputError:
        """Return the error for something that does not fit the device even in the smallest batch."""
        advice = "Use a smaller model"
        if self.device_type != "cpu":
            half = "--precision float16, or " if self.precision == "float32" else ""
            advice = f"Use {half}--device cpu"
        return InputError(f"There is not enough memory for {what} {self.describe()}. {advice}.")


def best_device() -> str:
    """Return ``cuda`` if this machine has it, or else ``mps``, or else ``cpu``."""
    import torch

    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


def has_native_bfloat16(device: str) -> bool:
    """Whether the device multiplies bfloat16 in hardware. Emulated, it is much slower than float32."""
    import torch

    if device.startswith("cuda"):
        return torch.cuda.get_device_capability(device)[0] >= 8
    return device == "cpu" and torch.cpu._is_avx512_bf16_supported()


def supported_precisions(device: str) -> tuple[str, ...]:
    """Return the precisions that a user may ask for on a device. A CPU may emulate bfloat16, slowly."""
    if device == "cpu":
        is_x86 = platform.machine().lower() in ("x86_64", "amd64")
        return ("float32", "bfloat16", "int8") if is_x86 else ("float32", "bfloat16")
    if device.startswith("cuda") and not has_native_bfloat16(device):
        return ("float32", "float16")
    return ("float32", "float16", "bfloat16")


def is_out_of_memory(error: BaseException) -> bool:
    """Whether torch or ONNX Runtime ran out of memory. Only CUDA has an exception class for that."""
    signs = ("out of memory", "can't allocate memory", "failed to allocate memory", "alloc_failed")
    return isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in signs)


def available_threads() -> int:
    """Return OMP_NUM_THREADS if it is set, as torch does, or else the cores that this process may use."""
    if (given := os.environ.get("OMP_NUM_THREADS", "")).isdecimal() and int(given):
        return int(given)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _why_absent(name: str, error: Exception) -> str:
    import torch

    kind = name.partition(":")[0]
    if kind == "cuda" and not torch.backends.cuda.is_built():
        return "this torch is built without CUDA"
    if kind == "cuda" and not torch.cuda.is_available():
        return "no NVIDIA GPU with a working driver was found"
    if kind == "cuda" and name[5:].isdecimal() and int(name[5:]) >= torch.cuda.device_count():
        return f"the last GPU is cuda:{torch.cuda.device_count() - 1}"
    if kind == "mps" and not torch.backends.mps.is_available():
        return "MPS needs a Mac with Apple silicon"
    if str(error).startswith("Expected one of"):
        return "the devices are cpu, cuda, cuda:N and mps"
    return f"torch says: {str(error).splitlines()[0].rstrip('.')}"
