"""Energy-based voice activity detection (VAD).

Every threshold is a ratio of two powers within the recording, so its gain does not matter.
"""

import numpy as np

from e2e.frontend.classic.spectrum import cut_frames, frame_shift_samples, power_spectrum
from e2e.vad.base import FRAMING, Vad, VadFrames, VadStream
from e2e.vad.filters import running_max, running_mean, running_min


def _power_ratio(decibels: float) -> float:
    return 10 ** (decibels / 10)


_BAND_EDGES_HZ = (120, 1000, 2500, 8000)
_LEAKAGE_FLOOR = 1e-4  # the share of a frame's power that is added to each band
_DIGITAL_SILENCE_POWER = 1e-13  # below the last bit of 16-bit audio

_SMOOTHING_FRAMES = 9
_SHORT_CLIP_FRAMES = 50
_SHORT_CLIP_SMOOTHING_FRAMES = 3
_CONTEXT_FRAMES = 301  # in which the noise floor and the peak are sought
_LOCAL_DIP_FRAMES = 50
_STATIONARY_FRAMES = 33

_STATIONARY_RATIO = _power_ratio(3.5)  # speech changes by more than this within _STATIONARY_FRAMES
_HELD_VOWEL_RATIO = _power_ratio(10)  # a held vowel is stationary too, but this close to the peak
_NOISE_RATIO = _power_ratio(6)  # stationary noise stays this close to its lowest power
_SPEECH_RATIO = _power_ratio(25)  # breaths and echoes stay further than this below speech


class EnergyVad:
    """A `Vad` that compares the power in three frequency bands with the noise floor and the peak nearby.

    It rejects silence, stationary noise, hum and tones. Music and other changing sounds pass as speech.
    """

    def classify_frames(self, samples: np.ndarray, sample_rate: int) -> VadFrames:
        bands = _band_powers(samples, sample_rate)
        smoothed = _smoothed(bands, _SMOOTHING_FRAMES)
        power = smoothed.sum(axis=1)
        digital_silence = bands.sum(axis=1) < _DIGITAL_SILENCE_POWER

        below_peak = running_max(power, _CONTEXT_FRAMES) / power
        above_noise_floor = (smoothed > _NOISE_RATIO * running_min(smoothed, _CONTEXT_FRAMES)).any(axis=1)
        audible = above_noise_floor & ~(_is_stationary(smoothed) & (below_peak > _HELD_VOWEL_RATIO))

        # A soft voice just after a strong one is far below the peak, but as far above its own pauses.
        near_digital_silence = running_max(digital_silence, _SMOOTHING_FRAMES + 4)
        local_dips = running_min(np.where(near_digital_silence, np.inf, power), _LOCAL_DIP_FRAMES)
        speech = audible & ((below_peak < _SPEECH_RATIO) | (power > _SPEECH_RATIO * local_dips))
        return VadFrames(power, digital_silence, audible, speech, certain=speech)

    def has_speech(self, samples: np.ndarray, sample_rate: int) -> bool:
        return has_speech(samples, sample_rate)

    def stream(self, sample_rate: int) -> VadStream:
        return SlidingWindowStream(self, sample_rate)


class SlidingWindowStream:
    """A `VadStream` that classifies the new samples together with the three seconds before them."""

    def __init__(self, vad: Vad, sample_rate: int) -> None:
        self._vad = vad
        self._sample_rate = sample_rate
        self._recent = np.zeros(0, np.float32)

    def accept_waveform(self, samples: np.ndarray) -> np.ndarray:
        shift = frame_shift_samples(self._sample_rate, FRAMING)
        old_frames = len(self._recent) // shift
        recent = np.concatenate([self._recent, samples])
        self._recent = recent[max(0, len(recent) // shift - _CONTEXT_FRAMES) * shift :]
        return self._vad.classify_frames(recent, self._sample_rate).speech[old_frames:]


def has_speech(samples: np.ndarray, sample_rate: int) -> bool:
    """Return whether the power of any band varies as much as it does in speech.

    This is False for silence, stationary noise, hum and tones. Recognisers check it, because feature
    normalisation makes all of those look like speech.
    """
    bands = _band_powers(np.trim_zeros(samples), sample_rate)[1:-1]  # the outer frames are padded
    if len(bands) < _SMOOTHING_FRAMES // 2:
        return False
    # A clip that is cut tightly around one short word has no background, only the word's onset and decay.
    width = _SMOOTHING_FRAMES if len(bands) > _SHORT_CLIP_FRAMES else _SHORT_CLIP_SMOOTHING_FRAMES
    smoothed = _smoothed(bands, width)
    return bool((smoothed.max(axis=0) > _NOISE_RATIO * smoothed.min(axis=0)).any())


def _is_stationary(smoothed: np.ndarray) -> np.ndarray:
    """Return [frames]: whether a frame lies in, or at the edge of, a stretch in which no band changes."""
    spread = running_max(smoothed, _STATIONARY_FRAMES) / running_min(smoothed, _STATIONARY_FRAMES)
    return running_max((spread < _STATIONARY_RATIO).all(axis=1), _STATIONARY_FRAMES + 2 * _SMOOTHING_FRAMES)


def _band_powers(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """Return the power [frames, bands]. A floor keeps spectral leakage from looking like a change."""
    frames = cut_frames(samples, sample_rate, FRAMING)
    spectrum = power_spectrum(frames, FRAMING) / frames.shape[1] ** 2
    edges = np.searchsorted(np.linspace(0, sample_rate / 2, spectrum.shape[1]), _BAND_EDGES_HZ)
    bands = np.stack([band.sum(axis=1) for band in np.split(spectrum, edges, axis=1)[1:-1]], axis=1)
    return bands + _LEAKAGE_FLOOR * spectrum.sum(axis=1, keepdims=True)


def _smoothed(bands: np.ndarray, width: int) -> np.ndarray:
    return running_mean(bands, width) + _DIGITAL_SILENCE_POWER
