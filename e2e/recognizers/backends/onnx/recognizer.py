"""The folder that `e2e export` wrote, as a recogniser that runs on ONNX Runtime."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from e2e.decoding.base import decoding_for
from e2e.decoding.encoding import HeadOutputs
from e2e.recognizers.backends.onnx.graphs import NEXT_PREFIX, Graph, checksum
from e2e.recognizers.backends.onnx.heads import OnnxHead
from e2e.recognizers.neural import NeuralRecognizer
from e2e.recognizers.serialization import ModelAssets
from e2e.runtime import AUTO, available_threads
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from lm.support.errors import InputError

ENCODER_GRAPH = "encoder.onnx"
STREAM_GRAPH = "stream.onnx"
STREAM_CACHE_PREFIX = "past"
"""Leads the names of the streaming cache among the inputs of `STREAM_GRAPH`."""


class OnnxRecognizer(NeuralRecognizer):
    """An exported recogniser.

    Its config lists the ``files`` with their checksums. For each of its ``heads`` it has the ``kind``, the
    ``vocabulary``, the ``graphs``, and as ``facts`` the metadata that the search needs.
    """

    kind = "exported"

    def __init__(
        self, config: dict[str, Any], arrays: dict[str, np.ndarray], sample_rate: int, normalizer: Normalizer
    ) -> None:
        self._config = config
        self._arrays = arrays
        self._graphs = {name: self._open_graph(name, crc) for name, crc in config["files"].items()}
        vocabularies = {head["kind"]: head["vocabulary"] for head in config["heads"]}
        assets = ModelAssets.unpack(config | {"vocabularies": vocabularies}, arrays)
        heads = [
            decoding_for(self._head(head), assets.vocabularies[head["kind"]], config["frame_seconds"])
            for head in config["heads"]
        ]
        super().__init__(heads, sample_rate, config["frame_seconds"], normalizer, assets.origin)
        self.internal_lm = assets.internal_lm
        self.streams = STREAM_GRAPH in self._graphs
        self.longest_seconds = config["longest_seconds"] or math.inf

    @property
    def threads(self) -> int:
        return self.settings.runtime.threads or available_threads()

    def describe_runtime(self) -> str:
        return f"on the CPU in {'int8' if self._config['int8'] else 'float32'}, with ONNX Runtime"

    def resolve(self, settings: SearchSettings) -> SearchSettings:
        runtime = settings.runtime
        if not runtime.allows_cpu:
            raise InputError(
                f"--device {runtime.device}: an exported model runs on the CPU. Use the original."
            )
        if runtime.precision not in (AUTO, "int8" if self._config["int8"] else "float32"):
            raise InputError(
                f"--precision {runtime.precision}: an export runs in the precision that it was written in. "
                "Leave the flag out."
            )
        return super().resolve(settings)

    def run_encoder(self, clips: Sequence[np.ndarray], chunk: int = 0) -> list[HeadOutputs]:
        if (longest := max(map(len, clips))) > self.longest_seconds * self.sample_rate + 0.5:
            raise InputError(
                f"This model takes {self.longest_seconds:g} s at a time, and a clip has "
                f"{longest / self.sample_rate:.1f} s. Use transcribe, which cuts it."
            )
        self._share_threads()
        return [self._run_in_chunks(clip, chunk) if chunk else self._run_whole(clip) for clip in clips]

    def run_encoder_chunk(
        self, samples: np.ndarray, cache: Sequence[Any]
    ) -> tuple[HeadOutputs, Sequence[Any]]:
        self._share_threads()
        graph = self._graphs[STREAM_GRAPH]
        shapes = {name: shape for name, shape in graph.inputs.items() if name.startswith(STREAM_CACHE_PREFIX)}
        cache = cache or [np.zeros(shape, np.float32) for shape in shapes.values()]
        outputs = graph.run({"samples": samples[None], **dict(zip(shapes, cache, strict=True))})
        next_cache = [outputs[NEXT_PREFIX + name] for name in shapes]
        return {name: outputs[name][0] for name in self.heads}, next_cache

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return {name: value for name, value in self._config.items() if name != "folder"}, self._arrays

    @classmethod
    def from_state(
        cls, config: dict[str, Any], arrays: dict[str, np.ndarray], sample_rate: int, normalizer: Normalizer
    ) -> Self:
        return cls(config, arrays, sample_rate, normalizer)

    def save(self, path: str | Path) -> None:
        raise InputError("An exported model is not one file. Copy its folder.")

    def _share_threads(self) -> None:
        """Tell the graphs that are not loaded yet how many threads the settings give them."""
        for graph in self._graphs.values():
            graph.threads = self.threads

    def _run_whole(self, clip: np.ndarray) -> HeadOutputs:
        outputs = self._graphs[ENCODER_GRAPH].run({"samples": clip[None]})
        return {name: outputs[name][0] for name in self.heads}

    def _run_in_chunks(self, clip: np.ndarray, chunk: int) -> HeadOutputs:
        size = chunk * round(self.frame_seconds * self.sample_rate)
        cache: Sequence[Any] = ()
        chunks = []
        for start in range(0, len(clip), size):
            outputs, cache = self.run_encoder_chunk(clip[start : start + size], cache)
            chunks.append(outputs)
        chunks = chunks or [self._run_whole(clip)]
        return {name: np.concatenate([outputs[name] for outputs in chunks]) for name in self.heads}

    def _open_graph(self, name: str, crc: str) -> Graph:
        path = Path(self._config["folder"], Path(name).name)
        if not path.is_file():
            raise InputError(f"needs {name} beside it. Copy the whole folder.")
        if checksum(path) != crc:
            raise InputError(f"{name} is damaged, or is from another export. Copy the whole folder again.")
        return Graph(path, available_threads())

    def _head(self, stored: dict[str, Any]) -> OnnxHead:
        graphs = {name: self._graphs[file] for name, file in stored["graphs"].items()}
        return OnnxHead(stored["kind"], stored["facts"], graphs)
