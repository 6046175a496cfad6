"""The interface of a voice activity detector (VAD)."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from e2e.frontend.classic import FeatureConfig

FRAMING = FeatureConfig(window="hann", preemphasis=0.0)
"""The frames that every VAD reports on, one each 10 ms."""


@dataclass(frozen=True)
class VadFrames:
    """A VAD's decisions for a stretch of audio. All arrays are [frames], in the frames of `FRAMING`.

    Args:
        power: The smoothed power. Speech that has no pause is cut where this is lowest.
        digital_silence: Whether the samples are zero, as between clips that an editor has joined.
        audible: Whether the frame may be speech, so that it must not be trimmed away.
        speech: Whether the frame is taken for speech. A pause is a run of frames that are not.
    """

    power: np.ndarray
    digital_silence: np.ndarray
    audible: np.ndarray
    speech: np.ndarray


class Vad(Protocol):
    """A voice activity detector. It keeps no state between calls, so threads and streams can share one."""

    def classify_frames(self, samples: np.ndarray, sample_rate: int) -> VadFrames:
        """Return the decisions for each frame of the mono `samples`."""

    def has_speech(self, samples: np.ndarray, sample_rate: int) -> bool:
        """Return whether a clip is worth recognising. It may be a single word with no silence around it."""
