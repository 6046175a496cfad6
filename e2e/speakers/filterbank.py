"""Kaldi's log-Mel filter bank features, which WeSpeaker's and 3D-Speaker's models are trained on."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

SAMPLE_RATE = 16000
FRAMES_PER_SECOND = 100
FRAME_SHIFT_SAMPLES = SAMPLE_RATE // FRAMES_PER_SECOND
FILTERS = 80
_FRAME_SAMPLES = 400
_FFT_SIZE = 512
_LOWEST_HZ = 20
_PREEMPHASIS = 0.97
_INT16_SCALE = 32768
_ENERGY_FLOOR = 1.0  # below the noise of 16-bit audio, so that digital silence does not sway a mean
_WINDOWS = {"hamming": np.hamming(_FRAME_SAMPLES), "povey": np.hanning(_FRAME_SAMPLES) ** 0.85}


def filter_banks(samples: np.ndarray, window: str) -> np.ndarray:
    """Return [frames, 80] for samples at 16 kHz. The last frames are padded, so there is one each 10 ms."""
    count = len(samples) // FRAME_SHIFT_SAMPLES
    padded = np.pad(samples.astype(np.float32) * _INT16_SCALE, (0, _FRAME_SAMPLES))
    frames = sliding_window_view(padded, _FRAME_SAMPLES)[::FRAME_SHIFT_SAMPLES][:count]
    frames = frames - frames.mean(axis=1, keepdims=True)
    frames -= _PREEMPHASIS * np.concatenate([frames[:, :1], frames[:, :-1]], axis=1)
    spectra = np.fft.rfft(frames * _WINDOWS[window].astype(np.float32), _FFT_SIZE)
    energies = (spectra.real**2 + spectra.imag**2) @ _mel_filters()
    return np.log(np.maximum(energies, _ENERGY_FLOOR))


@cache
def _mel_filters() -> np.ndarray:
    """Return [FFT bins, filters]. Kaldi's filters are triangles on the Mel scale, not on that of Hertz."""
    bins = _mel(np.fft.rfftfreq(_FFT_SIZE, 1 / SAMPLE_RATE))
    corners, spacing = np.linspace(_mel(_LOWEST_HZ), _mel(SAMPLE_RATE / 2), FILTERS + 2, retstep=True)
    return np.maximum(0, 1 - np.abs(bins[:, None] - corners[1:-1]) / spacing).astype(np.float32)


def _mel(hertz: np.ndarray | float) -> np.ndarray:
    return 1127 * np.log1p(np.asarray(hertz) / 700)
