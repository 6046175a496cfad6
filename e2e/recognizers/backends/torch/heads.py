"""A head's torch module behind the NumPy interfaces that the searches call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from e2e.models.heads.transducer import Transducer
from e2e.models.parts import Decoder, HeadModule
from e2e.search.attention.stepping import Selection, Stepper, padded


@dataclass(frozen=True)
class TorchHead:
    """The `HeadBackend` of a torch module."""

    module: HeadModule

    @property
    def kind(self) -> str:
        return self.module.head_kind

    @property
    def metadata(self) -> Mapping[str, Any]:
        return self.module.search_metadata()

    def attention_decoder(self) -> "TorchAttentionDecoder":
        return TorchAttentionDecoder(cast(Decoder, self.module))

    def transducer(self) -> "TorchTransducer":
        return TorchTransducer(cast(Transducer, self.module))


@dataclass(frozen=True)
class TorchAttentionDecoder:
    """The `AttentionDecoder` of a torch module."""

    module: Decoder

    @torch.inference_mode()
    def stepper(self, memories: Sequence[np.ndarray]) -> "_NumpyStepper":
        memory, valid = (_to_module(self.module, each) for each in padded(memories))
        return _NumpyStepper(self.module.stepper(memory, valid), memory.device)

    @torch.inference_mode()
    def teacher_force(self, memory: np.ndarray, previous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        memories, valid = (_to_module(self.module, each) for each in padded([memory] * len(previous)))
        logits, weights = self.module.forward_with_prompt(memories, valid, _to_module(self.module, previous))
        return to_numpy(logits), to_numpy(weights)


@dataclass(frozen=True)
class _NumpyStepper:
    """Wraps a stepper of tensors as one of NumPy arrays."""

    stepper: Stepper[Tensor]
    device: torch.device

    @torch.inference_mode()
    def step(self, tokens: np.ndarray) -> np.ndarray:
        return to_numpy(self.stepper.step(torch.from_numpy(tokens).to(self.device)))

    @torch.inference_mode()
    def reorder(self, selection: Selection) -> None:
        arrays = vars(selection).values()
        self.stepper.reorder(
            Selection(*(each if each is None else torch.from_numpy(each) for each in arrays))
        )


@dataclass(frozen=True)
class TorchTransducer:
    """The `TransducerModel` of a torch module."""

    module: Transducer

    @property
    def state_size(self) -> int:
        return self.module.predictor.state_size

    @property
    def context(self) -> int:
        return self.module.predictor.context

    @torch.inference_mode()
    def predict(self, tokens: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        module = self.module
        predicted, next_states = module.predict(_to_module(module, tokens), _to_module(module, states))
        return to_numpy(predicted), to_numpy(next_states)

    @torch.inference_mode()
    def join(self, encoded: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        module = self.module
        return to_numpy(module.join(_to_module(module, encoded), _to_module(module, predicted)))


def to_numpy(tensor: Tensor) -> np.ndarray:
    """Return the tensor's values on the host, in float32."""
    return tensor.detach().float().cpu().numpy()


def _to_module(module: nn.Module, array: np.ndarray) -> Tensor:
    """Return the array on the module's device, and if it holds floats, in the module's precision."""
    weight = next(module.parameters())
    return torch.from_numpy(array).to(weight.device, weight.dtype if array.dtype.kind == "f" else None)
