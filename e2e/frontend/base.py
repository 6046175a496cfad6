"""The base class of the networks' feature extractors."""

import math
from abc import abstractmethod

from torch import Tensor

from e2e.frontend.augment import Augmentation
from e2e.frontend.streaming import StreamingCache
from e2e.part import Part
from lm.support.errors import InputError


class Frontend(Part):
    """A feature extractor, from waveforms to an encoder's input.

    A batch's padding must not affect the valid frames.
    """

    sample_rate: int
    hop_seconds: float
    output_size: int
    longest_seconds: float = math.inf
    """The longest clip that it accepts."""
    is_gain_sensitive: bool = True
    """Whether scaling the waveform changes the features."""
    augmentation: Augmentation | None = None
    """Set for training. A frontend applies those of the augmentations that it supports."""

    @abstractmethod
    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Map [batch, samples] to [batch, frames, output_size], with each clip's number of frames."""

    def causal(self) -> "Frontend":
        """Return the causal variant for a streaming encoder. It has the same output size, and `step`."""
        raise InputError(f"{type(self).__name__} needs a whole utterance, so its encoder cannot stream.")

    def step(self, samples: Tensor, lengths: Tensor, past: StreamingCache) -> tuple[Tensor, Tensor]:
        """Run `forward` on a stream's next samples: a whole number of hops, unless they are its last."""
        raise NotImplementedError(f"{type(self).__name__} needs a whole utterance")
