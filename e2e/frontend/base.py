"""What every frontend does."""

import math
from abc import abstractmethod

from torch import Tensor

from e2e.frontend.augment import Augmentation
from e2e.frontend.streaming import StreamingCache
from e2e.part import Part
from lm.support.errors import InputError


class Frontend(Part):
    """Samples in, an encoder's input out. Padding must not affect the valid frames."""

    sample_rate: int
    hop_seconds: float
    output_size: int
    longest_seconds: float = math.inf
    hears_gain: bool = True
    augmentation: Augmentation | None = None
    """Set for training. A frontend applies what it can of it."""

    @abstractmethod
    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """[batch, samples] to [batch, frames, output_size], and each clip's number of frames."""

    def causal(self) -> "Frontend":
        """Its form for a streaming encoder: one of the same output size that has `step`."""
        raise InputError(f"{type(self).__name__} needs a whole utterance, so its encoder cannot stream.")

    def step(self, samples: Tensor, lengths: Tensor, past: StreamingCache) -> tuple[Tensor, Tensor]:
        """`forward` for the next samples of a stream: a whole number of hops, unless they are its last."""
        raise NotImplementedError(f"{type(self).__name__} needs a whole utterance")
