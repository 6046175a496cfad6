"""Pitch and voicing, by Boersma's autocorrelation method (1993) on the band below 2 kHz."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from e2e.audio.reading import resample
from e2e.frontend.classic.config import PITCH_DIMS
from lm.support.jit import kernel

STEP_SECONDS = 0.01
LOWEST, HIGHEST = 60.0, 600.0
_RATE, _FINER = 4000, 4  # lags are so many times finer than samples
_WIDTH, _FFT_SIZE = 200, 288  # three of the longest periods, and one more so that no lag wraps
_CANDIDATES = 6
_VOICED, _SILENT = 0.45, 0.03  # least correlation, and least share of the clip's peak
_OCTAVE_COST, _JUMP_COST, _SWITCH_COST = 0.01, 0.35, 0.14
_MEAN_FRAMES = 151
_SPREADS = (0.3, 0.15, 0.02)  # about those of the three features in speech


class Pitch(NamedTuple):
    """Frame t is centred on t + 1/2 steps. `hertz` is 0 where it is unvoiced, and `voicing` from 0 to 1."""

    hertz: np.ndarray
    voicing: np.ndarray


def track_pitch(samples: np.ndarray, sample_rate: int) -> Pitch:
    """Each frame's peaks of correlation are candidates, beside being unvoiced. The smoothest path wins."""
    low, step = resample(samples, sample_rate, _RATE), round(STEP_SECONDS * _RATE)
    padded = np.pad(low - (low.mean() if len(low) else 0), ((_WIDTH - step) // 2, _WIDTH)).astype(np.float32)
    frames = sliding_window_view(padded, _WIDTH)[::step][: max(len(low) // step, 1)]
    window = np.hanning(_WIDTH + 2)[1:-1].astype(np.float32)
    frames = (frames - frames.mean(axis=1, keepdims=True)) * window
    hertz, heights = _peaks(_correlations(frames) / _correlations(window[None]))
    loudness = np.abs(frames[:, _WIDTH // 3 : -_WIDTH // 3]).max(axis=1) / max(np.abs(padded).max(), 1e-20)
    quietness = np.maximum(2 - loudness * (1 + _VOICED) / _SILENT, 0)
    strengths = heights - _OCTAVE_COST * np.log2(HIGHEST / hertz)
    strengths[:, 0] = _VOICED + quietness
    chosen = _smoothest(np.log2(hertz), strengths)
    voicing = heights.max(axis=1).clip(0, 1) * (1 - quietness / 2)
    return Pitch(hertz[np.arange(len(chosen)), chosen] * (chosen > 0), voicing)


def pitch_features(samples: np.ndarray, sample_rate: int, times: np.ndarray) -> np.ndarray:
    """[times, 3]: voicing, log pitch less its mean over 1.5 s, and the slope of that. All vary by about 1.

    Pitch runs straight through what is unvoiced, so that a model meets no jumps.
    """
    hertz, voicing = track_pitch(samples, sample_rate)
    features, steps, voiced = np.zeros((PITCH_DIMS, len(hertz))), np.arange(len(hertz)), np.flatnonzero(hertz)
    features[0] = voicing - 0.5
    if len(voiced) > 1:
        contour, weights = np.interp(steps, voiced, np.log(hertz[voiced])), (hertz > 0) + 1e-3
        features[1] = contour - _smoothed(weights * contour, _MEAN_FRAMES) / _smoothed(weights, _MEAN_FRAMES)
        features[2] = np.gradient(_smoothed(contour, 3))
    columns = [np.interp(times / STEP_SECONDS - 0.5, steps, column) for column in features]
    return (np.column_stack(columns) / _SPREADS).clip(-4, 4).astype(np.float32)


def _smoothed(values: np.ndarray, frames: int) -> np.ndarray:
    return np.convolve(np.pad(values, frames // 2, "edge"), np.full(frames, 1 / frames), "valid")


def _correlations(frames: np.ndarray) -> np.ndarray:
    """[frames, lags], as shares of lag 0."""
    spectrum = np.fft.rfft(frames, _FFT_SIZE)
    lags = np.fft.irfft(spectrum.real**2 + spectrum.imag**2, _FINER * _FFT_SIZE)
    return lags[:, : int(_FINER * _RATE / LOWEST) + 2] / np.maximum(lags[:, :1], 1e-30)


@kernel
def _peaks(correlations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and heights [frames, 1 + candidates] of the best peaks. Column 0 is left empty."""
    hertz = np.full((len(correlations), 1 + _CANDIDATES), HIGHEST)
    heights = np.full(hertz.shape, -9.0)
    for t in range(len(correlations)):
        for lag in range(int(_FINER * _RATE / HIGHEST) + 1, correlations.shape[1] - 1):
            before, here, after = correlations[t, lag - 1], correlations[t, lag], correlations[t, lag + 1]
            if here > 0 and before < here >= after:
                shift = (after - before) / (2 * (2 * here - before - after))  # to the top of a parabola
                height, weakest = min(here + shift * (after - before) / 4, 1.0), 1
                for place in range(2, 1 + _CANDIDATES):
                    weakest = place if heights[t, place] < heights[t, weakest] else weakest
                # The multiples of a short period are as high as it is, and must not crowd it out.
                if height > heights[t, weakest] + 4 * _OCTAVE_COST:
                    hertz[t, weakest], heights[t, weakest] = _FINER * _RATE / (lag + shift), height
    return hertz, heights


@kernel
def _smoothest(octaves: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Each frame's candidate on the path of most strength less costs of change. 0 is unvoiced."""
    frames, count = strengths.shape
    totals, previous = strengths.copy(), np.zeros((frames, count), np.int64)
    for t in range(1, frames):
        for j in range(count):
            best = -np.inf
            for i in range(count):
                jump = _JUMP_COST * abs(octaves[t, j] - octaves[t - 1, i])
                total = totals[t - 1, i] - (jump if i and j else _SWITCH_COST * (i != j))
                if total > best:
                    best, previous[t, j] = total, i
            totals[t, j] += best
    path = np.full(frames, totals[-1].argmax())
    for t in range(frames - 1, 0, -1):
        path[t - 1] = previous[t, path[t]]
    return path
