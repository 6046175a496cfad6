"""Short-time analysis: framing, dither, the power spectrum, spectral subtraction and Mel filters."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from e2e.frontend.classic.config import FeatureConfig
from lm.support.errors import InputError

TINY = 1e-20
"""The floor of every energy: far below the quietest 24-bit signal."""

_WINDOWS: dict[str, Callable[[int], np.ndarray]] = {
    "hamming": np.hamming,
    "hann": np.hanning,
    "rectangular": np.ones,
}
_NOISE_SHARE = 0.1  # spectral subtraction estimates the noise from this share of the frames
_SPECTRAL_FLOOR = 0.02  # as a share of the noise spectrum


def frame_shift_samples(sample_rate: int, config: FeatureConfig) -> int:
    """Return the frame shift in samples."""
    return max(1, round(config.frame_seconds * sample_rate))


def cut_frames(samples: np.ndarray, sample_rate: int, config: FeatureConfig) -> np.ndarray:
    """Return overlapping frames [frames, window], each with its DC offset removed.

    There is a frame for each whole frame shift in the clip, and it is centred on that shift.
    """
    step = frame_shift_samples(sample_rate, config)
    width = max(2, round(config.window_seconds * sample_rate))
    count = len(samples) // step
    if count == 0:
        return np.zeros((0, width), np.float32)
    padded = np.pad(samples.astype(np.float32, copy=False), (width // 2 - step // 2, width), "symmetric")
    frames = sliding_window_view(padded, width)[::step][:count]
    return frames - frames.mean(axis=1, keepdims=True)


def dithered(samples: np.ndarray, share: float) -> np.ndarray:
    """Return the samples with dither at `share` of their peak. The noise is fixed, so results repeat."""
    if share == 0:
        return samples
    peak = max(float(np.abs(samples).max(initial=0)), 1e-4)
    return samples + np.float32(share * peak) * np.resize(_dither_noise(), len(samples))


@cache
def _dither_noise() -> np.ndarray:
    return np.random.RandomState(0).standard_normal(100_003).astype(np.float32)


def frame_energy(frames: np.ndarray) -> np.ndarray:
    """Return each frame's sum of squares, floored at `TINY`."""
    return np.maximum(np.einsum("tn,tn->t", frames, frames), TINY)


def power_spectrum(frames: np.ndarray, config: FeatureConfig, max_lag: int = 0) -> np.ndarray:
    """Return the power spectrum [frames, bins] after pre-emphasis and windowing.

    The FFT is long enough that autocorrelation lags up to `max_lag` do not wrap around.
    """
    width = frames.shape[1]
    windowed = np.zeros((len(frames), 1 << (width + max_lag - 1).bit_length()), np.float32)
    windowed[:, 1:width] = frames[:, 1:] - config.preemphasis * frames[:, :-1]
    windowed[:, 0] = (1 - config.preemphasis) * frames[:, 0]
    windowed[:, :width] *= _WINDOWS[config.window](width).astype(np.float32)
    spectrum = np.fft.rfft(windowed)
    power = spectrum.real**2 + spectrum.imag**2
    return subtract_noise(power, config.subtraction) if config.subtraction and len(power) else power


def subtract_noise(power: np.ndarray, factor: float) -> np.ndarray:
    """Apply spectral subtraction, max(P - factor N, floor N). N is the mean of the quietest frames."""
    quietest = np.argsort(power.sum(axis=1))[: max(1, int(_NOISE_SHARE * len(power)))]
    noise = power[quietest].mean(axis=0)
    return np.maximum(power - factor * noise, _SPECTRAL_FLOOR * noise)


def _mel(hertz: np.ndarray | float) -> np.ndarray:
    return 1127 * np.log1p(np.asarray(hertz) / 700)


@cache
def mel_filters(bins: int, sample_rate: int, config: FeatureConfig) -> tuple[np.ndarray, np.ndarray]:
    """Return triangular filters [bins, bands], evenly spaced in Mel, and their centres in Hz."""
    high = sample_rate / 2 if config.high_hertz is None else config.high_hertz
    if not config.low_hertz < high <= sample_rate / 2:
        raise InputError(
            f"The filters span {config.low_hertz:g} to {high:g} Hz, but the audio ends at "
            f"{sample_rate / 2:g} Hz. Lower low_hertz or high_hertz."
        )
    edges, spacing = np.linspace(_mel(config.low_hertz), _mel(high), config.bands + 2, retstep=True)
    offsets = _mel(np.linspace(0, sample_rate / 2, bins))[:, None] - edges[1:-1]
    triangles = np.maximum(0, 1 - np.abs(offsets) / spacing)
    return triangles.astype(np.float32), 700 * np.expm1(edges[1:-1] / 1127)
