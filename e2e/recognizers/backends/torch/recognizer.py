"""A network, trained here or pretrained, as a `Recognizer` that runs on torch."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from e2e.decoding.encoding import Encoding
from e2e.frontend.padding import pad
from e2e.frontend.streaming import StreamingCache
from e2e.models.heads.classifiers import Stack
from e2e.models.network import FRAME_HEAD, Network
from e2e.recognizers.backends.torch.layers import bind
from e2e.recognizers.backends.torch.layers.base import as_array
from e2e.recognizers.base import Origin
from e2e.recognizers.neural import NeuralRecognizer, Rows
from e2e.search.internal_lm import InternalLm
from e2e.text.normalizer import Normalizer
from e2e.text.tokenizer import Tokenizer
from e2e.text.vocabulary import Vocabulary
from lm.support.errors import InputError


class TorchRecognizer(NeuralRecognizer):
    kind, version = "neural", 2

    def __init__(
        self,
        network: Network,
        vocabularies: Vocabulary | Mapping[str, Vocabulary],
        normalizer: Normalizer,
        origin: Origin | None = None,
    ) -> None:
        """`vocabularies` is one for all heads, or one for each by its name in the network. That must be in
        evaluation mode by the time it is used."""
        if isinstance(vocabularies, Vocabulary):
            vocabularies = dict.fromkeys(network.without(FRAME_HEAD).heads, vocabularies)
        self.network, frontend = network, network.frontend
        self.vocabularies = {name: vocabularies[name] for name in network.heads if name in vocabularies}
        heads = bind(network, self.vocabularies)
        super().__init__(heads, frontend.sample_rate, network.frame_seconds, normalizer, origin)
        self.longest_seconds = frontend.longest_seconds
        sees_ahead = any(isinstance(part, Stack) for part in network.heads.values())
        self.streams = network.encoder.streams and not sees_ahead

    @property
    def threads(self) -> int:
        return torch.get_num_threads()

    @torch.inference_mode()
    def hear(self, clips: Sequence[np.ndarray], chunk: int = 0) -> list[Rows]:
        device, (samples, counts) = self._place(self.network, self.settings.device), pad(clips)
        return self._rows(*self.network(samples.to(device), counts.to(device), chunk))

    @torch.inference_mode()
    def step(self, samples: np.ndarray, kept: Sequence[Any]) -> tuple[Rows, Sequence[Any]]:
        device, past = self._place(self.network, self.settings.device), StreamingCache(kept)
        memory = self.network.step(torch.from_numpy(samples)[None].to(device), past)
        return self._rows(memory, torch.tensor([memory.shape[1]], device=device))[0], past.kept

    def unbatch(self, memory: Tensor, frames: Tensor, seconds: Tensor) -> list[Encoding]:
        """The encodings in the network's padded output."""
        return self.encodings(self._rows(memory, frames), seconds.tolist())

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays = {
            f"weights.{name}": (value.float() if value.is_floating_point() else value).cpu().numpy()
            for name, value in self.network.state_dict().items()
        }
        arrays |= {each.kind: np.frombuffer(each.proto, np.uint8) for each in self.vocabularies.values()}
        kinds = {name: vocabulary.kind for name, vocabulary in self.vocabularies.items()}
        arrays |= {"prior": self.prior.counts} if self.prior else {}
        origin = self.origin and asdict(self.origin)
        return self.network.blueprint() | {"vocabularies": kinds, "origin": origin}, arrays

    @classmethod
    def from_state(
        cls, config: dict[str, Any], arrays: dict[str, np.ndarray], sample_rate: int, normalizer: Normalizer
    ) -> Self:
        network = Network.from_blueprint(config)
        weights = {
            name.removeprefix("weights."): torch.from_numpy(value)
            for name, value in arrays.items()
            if name.startswith("weights.")
        }
        network.load_state_dict(weights, assign=True)
        kinds = config.get("vocabularies") or dict.fromkeys(network.without(FRAME_HEAD).heads, Tokenizer.kind)
        vocabularies = {kind: Vocabulary.restore(kind, arrays[kind].tobytes()) for kind in {*kinds.values()}}
        origin = Origin(**config["origin"]) if config.get("origin") else None
        by_head = {name: vocabularies[kind] for name, kind in kinds.items()}
        recognizer = cls(network.eval(), by_head, normalizer, origin)
        if "prior" in arrays:
            recognizer.prior = InternalLm(arrays["prior"], len(recognizer.tokenizer))
        return recognizer

    def _rows(self, memory: Tensor, frames: Tensor) -> list[Rows]:
        clips: list[dict[str, np.ndarray]] = [{} for _ in memory]
        for role, head in self.heads.items():
            heard, counts = head.layers.hear(memory, frames)
            for clip, rows, count in zip(clips, as_array(heard), counts.tolist(), strict=True):
                clip[role] = rows[:count]
        return list(clips)

    def _place(self, network: Any, device: str) -> Any:
        place = _device(device)
        if place != next(network.parameters()).device:
            with torch.inference_mode(False):
                network.to(place)
        return place


def _device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"--device {name}: cannot be used here ({str(error).splitlines()[0]})") from error
