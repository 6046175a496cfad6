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
"""Leads the name of an output that is the next call's input."""

onnxruntime.disable_telemetry_events()


class Graph:
    """It is loaded at its first call, so that a graph which the search has no use for costs nothing."""

    def __init__(self, path: Path, threads: int) -> None:
        self.path = path
        self.threads = threads
        """Takes effect when the graph is loaded."""
        self._session: Any = None
        self._loading = threading.Lock()

    def __call__(self, *arrays: np.ndarray) -> Any:
        """With the inputs in order. Like a function, it returns one array or a tuple."""
        outputs = tuple(self.run(dict(zip(self.inputs, arrays, strict=True))).values())
        return outputs if len(outputs) > 1 else outputs[0]

    def run(self, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The outputs by name. Of the `arrays` it takes those that it needs."""
        feeds = {name: arrays[name] for name in self.inputs}
        return dict(zip(self._outputs, self._session.run(None, feeds), strict=True))

    @property
    def inputs(self) -> Mapping[str, list[Any]]:
        """Each one's shape, with a name where a size may vary."""
        with self._loading:
            if self._session is None:
                self._load()
        return self._inputs

    def _load(self) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = self.threads, 4
        options.enable_mem_pattern = False  # it would plan anew for each length of clip
        # Each graph has threads of its own, which would spin on while another graph or the search runs.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        try:
            session = onnxruntime.InferenceSession(self.path, options, ["CPUExecutionProvider"])
        except Exception as error:  # its errors have no common base
            raise InputError(f"{self.path}: ONNX Runtime cannot load it ({error}).") from error
        self._inputs = {each.name: each.shape for each in session.get_inputs()}
        self._outputs, self._session = [each.name for each in session.get_outputs()], session


def checksum(path: Path) -> str:
    crc = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            crc = zlib.crc32(block, crc)
    return f"{crc:08x}"
