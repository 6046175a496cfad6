"""What encoders and decoders must do. Subclass one, and name your class in a recipe's ``class_path``."""

from abc import abstractmethod

from torch import Tensor

from e2e.frontend.streaming import StreamingCache
from e2e.part import Part
from e2e.search.attention.stepping import Selection, Stepper

__all__ = ["Decoder", "Encoder", "FrameClassifier", "Selection", "Stepper"]


class Encoder(Part):
    """Built as ``Encoder(input_size, **init_args)``. Padding must not affect the valid frames."""

    output_size: int
    subsampling: int = 1
    """Input frames to one output frame."""
    streams: bool = False
    """Whether it has `in_chunks` and `step`. It then gets a causal frontend."""

    @abstractmethod
    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """[batch, frames, input_size] to [batch, fewer frames, output_size], and the new lengths."""

    def in_chunks(self, features: Tensor, lengths: Tensor, chunk: int) -> tuple[Tensor, Tensor]:
        """`forward`, with no output frame seeing past the end of its `chunk` of output frames."""
        raise NotImplementedError

    def step(self, features: Tensor, lengths: Tensor, past: StreamingCache) -> Tensor:
        """The next chunk of one stream, as `in_chunks` would give it."""
        raise NotImplementedError


class HeadModule(Part):
    """The layers of any head. Built as ``Writer(memory_size, vocabulary, **init_args)``."""


class Decoder(HeadModule):
    """Attends to the encoder's output. Built as ``Decoder(memory_size, vocabulary, **init_args)``."""

    @abstractmethod
    def forward(self, memory: Tensor, valid: Tensor, previous: Tensor) -> tuple[Tensor, Tensor]:
        """Teacher forcing, on the encoder's output [batch, frames, size] and its mask [batch, frames].

        From `previous` [batch, tokens], returns logits [batch, tokens, vocabulary] and attention weights
        [batch, tokens, frames].
        """

    @abstractmethod
    def stepper(self, memory: Tensor, valid: Tensor) -> Stepper[Tensor]: ...


class FrameClassifier(HeadModule):
    """Labels frames: CTC's tokens, or an HMM's states. Built as ``FrameClassifier(memory_size, labels)``."""

    subsampling: int = 1

    @abstractmethod
    def forward(self, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Float32 log-probabilities [batch, frames, labels], and the new lengths."""
