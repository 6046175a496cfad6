"""A network, trained here or pretrained, as a recogniser that runs on torch."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from e2e.decoding.base import Decoding, decoding_for
from e2e.decoding.encoding import Encoding, HeadOutputs
from e2e.frontend.padding import pad
from e2e.frontend.streaming import StreamingCache
from e2e.models.heads.classifiers import ConformerCtcHead
from e2e.models.network import FRAME_HEAD, Network
from e2e.models.parts import Decoder, HeadModule
from e2e.recognizers.backends.torch.heads import Running, TorchHead, to_numpy
from e2e.recognizers.backends.torch.overrides import without_random_init
from e2e.recognizers.backends.torch.placement import Placement
from e2e.recognizers.base import Origin
from e2e.recognizers.neural import NeuralRecognizer
from e2e.recognizers.serialization import ModelAssets
from e2e.runtime import Runtime
from e2e.text.normalizer import Normalizer
from e2e.text.tokenizer import Tokenizer
from e2e.text.vocabulary import Vocabulary
from lm.support.errors import InputError

_WEIGHTS = "weights."  # leads the names of the weights' arrays in a model file
# The size of a batch on a GPU. Where this estimate is too high, running out of memory halves the batch.
_FREE_MEMORY_SHARE = 0.5
_BYTES_PER_CHANNEL = 100  # of each encoder frame, for the activations of one block
_BYTES_PER_INPUT_FRAME = 800  # for a model that reads samples, most of the memory goes to its convolutions
_GPU_BATCH_SECONDS = (30, 3600)
_LONG_CLIP_SECONDS = 30
_MAX_BATCH_SIZE = 256


class _Placed(NamedTuple):
    """A network under one runtime, with its heads' modules and decodings by the names of their searches."""

    placement: Placement[Network]
    modules: Mapping[str, HeadModule]
    heads: Mapping[str, Decoding]


