"""Putting a network on a device and running it there in a precision, without rounding its own weights."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from typing import Generic, TypeVar

import torch
from torch import nn

from e2e.recognizers.backends.torch.cpu_kernels import CpuKernels, has_onednn
from e2e.recognizers.backends.torch.overrides import FunctionOverrides
from e2e.runtime import AUTO, Runtime, has_native_bfloat16, is_out_of_memory

Module = TypeVar("Module", bound=nn.Module)

_MIN_LARGE_WEIGHTS = 20_000_000
_HALF_PRECISIONS = ("bfloat16", "float16")


def choose_precision(network: nn.Module, runtime: Runtime) -> Runtime:
    """Return the runtime with its device and its precision decided for this network.

    ``auto`` is the fastest precision that keeps the accuracy. That is float32 for a small network. A large
    one takes float16 on a GPU, and bfloat16 on a CPU that has it in hardware. On other x86 CPUs it takes
    int8 if the network declares ``keeps_accuracy_in_int8``, and otherwise float32.
    """
    runtime = runtime.checked()
    if runtime.precision != AUTO:
        return runtime
    precision = "float32"
    if is_large(network):
        if runtime.device_type in ("cuda", "mps"):
            precision = "float16"
        elif runtime.device_type == "cpu" and has_native_bfloat16("cpu"):
            precision = "bfloat16"
        elif runtime.device_type == "cpu" and has_onednn() and _keeps_accuracy_in_int8(network):
            precision = "int8"
    return runtime.with_precision(precision)


class Placement(Generic[Module]):
    """A network that is ready for inference under one runtime. Call it inside `running`.

    In float32 the network itself moves to the device. In half precision a GPU gets a copy, and the original
    stays where it is. A CPU runs the original through `CpuKernels`.
    """

    def __init__(self, original: Module, runtime: Runtime) -> None:
        self.runtime = choose_precision(original, runtime)
        self.device = self.runtime.torch_device()
        self.may_approximate = runtime.precision != "float32" and is_large(original)
        """Whether the encoder may take its shortcuts. Asking for float32 by name gives the exact output."""
        precision = self.runtime.precision
        is_cpu = self.device.type == "cpu"
        self._kernels = None
        if is_cpu and has_onednn() and (precision != "float32" or is_large(original)):
            self._kernels = CpuKernels(precision)
        self._autocast_dtype = getattr(torch, precision) if precision in _HALF_PRECISIONS else None
        if precision == "int8" and has_native_bfloat16("cpu"):  # for the layers that are not quantised
            self._autocast_dtype = torch.bfloat16
        self._original = original
        try:
            with torch.inference_mode(False), torch.no_grad():
                if is_cpu or self._autocast_dtype is None:
                    self.network = original.to(self.device)
                else:
                    self.network = copy_to(original, self.device, self._autocast_dtype)
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            original.to("cpu")
            raise self.runtime.out_of_memory("the model") from error
        self._state = self._original_state()

    @property
    def is_plain(self) -> bool:
        """Whether the network runs just as it is, on the CPU in float32."""
        return self.device.type == "cpu" and not (
            self._kernels or self._autocast_dtype or self.runtime.threads
        )

    @property
    def activation_dtype(self) -> torch.dtype:
        """The type in which the encoder's output is kept for a decoder."""
        return self._autocast_dtype or torch.float32

    def is_current(self) -> bool:
        """Whether the original network has neither moved nor, if it was copied, changed since."""
        return self._state == self._original_state()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Run the network inside this block in inference mode, with the runtime's precision and threads."""
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode())
            if self.runtime.threads not in (None, threads := torch.get_num_threads()):
                stack.callback(torch.set_num_threads, threads)
                torch.set_num_threads(self.runtime.threads or threads)
            if self._autocast_dtype:
                stack.enter_context(torch.autocast(self.device.type, self._autocast_dtype))
            if self._kernels:
                stack.enter_context(FunctionOverrides(self._kernels.rules))
            yield

    def _original_state(self) -> object:
        if self.network is self._original:
            return next(self._original.parameters()).device
        return [weight._version for weight in self._original.parameters()]


def copy_to(network: Module, device: torch.device, dtype: torch.dtype = torch.float32) -> Module:
    """Return a copy on the device, with its matrices in `dtype` and its other weights in float32."""
    copies: dict[int, torch.Tensor] = {}
    for weight in network.parameters():
        moved = weight.detach().to(device, dtype if weight.dim() > 1 else torch.float32)
        copies[id(weight)] = nn.Parameter(moved, requires_grad=False)
    for buffer in network.buffers():
        copies[id(buffer)] = buffer.to(device)
    # Moving it again changes nothing, but lets an LSTM gather its weights into one block.
    return deepcopy(network, copies).to(device)


def is_large(network: nn.Module) -> bool:
    """Whether the network spends most of its time on matrix products."""
    return sum(weight.numel() for weight in network.parameters()) >= _MIN_LARGE_WEIGHTS


def _keeps_accuracy_in_int8(network: nn.Module) -> bool:
    return any(getattr(module, "keeps_accuracy_in_int8", False) for module in network.children())
