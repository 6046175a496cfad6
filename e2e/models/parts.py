"""The base classes of encoders and heads. Subclass one, and name your class in a recipe's ``class_path``."""

from abc import abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from e2e.frontend.padding import valid_mask
from e2e.frontend.streaming import StreamingCache
from e2e.models.heads.attention_loss import attention_loss
from e2e.models.heads.ctc_loss import ctc_loss, fits_ctc
from e2e.models.objective import HeadLoss, LossInputs, Objective
from e2e.part import Part
from e2e.search.attention.stepping import Selection, Stepper

__all__ = [
    "Decoder",
    "Encoder",
    "FrameClassifier",
    "HeadLoss",
    "HeadModule",
    "LossInputs",
    "Selection",
    "Stepper",
]


class Encoder(Part):
    """An acoustic encoder, which is built as ``Encoder(input_size, **init_args)``.

    A batch's padding must not affect the valid frames.
    """

    output_size: int
    subsampling: int = 1
    """The number of input frames for each output frame."""
    streams: bool = False
    """Whether it implements `in_chunks` and `step`. A streaming encoder gets a causal frontend."""

    @abstractmethod
    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Map [batch, frames, input_size] to [batch, fewer frames, output_size], with the new lengths."""

    def approximate(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Run `forward` for recognition, with any shortcut that changes the output less than int8 does."""
        return self(features, lengths)

    def in_chunks(self, features: Tensor, lengths: Tensor, chunk: int) -> tuple[Tensor, Tensor]:
        """Run `forward` under a chunk mask: no frame sees past the end of its `chunk` of output frames."""
        raise NotImplementedError

    def step(self, features: Tensor, lengths: Tensor, past: StreamingCache) -> Tensor:
        """Encode the next chunk of one stream, with the same result as `in_chunks`."""
        raise NotImplementedError

    def constrain_weights(self) -> None:
        """Apply any constraint on the weights. Training calls this after each step of the optimiser."""


class HeadModule(Part):
    """The layers of a head, with its training loss.

    It is built as ``HeadModule(memory_size, vocabulary, **init_args)``. "Memory" is the encoder's output.
    """

    head_kind: ClassVar[str]
    """Its key in `e2e.decoding.registry.HEADS`, which says how the head is searched."""

    @abstractmethod
    def compute_loss(self, inputs: LossInputs, objective: Objective) -> HeadLoss:
        """Return the loss of each utterance of a batch."""

    def search_inputs(self, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Return what the head's search reads, [batch, rows, size], and each utterance's number of rows.

        This runs once for each utterance, however often tuning searches it.
        """
        return memory, frames

    def search_metadata(self) -> dict[str, Any]:
        """Return the constants that the head's search needs, as plain data. An export stores them."""
        return {}


Writer = HeadModule  # its earlier name, kept for compatibility


class FrameClassifier(HeadModule):
    """A head that labels each frame, with CTC's tokens or with an HMM's states.

    It is built as ``FrameClassifier(memory_size, labels)``.
    """

    head_kind = "ctc"
    subsampling: int = 1

    @abstractmethod
    def forward(self, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Return float32 log-probabilities [batch, frames, labels], and the new lengths."""

    def compute_loss(self, inputs: LossInputs, objective: Objective) -> HeadLoss:
        """Return the CTC loss (Graves et al., 2006)."""
        log_probs, frames = self(inputs.memory, inputs.frames)
        tokens = inputs.tokens
        is_alignable = fits_ctc(frames, tokens, inputs.counts)
        if inputs.blank:  # `ctc_loss` takes token 0 for the blank
            log_probs = log_probs.roll(-inputs.blank, -1)
            tokens = (tokens - inputs.blank) % log_probs.shape[-1]
        losses = ctc_loss(log_probs, frames, tokens, torch.where(is_alignable, inputs.counts, 0))
        return HeadLoss(torch.where(is_alignable, losses, 0), is_alignable)

    def search_inputs(self, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        return self(memory, frames)

    def search_metadata(self) -> dict[str, Any]:
        return {"subsampling": self.subsampling}


class Decoder(HeadModule):
    """An attention decoder, which is built as ``Decoder(memory_size, vocabulary, **init_args)``."""

    head_kind = "attention"

    @abstractmethod
    def forward(self, memory: Tensor, valid: Tensor, previous: Tensor) -> tuple[Tensor, Tensor]:
        """Run teacher forcing on the encoder's output [batch, frames, size] and its mask [batch, frames].

        `previous` [batch, tokens] begins with the start token. Returns the logits [batch, tokens, vocabulary]
        and the cross-attention weights [batch, tokens, frames].
        """

    @abstractmethod
    def stepper(self, memory: Tensor, valid: Tensor) -> Stepper[Tensor]:
        """Return the decoder's state for a beam search, which feeds it one token at a time."""

    def forward_with_prompt(self, memory: Tensor, valid: Tensor, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """Run teacher forcing on `tokens` that begin with the search's whole prompt."""
        return self(memory, valid, tokens)

    def start_token_for(self, inputs: LossInputs) -> int:
        """Return the token that `forward` reads first. By default that is the end token too."""
        return inputs.end

    def compute_loss(self, inputs: LossInputs, objective: Objective) -> HeadLoss:
        """Return the cross-entropy of the transcript's tokens and of its end token."""
        previous = functional.pad(inputs.tokens, (1, 0), value=self.start_token_for(inputs))
        valid = valid_mask(inputs.frames, inputs.memory.shape[1])
        losses = attention_loss(self, valid, previous, inputs, objective)
        return HeadLoss(losses, fits=torch.ones_like(inputs.counts, dtype=torch.bool))
