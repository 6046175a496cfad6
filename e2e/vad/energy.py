"""Telling speech from silence. Every measure is a ratio within the recording, so gain does not matter."""

from dataclasses import dataclass

import numpy as np

from e2e.frontend.classic import FeatureConfig
from e2e.frontend.classic.spectrum import cut_frames, power_spectrum
from e2e.vad.filters import running_max, running_mean, running_min

FRAMING = FeatureConfig(window="hann", preemphasis=0.0)
"""100 frames a second."""

_BAND_EDGES = (120, 1000, 2500, 8000)  # hertz
_SMOOTHING = 9  # frames
_REACH = 150  # frames on either side in which the background and the peak are sought
_STEADY, _STEADY_SPREAD = 33, 10 ** (3.5 / 10)  # speech changes by more within so many frames
_HELD = 10 ** (10 / 10)  # a held vowel is steady too, but within this factor of the peak
_BLANK = 1e-13  # the power of digital silence: below the last bit of 16-bit audio
_RISE = 10 ** (6 / 10)  # steady noise stays within this factor of its lowest power
_RANGE = 10 ** (25 / 10)  # breaths and echoes stay further than this factor below speech


@dataclass(frozen=True)
class VadFrames:
    """What each frame holds. All arrays are [frames]."""

    power: np.ndarray
    blank: np.ndarray
    """Digital silence."""
    audible: np.ndarray
    """Above the background in some band, so it may be speech and must not be dropped."""
    loud: np.ndarray
    """Audible, and as strong as speech. A pause is a run of frames that are not loud."""


def measure_activity(samples: np.ndarray, sample_rate: int) -> VadFrames:
    bands = _band_powers(samples, sample_rate)
    smooth = _smoothed(bands)
    power, blank = smooth.sum(axis=1), bands.sum(axis=1) < _BLANK
    below_peak = running_max(power, 2 * _REACH + 1) / power
    # A soft voice just after a strong one is far below the peak, but as far above its own pauses.
    dips = running_min(np.where(running_max(blank, _SMOOTHING + 4), np.inf, power), _REACH // 3)
    above_floor = (smooth > _RISE * running_min(smooth, 2 * _REACH + 1)).any(axis=1)
    audible = above_floor & ~(_is_steady(smooth) & (below_peak > _HELD))
    return VadFrames(power, blank, audible, audible & ((below_peak < _RANGE) | (power > _RANGE * dips)))


def _is_steady(smooth: np.ndarray) -> np.ndarray:
    """Stretches in which no band changes, with their slopes: a background, even if not the lowest one."""
    spread = running_max(smooth, _STEADY) / running_min(smooth, _STEADY)
    return running_max((spread < _STEADY_SPREAD).all(axis=1), _STEADY + 2 * _SMOOTHING)


def has_speech(samples: np.ndarray, sample_rate: int) -> bool:
    """False for silence, steady noise, hum and tones, all of which normalisation makes look like speech."""
    bands = _band_powers(np.trim_zeros(samples), sample_rate)[1:-1]  # the outer frames are padded
    if len(bands) < _SMOOTHING // 2:
        return False
    # A clip that is cut tightly around one short word has no background, only the word's own slopes.
    smooth = _smoothed(bands, _SMOOTHING if len(bands) > 50 else 3)
    return bool((smooth.max(axis=0) > _RISE * smooth.min(axis=0)).any())


def _band_powers(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """[frames, bands]. A band that holds only leakage from another is raised to a steady floor."""
    frames = cut_frames(samples, sample_rate, FRAMING)
    spectrum = power_spectrum(frames, FRAMING) / frames.shape[1] ** 2
    edges = np.searchsorted(np.linspace(0, sample_rate / 2, spectrum.shape[1]), _BAND_EDGES)
    bands = np.stack([band.sum(axis=1) for band in np.split(spectrum, edges, axis=1)[1:-1]], axis=1)
    return bands + 1e-4 * spectrum.sum(axis=1, keepdims=True)


def _smoothed(bands: np.ndarray, width: int = _SMOOTHING) -> np.ndarray:
    return running_mean(bands, width) + _BLANK
