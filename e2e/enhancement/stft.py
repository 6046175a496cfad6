"""The short-time Fourier transform (STFT) and its exact inverse."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

HOPS_PER_WINDOW = 4
_SPEECH_BAND_HERTZ = 8000
TINY = 1e-12
"""A power that is far below any sound's, for signals whose peak is about 1."""


def hop_samples(seconds: float, rate: int) -> int:
    """Return the power of two that is nearest to this time in samples, which keeps the FFT fast."""
    return 2 ** round(np.log2(seconds * rate))


def stft(samples: np.ndarray, hop: int) -> np.ndarray:
    """Map [channels, time] to [bins, channels, frames], with a Hann window of four hops."""
    size = HOPS_PER_WINDOW * hop
    padded = np.pad(samples, ((0, 0), (size - hop, size - hop + -samples.shape[1] % hop)))
    frames = sliding_window_view(padded, size, axis=1)[:, ::hop]
    return np.ascontiguousarray(np.fft.rfft(frames * _window(size)).transpose(2, 0, 1))


def inverse_stft(spectra: np.ndarray, hop: int, length: int) -> np.ndarray:
    """Map [bins, channels, frames] back to [channels, length], by weighted overlap-add."""
    window = _window(HOPS_PER_WINDOW * hop)
    frames = np.fft.irfft(spectra.transpose(1, 2, 0)) * (window * hop / (window @ window))
    channels, count, _ = frames.shape
    samples = np.zeros((channels, count + HOPS_PER_WINDOW - 1, hop), frames.dtype)
    for part in range(HOPS_PER_WINDOW):
        samples[:, part : part + count] += frames[..., part * hop : (part + 1) * hop]
    return samples[:, HOPS_PER_WINDOW - 1 :].reshape(channels, -1)[:, :length]


def frame_times(frames: int, hop: int, rate: int) -> np.ndarray:
    """Return the centre of each frame, in seconds."""
    return (np.arange(frames) + 1 - HOPS_PER_WINDOW / 2) * (hop / rate)


def speech_band(spectra: np.ndarray, rate: int) -> np.ndarray:
    """Return a view of the bins up to 8 kHz. Little of speech or of its reverberation lies above them."""
    return spectra[: round(len(spectra) * _SPEECH_BAND_HERTZ / (rate / 2))]


def power_of(spectra: np.ndarray) -> np.ndarray:
    return spectra.real**2 + spectra.imag**2


def with_diagonal_loading(covariances: np.ndarray, share: float) -> np.ndarray:
    """Return [..., n, n] in double precision, with a `share` of the mean power added so that it inverts."""
    size = covariances.shape[-1]
    mean_power = np.einsum("...ii", covariances).real[..., None, None] / size
    return covariances + (share * mean_power + TINY) * np.eye(size)


def _window(size: int) -> np.ndarray:
    return np.hanning(size + 1)[:-1].astype(np.float32)
