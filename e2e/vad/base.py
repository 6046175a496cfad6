"""The interface of a voice activity detector (VAD)."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from e2e.frontend.classic import FeatureConfig

FRAMING = FeatureConfig(window="hann", preemphasis=0.0)
"""The frames that every VAD reports on, one each 10 ms."""
MAX_WORD_SECONDS = 2.0
"""A recording up to this length may be one tightly cut word, so only `Vad.has_speech` judges it."""


@dataclass(frozen=True)
class VadFrames:
    """A VAD's decisions for a stretch of audio. All arrays are [frames], in the frames of `FRAMING`.

    Args:
        power: The smoothed power. Speech that has no pause is cut where this is lowest.
        digital_silence: Whether the samples are zero, as between clips that an editor has joined.
        audible: Whether the frame may be speech, so that it must not be trimmed away.
        speech: Whether the frame is taken for speech. A pause is a run of frames that are not.
        certain: Whether the VAD is sure of that. Words far from any such frame need a high confidence.
    """

    power: np.ndarray
    digital_silence: np.ndarray
    audible: np.ndarray
    speech: np.ndarray
    certain: np.ndarray


class VadStream(Protocol):
    """A VAD's state for one live stream."""

    def accept_waveform(self, samples: np.ndarray) -> np.ndarray:
        """Take the next samples, and return whether each frame that they complete is speech."""


class Vad(Protocol):
    """A voice activity detector. It keeps no state between calls, so threads and streams can share one."""

    def classify_frames(self, samples: np.ndarray, sample_rate: int) -> VadFrames:
        """Return the decisions for each frame of the mono `samples`."""

    def has_speech(self, samples: np.ndarray, sample_rate: int) -> bool:
        """Return False for a clip that plainly holds no speech, such as silence or hum.

        This check is quick and lenient, since the clip may be a single word with no silence around it.
        """

    def stream(self, sample_rate: int) -> VadStream:
        """Return the state for a new live stream."""
