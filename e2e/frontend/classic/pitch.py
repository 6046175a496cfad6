"""Pitch (F0) tracking by the autocorrelation method (Boersma, 1993), on the band below 2 kHz."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from e2e.audio.reading import resample
from e2e.frontend.classic.config import PITCH_DIMS
from lm.support.jit import kernel

STEP_SECONDS = 0.01
MIN_PITCH_HERTZ = 60.0
MAX_PITCH_HERTZ = 600.0
_ANALYSIS_RATE = 4000  # Hz
_LAG_UPSAMPLING = 4  # autocorrelation lags for each sample
_WINDOW_SAMPLES = 200  # three of the longest pitch periods
_FFT_SIZE = 288  # at least one period more than the window, so that no lag wraps around
_CANDIDATES = 6  # voiced candidates in each frame
_VOICING_THRESHOLD = 0.45  # in normalised autocorrelation
_SILENCE_THRESHOLD = 0.03  # as a share of the clip's peak amplitude
# The costs of the Viterbi search, in units of normalised autocorrelation.
_OCTAVE_COST = 0.01  # for each octave that a candidate lies below the highest pitch
_OCTAVE_JUMP_COST = 0.35  # for each octave of change between two frames
_VOICING_CHANGE_COST = 0.14
_MEAN_FRAMES = 151  # the window of the moving mean that is subtracted from log pitch
_FEATURE_STDS = (0.3, 0.15, 0.02)  # typical of voicing, log pitch and delta pitch in speech


class Pitch(NamedTuple):
    """A pitch track. Frame t is centred on (t + 1/2) * `STEP_SECONDS`.

    `hertz` is 0 in unvoiced frames, and `voicing` is a strength from 0 to 1.
    """

    hertz: np.ndarray
    voicing: np.ndarray


def track_pitch(samples: np.ndarray, sample_rate: int) -> Pitch:
    """Return the pitch track: the Viterbi path through each frame's autocorrelation peaks or "unvoiced"."""
    downsampled = resample(samples, sample_rate, _ANALYSIS_RATE)
    step = round(STEP_SECONDS * _ANALYSIS_RATE)
    centred = downsampled - (downsampled.mean() if len(downsampled) else 0)
    padded = np.pad(centred, ((_WINDOW_SAMPLES - step) // 2, _WINDOW_SAMPLES)).astype(np.float32)
    frames = sliding_window_view(padded, _WINDOW_SAMPLES)[::step][: max(len(downsampled) // step, 1)]
    window = np.hanning(_WINDOW_SAMPLES + 2)[1:-1].astype(np.float32)
    frames = (frames - frames.mean(axis=1, keepdims=True)) * window
    hertz, heights = _candidate_peaks(_autocorrelations(frames) / _autocorrelations(window[None]))
    middles = frames[:, _WINDOW_SAMPLES // 3 : -_WINDOW_SAMPLES // 3]
    loudness = np.abs(middles).max(axis=1) / max(np.abs(padded).max(), 1e-20)
    quietness = np.maximum(2 - loudness * (1 + _VOICING_THRESHOLD) / _SILENCE_THRESHOLD, 0)
    strengths = heights - _OCTAVE_COST * np.log2(MAX_PITCH_HERTZ / hertz)
    strengths[:, 0] = _VOICING_THRESHOLD + quietness
    chosen = _viterbi(np.log2(hertz), strengths)
    voicing = heights.max(axis=1).clip(0, 1) * (1 - quietness / 2)
    return Pitch(np.where(chosen > 0, hertz[np.arange(len(chosen)), chosen], 0.0), voicing)


def pitch_features(samples: np.ndarray, sample_rate: int, times: np.ndarray) -> np.ndarray:
    """Return voicing, mean-normalised log pitch and delta pitch at `times` in seconds, as [times, 3].

    Each is scaled to about unit variance. Pitch is interpolated through unvoiced frames, so it has no jumps.
    """
    hertz, voicing = track_pitch(samples, sample_rate)
    features = np.zeros((PITCH_DIMS, len(hertz)))
    steps = np.arange(len(hertz))
    voiced = np.flatnonzero(hertz)
    features[0] = voicing - 0.5
    if len(voiced) > 1:
        contour = np.interp(steps, voiced, np.log(hertz[voiced]))
        weights = np.where(hertz > 0, 1.0, 0.0) + 1e-3
        mean = _moving_average(weights * contour, _MEAN_FRAMES) / _moving_average(weights, _MEAN_FRAMES)
        features[1] = contour - mean
        features[2] = np.gradient(_moving_average(contour, 3))
    columns = [np.interp(times / STEP_SECONDS - 0.5, steps, column) for column in features]
    return (np.column_stack(columns) / _FEATURE_STDS).clip(-4, 4).astype(np.float32)


def _moving_average(values: np.ndarray, frames: int) -> np.ndarray:
    return np.convolve(np.pad(values, frames // 2, "edge"), np.full(frames, 1 / frames), "valid")


def _autocorrelations(frames: np.ndarray) -> np.ndarray:
    """Return the upsampled autocorrelations [frames, lags], normalised by lag 0."""
    spectrum = np.fft.rfft(frames, _FFT_SIZE)
    lags = np.fft.irfft(spectrum.real**2 + spectrum.imag**2, _LAG_UPSAMPLING * _FFT_SIZE)
    return lags[:, : int(_LAG_UPSAMPLING * _ANALYSIS_RATE / MIN_PITCH_HERTZ) + 2] / np.maximum(
        lags[:, :1], 1e-30
    )


@kernel
def _candidate_peaks(correlations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies and heights [frames, 1 + candidates] of the highest autocorrelation peaks.

    Column 0 is reserved for the unvoiced candidate.
    """
    hertz = np.full((len(correlations), 1 + _CANDIDATES), MAX_PITCH_HERTZ)
    heights = np.full(hertz.shape, -9.0)
    for t in range(len(correlations)):
        for lag in range(
            int(_LAG_UPSAMPLING * _ANALYSIS_RATE / MAX_PITCH_HERTZ) + 1, correlations.shape[1] - 1
        ):
            before, here, after = correlations[t, lag - 1], correlations[t, lag], correlations[t, lag + 1]
            if here > 0 and before < here >= after:
                shift = (after - before) / (2 * (2 * here - before - after))  # parabolic interpolation
                height = min(here + shift * (after - before) / 4, 1.0)
                weakest = 1
                for place in range(2, 1 + _CANDIDATES):
                    weakest = place if heights[t, place] < heights[t, weakest] else weakest
                # The multiples of a short period are as high as it is, and must not crowd it out.
                if height > heights[t, weakest] + 4 * _OCTAVE_COST:
                    hertz[t, weakest] = _LAG_UPSAMPLING * _ANALYSIS_RATE / (lag + shift)
                    heights[t, weakest] = height
    return hertz, heights


@kernel
def _viterbi(octaves: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Return each frame's candidate on the path of highest strength less transition costs. 0 is unvoiced."""
    frames, count = strengths.shape
    totals = strengths.copy()
    previous = np.zeros((frames, count), np.int64)
    for t in range(1, frames):
        for j in range(count):
            best = -np.inf
            for i in range(count):
                jump = _OCTAVE_JUMP_COST * abs(octaves[t, j] - octaves[t - 1, i])
                voicing_change = _VOICING_CHANGE_COST if i != j else 0.0
                total = totals[t - 1, i] - (jump if i and j else voicing_change)
                if total > best:
                    best, previous[t, j] = total, i
            totals[t, j] += best
    path = np.full(frames, totals[-1].argmax())
    for t in range(frames - 1, 0, -1):
        path[t - 1] = previous[t, path[t]]
    return path
