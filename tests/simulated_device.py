"""A second torch device for tests, which holds real values on the CPU and refuses what CUDA and MPS refuse.

The device is called ``sim``. It refuses operations on tensors of two devices, ``.numpy()`` and float64. It
counts the copies back to the host, can run out of memory, and autocasts the matrix products. It says nothing
about a real GPU's kernels or speed.

Installing it changes torch for the whole process, so tests use it through one shared subprocess::

    device = second_device()
    words = device.run(transcribe_all, model_path)  # a function at the top level of a test module
    result = device.command("transcribe", model_path, "clip.wav")  # has status, out and err

In that subprocess, the device ``auto`` is the second device. With ``E2E_TEST_DEVICE=auto``, which
``make test-gpu`` sets, the same tests use this machine's real GPU, or skip if it has none.
"""

import io
import multiprocessing
import os
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from e2e import runtime
from e2e.cli.main import main

NAME = "sim"
_PACKAGES = tuple(str(Path(__file__).parents[1] / name) + os.sep for name in ("e2e", "lm"))
aten = torch.ops.aten


class SecondDevice:
    """A subprocess in which the device ``auto`` is not the CPU. `name` is that device's, such as ``cuda``."""

    def __init__(self, name):
        self.name = name
        self.is_simulated = name == NAME
        self._process = ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn"), install if self.is_simulated else None
        )

    def run(self, function, *args, **kwargs):
        """Return ``function(*args, **kwargs)`` from the subprocess. All of them must be picklable."""
        return self._process.submit(function, *args, **kwargs).result()

    def command(self, *arguments):
        """Run an ``e2e`` command there. The result has `status`, `out`, `err` and the `copies` back."""
        return self.run(run_command, *arguments)


@cache
def second_device():
    """Return the second device that all tests of this process share."""
    wanted = os.environ.get("E2E_TEST_DEVICE", NAME)
    name = runtime.Runtime(wanted).resolved().device
    if name == "cpu":
        pytest.skip("needs a GPU: torch finds neither CUDA nor MPS on this machine")
    return SecondDevice(name)


def run_command(*arguments):
    """Run an ``e2e`` command in this process, as `SecondDevice.command` describes."""
    with (
        counting_copies() as copies,
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
    ):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code or 0
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue(), copies=copies)


@dataclass
class Copies:
    """The copies from the simulated device to the host. Each would make a GPU finish its work first."""

    count: int = 0
    bytes: int = 0
    places: Counter = field(default_factory=Counter)
    """The number of copies by the file and line that made them."""


_counters = []
_tensor_limits = []


@contextmanager
def counting_copies():
    """Count the copies back inside this block, in the subprocess. A real GPU's are not counted."""
    _counters.append(Copies())
    try:
        yield _counters[-1]
    finally:
        _counters.pop()


@contextmanager
def largest_tensor(size_bytes):
    """Make the simulated device run out of memory for any larger tensor, inside this block."""
    _tensor_limits.append(size_bytes)
    try:
        yield
    finally:
        _tensor_limits.pop()


def _count_copy(tensor):
    frame = sys._getframe()
    while frame.f_back and not frame.f_code.co_filename.startswith(_PACKAGES):
        frame = frame.f_back
    for copies in _counters:
        copies.count += 1
        copies.bytes += tensor.numel() * tensor.element_size()
        copies.places[f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}"] += 1


def _is_in_grad_scaler():
    """torch's GradScaler inverts its scale in float64, unless the device's name is that of MPS."""
    return any(frame.f_code.co_name == "unscale_" for frame, _ in traceback.walk_stack(sys._getframe()))


