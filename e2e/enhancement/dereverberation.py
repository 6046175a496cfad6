"""Dereverberation by weighted prediction error (WPE; Nakatani and others, 2010)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from e2e.enhancement.stft import (
    TINY,
    hop_samples,
    inverse_stft,
    power_of,
    speech_band,
    stft,
    with_diagonal_loading,
)

_HOP_SECONDS = 0.016
_DELAY_FRAMES = 3  # the direct sound and the early reflections within this time are kept
_ITERATIONS = 2
_COEFFICIENTS = 40  # of each prediction, shared among the channels
_MIN_TAPS = 4
_MAX_TAPS = 20
_MIN_FRAMES_PER_COEFFICIENT = 5  # with fewer, the prediction would fit the speech itself
_POWER_FLOOR = 1e-4  # relative to a bin's mean power
_LOADING = 1e-5
_BINS_AT_A_TIME = 8  # few enough to stay in the CPU's cache


def wpe(samples: np.ndarray, rate: int) -> np.ndarray:
    """Remove the late reverberation from each channel of [channels, time], predicting it from all of them."""
    hop = hop_samples(_HOP_SECONDS, rate)
    spectra = stft(samples, hop)
    _, channels, frames = spectra.shape
    taps = min(max(_COEFFICIENTS // channels, _MIN_TAPS), _MAX_TAPS)
    if taps := min(taps, frames // (channels * _MIN_FRAMES_PER_COEFFICIENT)):
        band = speech_band(spectra, rate)
        for part in np.split(band, range(_BINS_AT_A_TIME, len(band), _BINS_AT_A_TIME)):
            part[:] = prediction_error(part, taps)
    return inverse_stft(spectra, hop, samples.shape[1])


def prediction_error(observed: np.ndarray, taps: int) -> np.ndarray:
    """Return what `taps` earlier frames do not predict of an STFT y [bins, channels, frames].

    With z those frames of all channels, and p the power of the current estimate x:

        G = (Σ z z' / p)^-1 Σ z y' / p        x = y - G' z
    """
    bins, channels, frames = observed.shape
    padded = np.pad(observed, ((0, 0), (0, 0), (_DELAY_FRAMES + taps - 1, 0)))
    earlier = sliding_window_view(padded, frames, axis=2)[:, :, :taps].reshape(bins, -1, frames)
    # BLAS multiplies a real matrix by its own transpose in half the time, and that one product has both sums.
    parts = np.concatenate([earlier.real, observed.real, earlier.imag, observed.imag], axis=1)
    real, imaginary = slice(parts.shape[1] // 2), slice(parts.shape[1] // 2, None)
    estimate = observed
    for _ in range(_ITERATIONS):
        power = power_of(estimate).mean(axis=1, keepdims=True)
        floor = _POWER_FLOOR * power.mean(axis=2, keepdims=True) + TINY
        weighted = parts * np.maximum(power, floor) ** -0.5
        product = weighted @ weighted.mT
        sums = product[:, real, real] + product[:, imaginary, imaginary]
        sums = sums + 1j * (product[:, imaginary, real] - product[:, real, imaginary])
        covariance = with_diagonal_loading(sums[:, :-channels, :-channels], _LOADING)
        filters = np.linalg.solve(covariance, sums[:, :-channels, -channels:])
        estimate = observed - filters.conj().mT.astype(earlier.dtype) @ earlier
    return estimate
