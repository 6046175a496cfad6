"""An ONNX file as a function of arrays."""

import threading
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from onnxruntime import OrtValue

from e2e.recognizers.backends.onnx.providers import open_on, state_device
from e2e.runtime import is_out_of_memory

NEXT_PREFIX = "next_"
"""Leads the name of an output that is fed back as an input of the next call."""


class Graph:
    """An ONNX Runtime session that is loaded at its first call, so that an unused graph costs nothing."""

    def __init__(self, path: Path, threads: int, device: str = "cpu") -> None:
        self.path = path
        self.threads = threads
        """Takes effect when the graph is loaded."""
        self.device = device
        self._state_device: Any = state_device(device)
        self._session: Any = None
        self._loading = threading.Lock()

    def __call__(self, *arrays: np.ndarray) -> Any:
        """Run the graph on its inputs in order, and return its one output or a tuple of them."""
        outputs = tuple(self.run(dict(zip(self.inputs, arrays, strict=True))).values())
        return outputs if len(outputs) > 1 else outputs[0]

    def run(self, arrays: Mapping[str, Any], resident: tuple[str, ...] = ()) -> dict[str, Any]:
        """Return the outputs by name. Any of `arrays` that the graph has no input for are ignored.

        On a GPU, the outputs whose names start with one of `resident` stay there. `to_host` fetches one.
        """
        feeds = {name: arrays[name] for name in self.inputs}
        try:
            if resident and self._state_device:
                return self._run_with_io_binding(feeds, resident)
            return dict(zip(self._outputs, self._session.run(None, feeds), strict=True))
        except Exception as error:  # its errors have no common base
            if is_out_of_memory(error):
                raise MemoryError(str(error)) from error
            raise

    def to_device(self, values: np.ndarray) -> Any:
        """Copy an input that many calls will read to the GPU, if the graph runs on one."""
        if self._state_device is None:
            return values
        return OrtValue.ortvalue_from_numpy(np.ascontiguousarray(values), *self._state_device)

    @property
    def inputs(self) -> Mapping[str, list[Any]]:
        """The shape of each input, with a name in place of a size that may vary."""
        self.load()
        return self._inputs

    def load(self) -> None:
        """Open the session unless it is open, or raise InputError."""
        with self._loading:
            if self._session is None:
                session = open_on(self.device, self.path, self.threads)
                self._inputs = {each.name: each.shape for each in session.get_inputs()}
                self._outputs = [each.name for each in session.get_outputs()]
                self._session = session

    def _run_with_io_binding(self, feeds: Mapping[str, Any], resident: tuple[str, ...]) -> dict[str, Any]:
        binding = self._session.io_binding()
        for name, values in feeds.items():
            if isinstance(values, OrtValue):
                binding.bind_ortvalue_input(name, values)
            else:
                binding.bind_cpu_input(name, np.ascontiguousarray(values))
        for name in self._outputs:
            binding.bind_output(name, *(self._state_device if name.startswith(resident) else ("cpu", 0)))
        self._session.run_with_iobinding(binding)
        outputs = zip(self._outputs, binding.get_outputs(), strict=True)
        return {name: values if name.startswith(resident) else values.numpy() for name, values in outputs}


def to_host(values: Any) -> np.ndarray:
    """Return an output as an array, also if it stayed on a GPU."""
    return values.numpy() if isinstance(values, OrtValue) else values


def checksum(path: Path) -> str:
    """Return a file's CRC-32."""
    crc = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            crc = zlib.crc32(block, crc)
    return f"{crc:08x}"
