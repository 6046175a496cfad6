"""The folder that `e2e export` wrote, as a recogniser that runs on ONNX Runtime."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from e2e.decoding.base import Decoding, decoding_for
from e2e.decoding.encoding import HeadOutputs
from e2e.recognizers.backends.onnx.graphs import NEXT_PREFIX, Graph, checksum
from e2e.recognizers.backends.onnx.heads import OnnxHead
from e2e.recognizers.backends.onnx.providers import installed_accelerators
from e2e.recognizers.neural import NeuralRecognizer
from e2e.recognizers.serialization import ModelAssets
from e2e.runtime import AUTO, Runtime, available_threads
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from lm.support.errors import InputError

log = logging.getLogger(__name__)

ENCODER_GRAPH = "encoder.onnx"
STREAM_GRAPH = "stream.onnx"
STREAM_CACHE_PREFIX = "past"
"""Leads the names of the streaming cache among the inputs of `STREAM_GRAPH`."""
_PROBE_SECONDS = 0.5  # of silence, on which the encoder is tried


@dataclass(frozen=True)
class _Placement:
    """An export's graphs on one device, by their file names, and the heads that call them."""

    device: str
    graphs: Mapping[str, Graph]
    heads: Mapping[str, Decoding]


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
        self._paths = {name: self._checked_path(name, crc) for name, crc in config["files"].items()}
        vocabularies = {head["kind"]: head["vocabulary"] for head in config["heads"]}
        assets = ModelAssets.unpack(config | {"vocabularies": vocabularies}, arrays)
        self._vocabularies = assets.vocabularies
        on_cpu = self._place("cpu", available_threads())
        self._placements = {"cpu": on_cpu}  # by the device that was asked for. All copies share them.
        super().__init__(
            on_cpu.heads.values(), sample_rate, config["frame_seconds"], normalizer, assets.origin
        )
        self.internal_lm = assets.internal_lm
        self.calibration = assets.calibration
        self.streams = STREAM_GRAPH in self._paths
        self.longest_seconds = config["longest_seconds"] or math.inf

    @property
    def threads(self) -> int:
        return self.settings.runtime.threads or available_threads()

    @property
    def precision(self) -> str:
        return "int8" if self._config["int8"] else "float32"

    def describe_runtime(self) -> str:
        device = self._placement(self.settings.runtime).device
        place = "the CPU" if device == "cpu" else device
        if device == "mps":
            place = "mps (the encoder alone, through Core ML)"
        elif device != "cpu" and self._config["int8"]:
            place = f"{device} (but its int8 products on the CPU)"
        return f"on {place} in {self.precision}, with ONNX Runtime"

    def resolve(self, settings: SearchSettings) -> SearchSettings:
        runtime = settings.runtime
        if runtime.precision not in (AUTO, self.precision):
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
        return [self._run_in_chunks(clip, chunk) if chunk else self._run_whole(clip) for clip in clips]

    def run_encoder_chunk(
        self, samples: np.ndarray, cache: Sequence[Any]
    ) -> tuple[HeadOutputs, Sequence[Any]]:
        graph = self._graph(STREAM_GRAPH)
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

    def _heads_on(self, runtime: Runtime) -> Mapping[str, Decoding]:
        return self._placement(runtime).heads

    def _graph(self, name: str) -> Graph:
        return self._placement(self.settings.runtime).graphs[name]

    def _placement(self, runtime: Runtime) -> _Placement:
        """Return the graphs on the runtime's device, or raise InputError if they cannot run there."""
        threads = runtime.threads or available_threads()
        if runtime.device == AUTO and AUTO not in self._placements:
            self._placements[AUTO] = self._best_placement(threads)
        elif runtime.device not in self._placements:
            try:
                self._placements[runtime.device] = self._start(runtime.device, threads)
            except InputError as cause:
                raise InputError(
                    f"--device {runtime.device}: cannot be used here, because {cause}. Use --device cpu."
                ) from cause
        placement = self._placements[runtime.device]
        for graph in placement.graphs.values():
            graph.threads = threads
        return placement

    def _best_placement(self, threads: int) -> _Placement:
        """Return the graphs on the first accelerator that starts, or else on the CPU."""
        # Neither provider has the int8 product, so every layer's input would travel to the CPU and back.
        if not self._config["int8"]:
            for device in installed_accelerators():
                try:
                    return self._start(device, threads)
                except InputError as cause:
                    log.warning(f"Not using {device}, because {cause}.")
        return self._placements["cpu"]

    def _start(self, device: str, threads: int) -> _Placement:
        """Load the graphs on an accelerator and try the encoder, since some faults show only then."""
        placement = self._place(device, threads)
        try:
            for name, graph in placement.graphs.items():
                if graph.device != "cpu" and name.endswith(".onnx"):
                    graph.load()
            placement.graphs[ENCODER_GRAPH].run({"samples": self._probe()[None]})
        except Exception as error:  # ONNX Runtime's errors have no common base
            raise InputError(str(error).strip().partition("\n")[0].rstrip(".")) from error
        return placement

    def _place(self, device: str, threads: int) -> _Placement:
        # Core ML cannot take the empty caches with which a stream or a decoder starts.
        others = "cpu" if device == "mps" else device
        graphs = {
            name: Graph(path, threads, device if name == ENCODER_GRAPH else others)
            for name, path in self._paths.items()
        }
        heads = {}
        for stored in self._config["heads"]:
            own = {function: graphs[file] for function, file in stored["graphs"].items()}
            backend = OnnxHead(stored["kind"], stored["facts"], own)
            head = decoding_for(backend, self._vocabularies[stored["kind"]], self._config["frame_seconds"])
            heads[head.name] = head
        return _Placement(device, graphs, heads)

    def _probe(self) -> np.ndarray:
        return np.zeros(round(_PROBE_SECONDS * self.sample_rate), np.float32)

    def _run_whole(self, clip: np.ndarray) -> HeadOutputs:
        outputs = self._graph(ENCODER_GRAPH).run({"samples": clip[None]})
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

    def _checked_path(self, name: str, crc: str) -> Path:
        path = Path(self._config["folder"], Path(name).name)
        if not path.is_file():
            raise InputError(f"needs {name} beside it. Copy the whole folder.")
        if checksum(path) != crc:
            raise InputError(f"{name} is damaged, or is from another export. Copy the whole folder again.")
        return path
