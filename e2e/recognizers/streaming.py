"""What live recognition needs of a model that can decode a chunk at a time."""

from typing import Protocol

import numpy as np

from e2e.hypothesis import Hypothesis

MAX_UTTERANCE_SECONDS = 20.0
"""The endpointer ends an utterance that grows longer than this, so a model need not hold more."""


class StreamingModel(Protocol):
    """A streaming model, part-way through an utterance. Times count from that utterance's start."""

    frame_seconds: float
    chunk_samples: int
    """The number of samples that `accept_waveform` takes at a time. Before a `reset` they may be fewer."""

    def accept_waveform(self, samples: np.ndarray) -> str:
        """Decode the next chunk, and return the best text of the utterance so far."""

    def hypothesis(self, frames: int | None = None) -> Hypothesis:
        """Return the final result for the utterance, or for its first `frames`. Then `restart` or `reset`."""

    def restart(self, frames: int) -> None:
        """Begin a new utterance so many frames into this one. The encoder keeps its streaming cache."""

    def reset(self) -> None:
        """Begin a new utterance with the next samples, and with an empty streaming cache."""
