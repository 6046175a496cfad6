"""An ONNX file as a function of arrays."""

import threading
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from lm.support.errors import InputError

NEXT_PREFIX = "next_"
"""Leads the name of an output that is fed back as an input of the next call."""
LOG_FATAL_ONLY = 4  # ONNX Runtime's highest severity level

onnxruntime.disable_telemetry_events()


class Graph:
    """An ONNX Runtime session that is loaded at its first call, so that an unused graph costs nothing."""

    def __init__(self, path: Path, threads: int) -> None:
        self.path = path
        self.threads = threads
        """Takes effect when the graph is loaded."""
        self._session: Any = None
        self._loading = threading.Lock()

    def __call__(self, *arrays: np.ndarray) -> Any:
        """Run the graph on its inputs in order, and return its one output or a tuple of them."""
        outputs = tuple(self.run(dict(zip(self.inputs, arrays, strict=True))).values())
        return outputs if len(outputs) > 1 else outputs[0]

    def run(self, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the outputs by name. Any of `arrays` that the graph has no input for are ignored."""
        feeds = {name: arrays[name] for name in self.inputs}
        return dict(zip(self._outputs, self._session.run(None, feeds), strict=True))

    @property
    def inputs(self) -> Mapping[str, list[Any]]:
        """The shape of each input, with a name in place of a size that may vary."""
        with self._loading:
            if self._session is None:
                self._load()
        return self._inputs

    def _load(self) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = self.threads
        options.log_severity_level = LOG_FATAL_ONLY
        options.enable_mem_pattern = False  # it would plan anew for each length of clip
        # Each graph has threads of its own, which would spin on while another graph or the search runs.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        try:
            session = onnxruntime.InferenceSession(self.path, options, ["CPUExecutionProvider"])
        except Exception as error:  # its errors have no common base
            raise InputError(f"{self.path}: ONNX Runtime cannot load it ({error}).") from error
        self._inputs = {each.name: each.shape for each in session.get_inputs()}
        self._outputs = [each.name for each in session.get_outputs()]
        self._session = session


def checksum(path: Path) -> str:
    """Return a file's CRC-32."""
    crc = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            crc = zlib.crc32(block, crc)
    return f"{crc:08x}"
