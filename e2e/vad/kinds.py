"""The voice activity detectors (VADs) that the setting ``vad`` names."""

import numpy as np

from e2e.vad.base import Vad, VadFrames
from e2e.vad.energy import EnergyVad
from e2e.vad.neural import NeuralVad


class NoVad(EnergyVad):
    """A `Vad` that takes every frame for speech. Long audio is then cut where its power is lowest."""

    def classify_frames(self, samples: np.ndarray, sample_rate: int) -> VadFrames:
        energy = super().classify_frames(samples, sample_rate)
        everything = np.ones(len(energy.power), bool)
        return VadFrames(energy.power, ~everything, everything, everything, energy.certain)

    def has_speech(self, samples: np.ndarray, sample_rate: int) -> bool:
        return len(samples) > 0


def make_vad(name: str, is_untouched: bool) -> Vad:
    """Return the VAD for ``neural``, ``energy`` or ``off``, for an untouched pretrained model or another."""
    if name == "neural":
        return NeuralVad(defers_to_energy=not is_untouched)
    return EnergyVad() if name == "energy" else NoVad()
