"""A network, trained here or pretrained, as a recogniser that runs on torch."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from e2e.decoding.base import decoding_for
from e2e.decoding.encoding import Encoding, HeadOutputs
from e2e.frontend.padding import pad
from e2e.frontend.streaming import StreamingCache
from e2e.models.heads.classifiers import ConformerCtcHead
from e2e.models.network import FRAME_HEAD, Network
from e2e.models.parts import HeadModule
from e2e.recognizers.backends.torch.heads import TorchHead, to_numpy
from e2e.recognizers.base import Origin
from e2e.recognizers.neural import NeuralRecognizer
from e2e.recognizers.serialization import ModelAssets
from e2e.runtime import Runtime
from e2e.text.normalizer import Normalizer
from e2e.text.tokenizer import Tokenizer
from e2e.text.vocabulary import Vocabulary

_WEIGHTS = "weights."  # leads the names of the weights' arrays in a model file


class TorchRecognizer(NeuralRecognizer):
    """A recogniser whose network runs on torch. The network must be in evaluation mode when it is used.

    Args:
        vocabularies: One vocabulary for all heads, or one for each by its name in the network. A head that
            has no vocabulary takes no part in recognition.
    """

    kind = "neural"
    version = 2

    def __init__(
        self,
        network: Network,
        vocabularies: Vocabulary | Mapping[str, Vocabulary],
        normalizer: Normalizer,
        origin: Origin | None = None,
    ) -> None:
        if isinstance(vocabularies, Vocabulary):
            vocabularies = dict.fromkeys(network.without(FRAME_HEAD).heads, vocabularies)
        self.network = network
        self.vocabularies = {name: vocabularies[name] for name in network.heads if name in vocabularies}
        modules = [network.heads[name] for name in self.vocabularies]
        heads = [
            decoding_for(TorchHead(module), vocabulary, network.frame_seconds)
            for module, vocabulary in zip(modules, self.vocabularies.values(), strict=True)
        ]
        super().__init__(heads, network.frontend.sample_rate, network.frame_seconds, normalizer, origin)
        self.head_modules: dict[str, HeadModule] = {
            head.name: module for head, module in zip(heads, modules, strict=True)
        }
        """The torch module of each of `heads`."""
        self.longest_seconds = network.frontend.longest_seconds
        looks_ahead = any(isinstance(head, ConformerCtcHead) for head in network.heads.values())
        self.streams = network.encoder.streams and not looks_ahead

    @property
    def threads(self) -> int:
        return torch.get_num_threads()

    @property
    def assets(self) -> ModelAssets:
        return ModelAssets(self.vocabularies, self.origin, self.internal_lm)

    @torch.inference_mode()
    def run_encoder(self, clips: Sequence[np.ndarray], chunk: int = 0) -> list[HeadOutputs]:
        device = self._network_device()
        samples, lengths = pad(clips)
        with self._autocast(device):
            return self._head_outputs(*self.network(samples.to(device), lengths.to(device), chunk))

    @torch.inference_mode()
    def run_encoder_chunk(
        self, samples: np.ndarray, cache: Sequence[Any]
    ) -> tuple[HeadOutputs, Sequence[Any]]:
        device = self._network_device()
        streaming_cache = StreamingCache(cache)
        with self._autocast(device):
            memory = self.network.step(torch.from_numpy(samples)[None].to(device), streaming_cache)
            (outputs,) = self._head_outputs(memory, torch.tensor([memory.shape[1]], device=device))
        return outputs, streaming_cache.states

    def unbatch(self, memory: Tensor, frames: Tensor, seconds: Tensor) -> list[Encoding]:
        """Return each clip's encoding from the encoder's padded output, as validation has it."""
        return self.make_encodings(self._head_outputs(memory, frames), seconds.tolist())

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        config, arrays = self.assets.pack()
        weights = {
            _WEIGHTS + name: (value.float() if value.is_floating_point() else value).cpu().numpy()
            for name, value in self.network.state_dict().items()
        }
        return self.network.blueprint() | config, weights | arrays

    @classmethod
    def from_state(
        cls, config: dict[str, Any], arrays: dict[str, np.ndarray], sample_rate: int, normalizer: Normalizer
    ) -> Self:
        recognizer = cls.from_config(config, arrays, normalizer)
        weights = {
            name.removeprefix(_WEIGHTS): torch.from_numpy(value)
            for name, value in arrays.items()
            if name.startswith(_WEIGHTS)
        }
        recognizer.network.eval().load_state_dict(weights, assign=True)
        return recognizer

    @classmethod
    def from_config(
        cls, config: dict[str, Any], arrays: Mapping[str, np.ndarray], normalizer: Normalizer
    ) -> Self:
        """Build the recogniser that `state` described, with fresh weights."""
        network = Network.from_blueprint(config)
        if not config.get("vocabularies"):  # version 1 has one tokenizer for all heads
            heads = network.without(FRAME_HEAD).heads
            config = config | {"vocabularies": dict.fromkeys(heads, Tokenizer.kind)}
        assets = ModelAssets.unpack(config, arrays)
        recognizer = cls(network, assets.vocabularies, normalizer, assets.origin)
        recognizer.internal_lm = assets.internal_lm
        return recognizer

    def _head_outputs(self, memory: Tensor, frames: Tensor) -> list[HeadOutputs]:
        clips: list[dict[str, np.ndarray]] = [{} for _ in memory]
        for name in self.heads:
            batch, counts = self.head_modules[name].search_inputs(memory, frames)
            for clip, rows, count in zip(clips, to_numpy(batch), counts.tolist(), strict=True):
                clip[name] = rows[:count]
        return list(clips)

    def _network_device(self) -> torch.device:
        """Move the network to the runtime's device, and return that device."""
        self._move_to_device(self.network, self.settings.runtime)
        return next(self.network.parameters()).device

    def _move_to_device(self, network: nn.Module, runtime: Runtime) -> None:
        device = runtime.torch_device()
        if device != next(network.parameters()).device:
            with torch.inference_mode(False):
                network.to(device)

    def _autocast(self, device: torch.device) -> AbstractContextManager[Any]:
        precision = self.settings.runtime.precision
        if precision in ("bfloat16", "float16"):
            return torch.autocast(device.type, getattr(torch, precision))
        return nullcontext()
