"""An attention decoder's loss, and the decoder as a `AttentionDecoder`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from e2e.decoding.attention import AttentionHead
from e2e.decoding.base import LossInputs
from e2e.decoding.whisper import WhisperHead
from e2e.frontend.padding import valid_mask
from e2e.models.objective import Objective
from e2e.models.parts import Decoder
from e2e.models.pretrained.whisper import WhisperDecoder
from e2e.recognizers.backends.torch.layers.base import Layers, as_array
from e2e.search.attention.stepping import Selection, Stepper, padded


class DecoderLayers(Layers):
    part: Decoder
    head = AttentionHead

    def losses(self, lesson: LossInputs, objective: Objective) -> tuple[Tensor, Tensor]:
        decoder, (memory, frames, tokens, counts, progress, language) = self.part, lesson
        valid = valid_mask(frames, memory.shape[1])
        previous, targets = self._teacher_forcing(tokens, counts, language)
        if decoder.training and objective.scheduled_sampling:
            with torch.no_grad():
                logits = decoder(memory, valid, previous)[0][:, :-1].float().nan_to_num()
                guesses = (logits - torch.empty_like(logits).exponential_().log()).argmax(-1)
                swapped = (
                    torch.rand(guesses.shape, device=guesses.device) < objective.scheduled_sampling * progress
                )
                previous[:, 1:] = torch.where(swapped, guesses, tokens)
        logits, weights = decoder(memory, valid, previous)
        losses = functional.cross_entropy(
            logits.float().flatten(0, 1),
            targets.flatten(),
            reduction="none",
            label_smoothing=objective.label_smoothing,
        ).view_as(targets)
        if decoder.training and objective.guided_attention:
            weight = objective.guided_attention * max(0.0, 1 - 2 * progress)
            losses = losses + weight * _off_diagonal(weights, frames, counts + 1)
        return (losses * valid_mask(counts + 1, targets.shape[1])).sum(1), counts >= 0

    def hear(self, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        return memory, frames

    @torch.inference_mode()
    def stepper(self, memories: Sequence[np.ndarray]) -> "_Steps":
        memory, valid = map(self._tensor, padded(memories))
        return _Steps(self.part.stepper(memory, valid), memory.device)

    @torch.inference_mode()
    def teacher_force(self, memory: np.ndarray, previous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        memories, valid = map(self._tensor, padded([memory] * len(previous)))
        logits, weights = self._forced(memories, valid, self._tensor(previous))
        return as_array(logits), as_array(weights)

    def _forced(self, memory: Tensor, valid: Tensor, previous: Tensor) -> tuple[Tensor, Tensor]:
        return self.part(memory, valid, previous)

    def _start(self, language: str | None) -> int:
        return self.vocabulary.end

    def _teacher_forcing(self, tokens: Tensor, counts: Tensor, language: str | None) -> tuple[Tensor, Tensor]:
        """What the decoder reads and what it should predict, both [batch, tokens + 1]."""
        targets = functional.pad(tokens, (0, 1)).scatter(1, counts[:, None], self.vocabulary.end)
        return functional.pad(tokens, (1, 0), value=self._start(language)), targets


class WhisperLayers(DecoderLayers):
    part: WhisperDecoder
    head = WhisperHead

    def hear(self, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        return memory[..., -self.part.width :], frames

    def _forced(self, memory: Tensor, valid: Tensor, previous: Tensor) -> tuple[Tensor, Tensor]:
        """The head has put the prompt in."""
        return self.part.follow(memory, valid, previous)

    def _start(self, language: str | None) -> int:
        return self.part.languages[language or "en"]


@dataclass(frozen=True)
class _Steps:
    """A stepper of tensors as one of arrays."""

    stepper: Stepper[Tensor]
    device: torch.device

    @torch.inference_mode()
    def step(self, tokens: np.ndarray) -> np.ndarray:
        return as_array(self.stepper.step(torch.from_numpy(tokens).to(self.device)))

    @torch.inference_mode()
    def reorder(self, selection: Selection) -> None:
        fields = vars(selection).values()
        self.stepper.reorder(
            Selection(*(each if each is None else torch.from_numpy(each) for each in fields))
        )


def _off_diagonal(weights: Tensor, frames: Tensor, counts: Tensor) -> Tensor:
    """[batch, tokens]: how much attention falls far from where an even speaking rate would put it."""
    _, most_tokens, most_frames = weights.shape
    text = (torch.arange(most_tokens, device=weights.device) + 0.5) / counts[:, None]
    time = (torch.arange(most_frames, device=weights.device) + 0.5) / frames[:, None]
    distance = text[:, :, None] - time[:, None, :]
    return (weights * (1 - (-0.5 * (distance / 0.2) ** 2).exp())).sum(-1)