class SimulatedTensor(Tensor):
    """A tensor that claims to be on the simulated device, and keeps its values in the CPU tensor `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        if host.dtype == torch.float64 and not _is_in_grad_scaler():
            raise TypeError(f"The device {NAME} has no float64, as MPS has none.")
        if _tensor_limits and host.untyped_storage().nbytes() > _tensor_limits[-1]:
            raise torch.OutOfMemoryError(f"{NAME} out of memory.")
        tensor = Tensor._make_wrapper_subclass(
            cls,
            host.shape,
            strides=host.stride(),
            storage_offset=host.storage_offset(),
            dtype=host.dtype,
            device=torch.device(NAME, 0),
        )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _dispatch(operator, args, kwargs or {})

    def __repr__(self):
        return f"SimulatedTensor({self.host})"

    def __reduce_ex__(self, protocol):
        return self.host.detach().clone().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        return nn.Parameter(copy, self.requires_grad) if isinstance(self, nn.Parameter) else copy

    def tolist(self):
        _count_copy(self)
        return self.host.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {NAME}:0 device type tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=self.device)


_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_READING_ONE_VALUE = (aten._local_scalar_dense, aten.item, aten.is_nonzero, aten.equal)


def _dispatch(operator, args, kwargs):
    """Run an operator on the host values of its arguments, and return its result on the right device."""
    packet = operator.overloadpacket
    if packet is aten._has_compatible_shallow_copy_type:
        return False
    if packet is not aten.copy_:
        # A GPU's tensor may be indexed by the CPU's, but not the other way round.
        may_index = packet in _INDEXING and not args[0].is_cpu
        _check_one_device(operator, (args[0], args[2:]) if may_index else (args, kwargs))
    given = {}
    targets = []

    def on_host(value):
        if isinstance(value, torch.device):
            targets.append(value.type)
            return torch.device("cpu")
        host = value.host if isinstance(value, SimulatedTensor) else value
        given[id(host)] = value
        return host

    def on_device(result):
        if operator._schema.is_mutable and id(result) in given:
            changed = given[id(result)]
            if changed.shape == result.shape:
                return changed
            return return_and_correct_aliasing(operator, args, kwargs, SimulatedTensor(result))
        # A view of an ordinary tensor is an ordinary tensor, even in inference mode.
        if operator.is_view and not args[0].is_inference():
            with torch.inference_mode(False):
                return SimulatedTensor(result)
        return SimulatedTensor(result)

    host_args, host_kwargs = tree_map(on_host, (args, kwargs))
    results = operator(*host_args, **host_kwargs)
    if "cpu" in targets:
        _count_copy(results)
        return results.clone()
    if packet in _READING_ONE_VALUE or (packet is aten.copy_ and args[0].is_cpu):
        _count_copy(args[0])
    return tree_map_only(Tensor, on_device, results)


def _check_one_device(operator, arguments):
    """Refuse a CPU tensor beside one on the device, unless it is a single number."""
    if any(isinstance(each, Tensor) and each.is_cpu and each.dim() for each in tree_leaves(arguments)):
        raise RuntimeError(
            f"Expected all tensors to be on the same device, but {operator} found {NAME}:0 and cpu."
        )


_FACTORIES = (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.scalar_tensor.default),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step, aten.linspace.default),
    *(aten.eye.default, aten.eye.m, aten.full.default, aten.zeros.default, aten.ones.default),
    *(aten.rand.default, aten.randn.default),
)
# Off the CPU, torch would look for fused kernels of these.
_RECURRENT = (aten.lstm.input, aten.lstm_cell.default)
# The part of CUDA's autocast rules that the networks meet.
_AUTOCAST_TO_HALF = (
    *(aten.linear.default, aten.matmul.default, aten.mm.default, aten.bmm.default, aten.baddbmm.default),
    *(aten.conv1d.default, aten.conv2d.default, aten.scaled_dot_product_attention.default, *_RECURRENT),
)
_AUTOCAST_TO_FLOAT32 = (
    *(aten.layer_norm.default, aten.group_norm.default, aten.softmax.int, aten.log_softmax.int),
    *(aten.exp.default, aten.log.default),
)
_libraries = []  # torch forgets a library's kernels when it is freed


def install():
    """Add the simulated device to this process, and make it the device ``auto``. This cannot be undone."""
    from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

    backend = _DummyBackendModule()
    backend.get_amp_supported_dtype = lambda: [torch.bfloat16, torch.float16]
    backend.get_rng_state = lambda *device: torch.get_rng_state()
    backend.set_rng_state = lambda state, *device: torch.set_rng_state(state)
    backend.device = lambda device: torch.device("cpu")
    _setup_privateuseone_for_python_backend(NAME, backend)
    _register_kernels()
    torch.tensor = partial(_made_on_host, torch.tensor)
    torch.as_tensor = partial(_made_on_host, torch.as_tensor)
    nn.Module._apply = _apply_in_place
    runtime.best_device = lambda: NAME
    _register_lightning_accelerator()


def _register_kernels():
    kernels = torch.library.Library("aten", "IMPL")
    fallbacks = torch.library.Library("_", "IMPL")
    _libraries.extend([kernels, fallbacks])
    for operator in _FACTORIES:
        kernels.impl(operator, partial(_run_factory, operator), "PrivateUse1")
    kernels.impl("_copy_from", _copy_from, "PrivateUse1")
    for operator in _RECURRENT:
        kernels.impl(operator, partial(_run_on_host, operator), "AutogradPrivateUse1")
    fallbacks.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for operator in (*_AUTOCAST_TO_HALF, *_AUTOCAST_TO_FLOAT32):
        kernels.impl(operator, partial(_run_autocast, operator), "AutocastPrivateUse1")


def _run_factory(operator, *args, **kwargs):
    return SimulatedTensor(operator(*args, **kwargs | {"device": "cpu", "pin_memory": False}))


def _copy_from(source, target, non_blocking=False):
    getattr(target, "host", target).copy_(getattr(source, "host", source))
    return target


class _Transfer(torch.autograd.Function):
    """Moves a tensor to the other device, and its gradient back, without counting a copy."""

    @staticmethod
    def forward(context, tensor):
        return SimulatedTensor(tensor.detach()) if tensor.is_cpu else tensor.host.detach()

    @staticmethod
    def backward(context, gradient):
        return _Transfer.apply(gradient)


def _run_on_host(operator, *args):
    _check_one_device(operator, args)
    return tree_map_only(Tensor, _Transfer.apply, operator(*tree_map_only(Tensor, _Transfer.apply, args)))


def _run_autocast(operator, *args, **kwargs):
    dtype = torch.get_autocast_dtype(NAME) if operator in _AUTOCAST_TO_HALF else torch.float32
    with torch.autocast(NAME, enabled=False):
        args, kwargs = tree_map_only(
            Tensor, lambda each: each.to(dtype) if each.is_floating_point() else each, (args, kwargs)
        )
        return operator(*args, **kwargs)


def _made_on_host(make, data, *args, device=None, **kwargs):
    tensor = make(data, *args, **kwargs)
    return tensor if device is None else tensor.to(device)


def _apply_in_place(module, convert, recurse=True):
    """Move a module as ``weight.data = moved`` does on a real device, keeping its parameter objects."""
    for child in module.children():
        child._apply(convert)
    for weight in module.parameters(recurse=False):
        with torch.no_grad():
            moved = convert(weight)
        if (moved.device, moved.dtype) != (weight.device, weight.dtype):
            moved = nn.Parameter(moved.detach(), weight.requires_grad)
            weight.__class__, moved.__class__ = moved.__class__, weight.__class__
            weight.__dict__, moved.__dict__ = moved.__dict__, weight.__dict__
            torch._C._swap_tensor_impl(weight, moved)
    for name, buffer in module.named_buffers(recurse=False):
        module._buffers[name] = convert(buffer)
    return module


def _register_lightning_accelerator():
    from pytorch_lightning.accelerators import AcceleratorRegistry, CPUAccelerator
    from pytorch_lightning.plugins import MixedPrecision
    from pytorch_lightning.strategies import SingleDeviceStrategy
    from pytorch_lightning.trainer.connectors.accelerator_connector import _AcceleratorConnector as Connector

    class SimulatedAccelerator(CPUAccelerator):
        def setup_device(self, device):
            pass

    choose_strategy = Connector._choose_strategy
    init_precision = Connector._check_and_init_precision

    def strategy_on_device(connector):
        if connector._accelerator_flag == NAME:
            return SingleDeviceStrategy(torch.device(NAME, 0))
        return choose_strategy(connector)

    def precision_on_device(connector):
        if connector._accelerator_flag == NAME and "mixed" in connector._precision_flag:
            return MixedPrecision(connector._precision_flag, NAME)  # Lightning would take it for CUDA
        return init_precision(connector)

    AcceleratorRegistry.register(NAME, SimulatedAccelerator)
    Connector._choose_auto_accelerator = staticmethod(lambda: NAME)
    Connector._choose_strategy = strategy_on_device
    Connector._check_and_init_precision = precision_on_device
