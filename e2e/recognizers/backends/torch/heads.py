"""A head's torch module behind the NumPy interfaces that the searches call.

A decoder's input and its KV cache stay on the device, and each decoding step copies one small array back.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from e2e.frontend.padding import pad, valid_mask
from e2e.models.heads.transducer import Transducer
from e2e.models.parts import Decoder, HeadModule
from e2e.recognizers.backends.torch.cpu_kernels import top_k
from e2e.recognizers.backends.torch.placement import copy_to
from e2e.search.attention.stepping import Candidates, Memory, Selection, Stepper, TokenFilter
from e2e.search.attention.trace import SearchTrace

Running = Callable[[], AbstractContextManager[Any]]
"""Opens the context in which the module runs, such as `Placement.running`."""


@dataclass(frozen=True)
class TorchHead:
    """The `HeadBackend` of a torch module."""

    module: HeadModule
    running: Running = torch.inference_mode

    @property
    def kind(self) -> str:
        return self.module.head_kind

    @property
    def metadata(self) -> Mapping[str, Any]:
        return self.module.search_metadata()

    def attention_decoder(self) -> "TorchAttentionDecoder":
        return TorchAttentionDecoder(cast(Decoder, self.module), self.running)

    def transducer(self) -> "TorchTransducer":
        """Return the transducer on the CPU, since its search calls these small layers at every frame."""
        module = cast(Transducer, self.module)
        weight = next(module.parameters())
        if not weight.is_cpu or weight.dtype != torch.float32:
            with torch.inference_mode(False):
                module = copy_to(module, torch.device("cpu"))
        return TorchTransducer(module)


@dataclass(frozen=True)
class TorchAttentionDecoder:
    """The `AttentionDecoder` of a torch module."""

    module: Decoder
    running: Running = torch.inference_mode

    def stepper(self, memories: Sequence[Memory]) -> "_DeviceStepper":
        with self.running():
            memory, valid = self._batch(memories)
            return _DeviceStepper(self.module.stepper(memory, valid), memory.device, self.running)

    def teacher_force(
        self, memory: Memory, tokens: np.ndarray, prompt_length: int
    ) -> tuple[np.ndarray, np.ndarray]:
        with self.running():
            memories, valid = self._batch([memory] * len(tokens))
            sentences = torch.from_numpy(tokens).to(memories.device)
            logits, weights = self.module.forward_with_prompt(memories, valid, sentences[:, :-1])
            log_probs = logits[:, prompt_length - 1 :].float().log_softmax(-1)
            chosen = log_probs.gather(-1, sentences[:, prompt_length:, None])[..., 0]
            return to_numpy(chosen), to_numpy(weights[:, prompt_length - 1 :])

    def _batch(self, memories: Sequence[Memory]) -> tuple[Tensor, Tensor]:
        """Return the clips' memories as one padded tensor on the module's device, and its mask."""
        weight = next(self.module.parameters())
        dtype = weight.dtype
        if torch.amp.is_autocast_available(weight.device.type) and torch.is_autocast_enabled(
            weight.device.type
        ):
            dtype = torch.get_autocast_dtype(weight.device.type)
        memory, lengths = pad([torch.as_tensor(each).to(weight.device, dtype) for each in memories])
        return memory, valid_mask(lengths.to(weight.device), memory.shape[1])


@runtime_checkable
class SkipsPrunedHypotheses(Protocol):
    """A stepper that spends no work on the hypotheses that a `Selection` has pruned."""

    def step_active(self, tokens: Tensor) -> Tensor:
        """Take a step, and return the logits [hypotheses, vocabulary] of only the active hypotheses."""

    def unpack(self, values: Tensor) -> Tensor:
        """Return the active hypotheses' `values` as [batch, beam, ...], with zeros for the pruned ones."""


@dataclass(frozen=True)
class _DeviceStepper:
    """The `CandidateStepper` of a stepper of tensors."""

    stepper: Stepper[Tensor]
    device: torch.device
    running: Running

    @property
    def traces(self) -> Sequence[SearchTrace]:
        """What the stepper records of each clip's search, or nothing if it records none."""
        return getattr(self.stepper, "traces", ())

    def step(self, tokens: np.ndarray) -> np.ndarray:
        with self.running():
            return to_numpy(self.stepper.step(self._on_device(tokens)))

    def step_top_k(self, tokens: np.ndarray, wanted: TokenFilter) -> Candidates:
        with self.running():
            skipping = self.stepper if isinstance(self.stepper, SkipsPrunedHypotheses) else None
            step = skipping.step_active if skipping else self.stepper.step
            logits = step(self._on_device(tokens)).float()
            log_probs = logits.index_fill_(-1, self._on_device(wanted.suppressed), -torch.inf).log_softmax(-1)
            named = log_probs.index_select(-1, self._on_device(wanted.named))
            log_probs.index_fill_(-1, self._on_device(wanted.barred), -torch.inf)
            best, best_tokens = top_k(log_probs, min(wanted.count, log_probs.shape[-1]))
            # float32 holds every token id exactly, so that all three come back in one copy.
            packed = torch.cat([best_tokens.float(), best, named], dim=-1)
            joined = to_numpy(skipping.unpack(packed) if skipping else packed)
        ids, best_log_probs, named_log_probs = np.split(joined, [best.shape[-1], 2 * best.shape[-1]], axis=-1)
        return Candidates(ids.astype(int), best_log_probs, named_log_probs)

    def reorder(self, selection: Selection) -> None:
        arrays = vars(selection).values()
        with self.running():
            self.stepper.reorder(
                Selection(*(each if each is None else torch.from_numpy(each) for each in arrays))
            )

    def _on_device(self, tokens: np.ndarray) -> Tensor:
        return torch.from_numpy(tokens).to(self.device, torch.long)


@dataclass(frozen=True)
class TorchTransducer:
    """The `TransducerModel` of a float32 torch module on the CPU."""

    module: Transducer

    @property
    def state_size(self) -> int:
        return self.module.predictor.state_size

    @property
    def context(self) -> int:
        return self.module.predictor.context

    @torch.inference_mode()
    def predict(self, tokens: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predicted, next_states = self.module.predict(torch.from_numpy(tokens), torch.from_numpy(states))
        return to_numpy(predicted), to_numpy(next_states)

    @torch.inference_mode()
    def join(self, encoded: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        return to_numpy(self.module.join(torch.from_numpy(encoded), torch.from_numpy(predicted)))


def to_numpy(tensor: Tensor) -> np.ndarray:
    """Return the tensor's values on the host, in float32."""
    return tensor.detach().float().cpu().numpy()
