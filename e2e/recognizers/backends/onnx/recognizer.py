"""The folder that `e2e export` wrote, as a `Recognizer`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from e2e.decoding.attention import AttentionHead
from e2e.decoding.base import Head
from e2e.decoding.registry import HEADS
from e2e.recognizers.backends.onnx.graphs import NEXT, Graph, checksum
from e2e.recognizers.backends.onnx.layers import GraphDecoder, GraphLayers
from e2e.recognizers.base import Origin
from e2e.recognizers.neural import NeuralRecognizer, Rows
from e2e.runtime import available_threads
from e2e.search.internal_lm import InternalLm
from e2e.search.settings import SearchSettings
from e2e.text import tokenizer  # noqa: F401  (only a kind of vocabulary that is defined can be restored)
from e2e.text.normalizer import Normalizer
from e2e.text.vocabulary import Vocabulary
from lm.support.errors import InputError

ENCODER, STREAM = "encoder.onnx", "stream.onnx"
PAST = "past"


class OnnxRecognizer(NeuralRecognizer):
    """Its config has the checksums of its `files`, and each head's kind, vocabulary, facts and graphs."""

    kind = "exported"

    def __init__(
        self, config: dict[str, Any], arrays: dict[str, np.ndarray], sample_rate: int, normalizer: Normalizer
    ) -> None:
        self._config, self._arrays = config, arrays
        self._graphs = {name: self._graph(name, crc) for name, crc in config["files"].items()}
        kinds = {each["vocabulary"] for each in config["heads"]}
        vocabularies = {kind: Vocabulary.restore(kind, arrays[kind].tobytes()) for kind in kinds}
        heads = [self._head(each, vocabularies[each["vocabulary"]]) for each in config["heads"]]
        origin = Origin(**config["origin"]) if config["origin"] else None
        super().__init__(
            {head.role: head for head in heads}, sample_rate, config["frame_seconds"], normalizer, origin
        )
        self._encoder, self.streams = self._graphs[ENCODER], STREAM in self._graphs
        self.longest_seconds = config["longest_seconds"] or math.inf
        if "prior" in arrays:
            self.prior = InternalLm(arrays["prior"], len(self.tokenizer))

    @property
    def threads(self) -> int:
        return self.settings.threads or available_threads()

    def resolve(self, settings: SearchSettings) -> SearchSettings:
        if settings.device != "cpu":
            raise InputError(
                f"--device {settings.device}: an exported model runs on the CPU. Use the original."
            )
        return super().resolve(settings)

    def hear(self, clips: Sequence[np.ndarray], chunk: int = 0) -> list[Rows]:
        if (longest := max(map(len, clips))) > self.longest_seconds * self.sample_rate + 0.5:
            raise InputError(
                f"This model hears {self.longest_seconds:g} s at a time, and a clip has "
                f"{longest / self.sample_rate:.1f} s. Use transcribe, which cuts it."
            )
        return [self._in_chunks(clip, chunk) if chunk else self._whole(clip) for clip in clips]

    def step(self, samples: np.ndarray, kept: Sequence[Any]) -> tuple[Rows, Sequence[Any]]:
        graph = self._graphs[STREAM]
        shapes = {name: shape for name, shape in graph.inputs.items() if name.startswith(PAST)}
        past = kept or [np.zeros(shape, np.float32) for shape in shapes.values()]
        outputs = graph.run({"samples": samples[None], **dict(zip(shapes, past, strict=True))})
        return {role: outputs[role][0] for role in self.heads}, [outputs[NEXT + name] for name in shapes]

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return {name: value for name, value in self._config.items() if name != "folder"}, self._arrays

    @classmethod
    def from_state(
        cls, config: dict[str, Any], arrays: dict[str, np.ndarray], sample_rate: int, normalizer: Normalizer
    ) -> Self:
        return cls(config, arrays, sample_rate, normalizer)

    def save(self, path: str | Path) -> None:
        raise InputError("An exported model is not one file. Copy its folder.")

    def _whole(self, clip: np.ndarray) -> Rows:
        outputs = self._encoder.run({"samples": clip[None]})
        return {role: outputs[role][0] for role in self.heads}

    def _in_chunks(self, clip: np.ndarray, chunk: int) -> Rows:
        size = chunk * round(self.frame_seconds * self.sample_rate)
        kept: Sequence[Any] = ()
        steps = []
        for start in range(0, len(clip), size):
            rows, kept = self.step(clip[start : start + size], kept)
            steps.append(rows)
        steps = steps or [self._whole(clip)]
        return {role: np.concatenate([rows[role] for rows in steps]) for role in self.heads}

    def _graph(self, name: str, crc: str) -> Graph:
        path = Path(self._config["folder"], Path(name).name)
        if not path.is_file():
            raise InputError(f"needs {name} beside it. Copy the whole folder.")
        if checksum(path) != crc:
            raise InputError(f"{name} is damaged, or is from another export. Copy the whole folder again.")
        return Graph(path, lambda: self.threads)

    def _head(self, stored: dict[str, Any], vocabulary: Vocabulary) -> Head:
        if stored["kind"] not in HEADS:
            raise InputError(f"has an unknown kind of head, {stored['kind']}. Upgrade e2e-asr.")
        kind = HEADS[stored["kind"]]
        graphs = {name: self._graphs[file] for name, file in stored["graphs"].items()}
        layers = (GraphDecoder if issubclass(kind, AttentionHead) else GraphLayers)(stored["facts"], graphs)
        return kind(layers, vocabulary, self._config["frame_seconds"])
