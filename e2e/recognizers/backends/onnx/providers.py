"""ONNX Runtime's execution providers, under the names that ``--device`` gives the same hardware in torch."""

import re
from pathlib import Path

import onnxruntime

from lm.support.errors import InputError
from lm.support.onnx_session import CPU_PROVIDER, Provider, open_session

_DEVICE = re.compile(r"cpu|mps|cuda(:\d+)?", re.ASCII)
# In the order in which ``auto`` tries them.
_ACCELERATORS: dict[str, Provider] = {
    # By default, cuDNN would time all its algorithms for each new length of clip, and products would be TF32.
    "cuda": ("CUDAExecutionProvider", {"cudnn_conv_algo_search": "HEURISTIC", "use_tf32": "0"}),
    # Core ML's older format computes in float16.
    "mps": ("CoreMLExecutionProvider", {"ModelFormat": "MLProgram"}),
}
_HOW_TO_GET = {
    "cuda": "which comes with the package onnxruntime-gpu in place of onnxruntime",
    "mps": "which needs a Mac",
}


def installed_accelerators() -> list[str]:
    """Return the devices beside the CPU that this ONNX Runtime has a provider for, the fastest first."""
    installed = onnxruntime.get_available_providers()
    return [device for device, (name, _) in _ACCELERATORS.items() if name in installed]


def open_on(device: str, path: Path, threads: int) -> onnxruntime.InferenceSession:
    """Load a graph on a device, or raise InputError with the cause. The CPU runs what the device cannot."""
    if not _DEVICE.fullmatch(device):
        raise InputError("the devices are cpu, cuda, cuda:N and mps")
    if device == "cpu":
        return open_session(path, threads)
    kind, _, index = device.partition(":")
    name, options = _ACCELERATORS[kind]
    if kind not in installed_accelerators():
        raise InputError(f"this ONNX Runtime lacks the {name}, {_HOW_TO_GET[kind]}")
    if index:
        options = {**options, "device_id": index}
    session = open_session(path, threads, [(name, options), CPU_PROVIDER])
    if name not in session.get_providers():  # it goes on without a provider whose libraries do not load
        raise InputError(f"the {name} did not start: its driver or its libraries may be missing")
    return session


def state_device(device: str) -> tuple[str, int] | None:
    """Return the type and the index of a device that has its own memory, for IO binding, or else None."""
    kind, _, index = device.partition(":")
    return (kind, int(index or 0)) if kind == "cuda" and _DEVICE.fullmatch(device) else None