class _PlacementCache:
    """The latest placement of a network. A pickled recogniser leaves it behind."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.key: object = None
        self.placed: _Placed | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _PlacementCache, ()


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
        heads = _decodings(network, self.vocabularies)
        sample_rate = network.frontend.sample_rate
        super().__init__((head for head, _ in heads), sample_rate, network.frame_seconds, normalizer, origin)
        self._placement_cache = _PlacementCache()
        self.head_modules = {head.name: module for head, module in heads}
        """The torch module of each of `heads`."""
        self.longest_seconds = network.frontend.longest_seconds
        looks_ahead = any(isinstance(head, ConformerCtcHead) for head in network.heads.values())
        self.streams = network.encoder.streams and not looks_ahead

    @property
    def threads(self) -> int:
        return torch.get_num_threads()

    @property
    def assets(self) -> ModelAssets:
        return ModelAssets(self.vocabularies, self.origin, self.internal_lm, self.calibration)

    @property
    def encoder_batch_seconds(self) -> float:
        return self._seconds_that_fit(self.settings.runtime) or super().encoder_batch_seconds

    @property
    def max_batch_seconds(self) -> float:  # type: ignore[override]
        return max(self._seconds_that_fit(self.settings.runtime) or 0, NeuralRecognizer.max_batch_seconds)

    def default_batch_size(self, runtime: Runtime) -> int:
        seconds = self._seconds_that_fit(runtime)
        if seconds is None:
            return runtime.batch_size
        return int(np.clip(seconds / min(self.longest_seconds, _LONG_CLIP_SECONDS), 1, _MAX_BATCH_SIZE))

    def describe_runtime(self) -> str:
        return self._placed(self.settings.runtime).placement.runtime.describe()

    def run_encoder(self, clips: Sequence[np.ndarray], chunk: int = 0) -> list[HeadOutputs]:
        placement, modules, _ = self._placed(self.settings.runtime)
        samples, lengths = (tensor.to(placement.device) for tensor in pad(clips))
        decoder_dtype = None if placement.is_plain else placement.activation_dtype
        with placement.running():
            memory, frames = placement.network(samples, lengths, chunk, placement.may_approximate)
            return _head_outputs(modules, memory, frames, decoder_dtype)

    def run_encoder_chunk(
        self, samples: np.ndarray, cache: Sequence[Any]
    ) -> tuple[HeadOutputs, Sequence[Any]]:
        placement, modules, _ = self._placed(self.settings.runtime)
        streaming_cache = StreamingCache(cache)
        with placement.running():
            chunk = torch.from_numpy(samples)[None].to(placement.device)
            memory = placement.network.step(chunk, streaming_cache)
            frames = torch.full((1,), memory.shape[1], device=placement.device)
            (outputs,) = _head_outputs(modules, memory, frames)
        return outputs, streaming_cache.states

    def unbatch(self, memory: Tensor, frames: Tensor, seconds: Tensor) -> list[Encoding]:
        """Return each clip's encoding from the encoder's padded output, as validation has it."""
        return self.make_encodings(_head_outputs(self.head_modules, memory, frames), seconds.tolist())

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
        with without_random_init():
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
        recognizer.calibration = assets.calibration
        return recognizer

    def _heads_on(self, runtime: Runtime) -> Mapping[str, Decoding]:
        return self._placed(runtime).heads

    def _placed(self, runtime: Runtime) -> _Placed:
        """Return the network ready for the runtime, and its heads. Copies of this recogniser share them."""
        cache = self._placement_cache
        key = runtime.device, runtime.precision, runtime.threads
        with cache.lock:
            if cache.key != key or cache.placed is None or not cache.placed.placement.is_current():
                cache.placed = None  # frees the device's memory first
                cache.placed = self._place(runtime)
                cache.key = key
            return cache.placed

    def _place(self, runtime: Runtime) -> _Placed:
        placement = Placement(self.network, runtime)
        if placement.is_plain:
            return _Placed(placement, self.head_modules, self.heads)
        heads = _decodings(placement.network, self.vocabularies, placement.running)
        modules = {head.name: module for head, module in heads}
        return _Placed(placement, modules, {head.name: head for head, _ in heads})

    def _seconds_that_fit(self, runtime: Runtime) -> float | None:
        """Estimate how much audio the GPU can encode at once in its free memory. Returns None on a CPU."""
        free = self._placed(runtime).placement.runtime.free_memory()
        if free is None:
            return None
        per_second = _BYTES_PER_CHANNEL * self.network.encoder.output_size / self.frame_seconds
        per_second += _BYTES_PER_INPUT_FRAME / self.network.frontend.hop_seconds
        return float(np.clip(_FREE_MEMORY_SHARE * free / per_second, *_GPU_BATCH_SECONDS))

    def _too_large(self) -> InputError:
        return self._placed(self.settings.runtime).placement.runtime.out_of_memory("even one clip")

    def _move_to_device(self, network: nn.Module, runtime: Runtime) -> None:
        device = self._placed(runtime).placement.device
        if device != next(network.parameters()).device:
            with torch.inference_mode(False):
                network.to(device)


def _decodings(
    network: Network, vocabularies: Mapping[str, Vocabulary], running: Running = torch.inference_mode
) -> list[tuple[Decoding, HeadModule]]:
    """Return the decoding and the module of each head that has a vocabulary."""
    modules = network.heads
    return [
        (decoding_for(TorchHead(modules[name], running), vocabulary, network.frame_seconds), modules[name])
        for name, vocabulary in vocabularies.items()
    ]


def _head_outputs(
    modules: Mapping[str, HeadModule],
    memory: Tensor,
    frames: Tensor,
    decoder_dtype: torch.dtype | None = None,
) -> list[HeadOutputs]:
    """Split each head's input to its search into clips, as NumPy arrays.

    With a `decoder_dtype`, an attention decoder's input instead stays on the device, in that type.
    """
    clips: list[dict[str, Any]] = [{} for _ in range(len(memory))]
    for name, module in modules.items():
        batch, counts = module.search_inputs(memory, frames)
        lengths = counts.tolist()
        rows: list[Any]
        if isinstance(module, Decoder) and decoder_dtype:
            rows = [batch[n, :length].to(decoder_dtype, copy=True) for n, length in enumerate(lengths)]
        else:  # a copy does not keep the batch's padding in memory
            rows = [row[:length].copy() for row, length in zip(to_numpy(batch), lengths, strict=True)]
        for clip, own in zip(clips, rows, strict=True):
            clip[name] = own
    return list(clips)
