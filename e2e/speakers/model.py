"""A speaker embedding model: an ONNX graph in the convention of WeSpeaker and 3D-Speaker."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from e2e.runtime import available_threads
from e2e.speakers.filterbank import FILTERS, FRAMES_PER_SECOND
from lm.support.errors import InputError
from lm.support.hub import fetch_only_file, is_hub_name

DEFAULT_MODEL = "Wespeaker/wespeaker-voxceleb-resnet34-LM"
_WESPEAKER_OUTPUT = "embs"
_MIN_EMBEDDING_SIZE = 16
_CONVENTION = (
    f"A speaker model is an ONNX graph from WeSpeaker or 3D-Speaker, which maps filter banks shaped "
    f"[batch, frames, {FILTERS}] to embeddings shaped [batch, size]."
)
_WAYS_ON = (
    "To go on, give --speaker-model FILE.onnx with a model of WeSpeaker or 3D-Speaker, or --turns FILE.rttm "
    "with another tool's turns, or --speakers channels if each speaker has a channel."
)


class SpeakerModel:
    """Maps windows of filter bank features to speaker embeddings, on the CPU.

    Args:
        name: An ONNX file, or a folder or a Hugging Face repository that holds one.
        threads: How many windows are embedded side by side. The default is one for each core.

    Attributes:
        window: The analysis window that the model's makers use for its features.
    """

    def __init__(self, name: str | Path = DEFAULT_MODEL, threads: int | None = None) -> None:
        from lm.support.onnx_session import open_session

        path = _graph_file(name)
        try:
            self._session = open_session(path)
        except InputError as error:
            raise InputError(f"{error} {_CONVENTION}") from error
        self._threads = threads or available_threads()
        self._input_name = self._session.get_inputs()[0].name
        self.window = "hamming" if self._session.get_outputs()[0].name == _WESPEAKER_OUTPUT else "povey"
        self._size = self._embedding_size(name)

    def embed(self, windows: Sequence[np.ndarray]) -> np.ndarray:
        """Return embeddings of unit length, [windows, size], for windows shaped [frames, 80]."""
        # A batch is no faster than its windows one by one, and threads do best with a window each.
        with ThreadPoolExecutor(self._threads) as pool:
            embeddings = np.array(list(pool.map(self._run, windows)), np.float32)
        return unit_length(np.nan_to_num(embeddings.reshape(len(windows), self._size)))

    def _run(self, window: np.ndarray) -> np.ndarray:
        features = window.astype(np.float32)[None]
        return np.asarray(self._session.run(None, {self._input_name: features - features.mean(axis=1)})[0])

    def _embedding_size(self, name: str | Path) -> int:
        """Try the graph on two lengths of input, and raise InputError if it is of another kind."""
        shapes = set()
        for seconds in (1, 2):
            noise = np.random.default_rng(0).normal(size=(seconds * FRAMES_PER_SECOND, FILTERS))
            try:
                shapes.add(self._run(noise).shape)
            except Exception as error:  # ONNX Runtime's errors have no common base
                inputs = ", ".join(f"{each.name} {each.shape}" for each in self._session.get_inputs())
                raise InputError(f"{name}: is no speaker model: it takes {inputs}. {_CONVENTION}") from error
        shape = max(shapes)
        if len(shapes) > 1 or len(shape) != 2 or shape[1] < _MIN_EMBEDDING_SIZE:
            raise InputError(f"{name}: is no speaker model: its output is shaped {[*shape]}. {_CONVENTION}")
        return int(shape[1])


def unit_length(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), np.finfo(np.float32).tiny)


def _graph_file(name: str | Path) -> Path:
    path = Path(name)
    if path.is_file():
        return path
    if path.is_dir():
        if len(graphs := sorted(path.glob("*.onnx"))) != 1:
            raise InputError(f"{name}: holds {len(graphs)} ONNX files. Name the speaker model's own file.")
        return graphs[0]
    if name != DEFAULT_MODEL and (path.suffix == ".onnx" or not is_hub_name(name)):
        raise InputError(f"{name}: no such speaker model. {_WAYS_ON}")
    try:
        return fetch_only_file(str(name), ".onnx")
    except ModuleNotFoundError as error:  # in the small install
        raise InputError(
            f"Downloading a speaker model needs: pip install huggingface-hub\n{_WAYS_ON}"
        ) from error
    except InputError as error:
        raise InputError(f"No speaker model can be had. {error}\n{_WAYS_ON}") from error
