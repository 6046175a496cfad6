"""Formants, as the poles of a linear predictor that Burg's method fits to each frame.

The settings are those that Praat uses, so the values can stand beside measurements that were made with it.
"""

import numpy as np

from e2e.audio.reading import resample
from e2e.phonetics.framing import frames_at

FORMANTS = 4
"""How many are reported. One more is fitted."""
_FITTED_FORMANTS = 5
_HERTZ_PER_FORMANT = 1000  # the least room for each, where the sample rate lowers the ceiling
_WINDOW_SECONDS = 0.05  # of a Gaussian window, whose effective length is half of that
_PRE_EMPHASIS_HERTZ = 50
_MARGIN_HERTZ = 50  # a pole this close to 0 or to the ceiling only models the spectrum's slope


def track_formants(
    samples: np.ndarray, rate: int, times: np.ndarray, ceiling: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies and the bandwidths in Hz at `times`, each [times, FORMANTS], NaN where missing.

    `ceiling` is the highest frequency that is searched.
    """
    analysis_rate = 2 * ceiling
    signal = resample(samples, rate, analysis_rate).astype(np.float64)
    signal[1:] -= np.exp(-2 * np.pi * _PRE_EMPHASIS_HERTZ / analysis_rate) * signal[:-1]
    size = round(_WINDOW_SECONDS * analysis_rate)
    window = np.exp(-12 * np.linspace(-1, 1, size) ** 2) - np.exp(-12)
    order = 2 * min(_FITTED_FORMANTS, int(ceiling // _HERTZ_PER_FORMANT))
    poles = _poles(burg(frames_at(signal, analysis_rate, times, size) * window, order))
    hertz = np.angle(poles) * ceiling / np.pi
    hertz[(hertz < _MARGIN_HERTZ) | (hertz > ceiling - _MARGIN_HERTZ)] = np.nan
    bandwidths = np.where(np.isnan(hertz), np.nan, -np.log(np.abs(poles) + 1e-30) * analysis_rate / np.pi)
    lowest = hertz.argsort(axis=1)[:, :FORMANTS]
    return np.take_along_axis(hertz, lowest, axis=1), np.take_along_axis(bandwidths, lowest, axis=1)


def burg(frames: np.ndarray, order: int) -> np.ndarray:
    """Return the coefficients a [frames, order] of x[n] ≈ Σ a_k x[n-k], by Burg's method.

    With f and b the forward and backward prediction errors, and b delayed by a sample at each step:

        k = 2 f·b / (f·f + b·b)        f, b = f - k b, b - k f        a_j -= k a_{i-j};   a_i = k
    """
    predictor = np.zeros((len(frames), order))
    forward = backward = frames
    for i in range(order):
        forward, backward = forward[:, 1:], backward[:, :-1]
        energy = np.vecdot(forward, forward) + np.vecdot(backward, backward)
        reflection = (2 * np.vecdot(forward, backward) / (energy + 1e-300))[:, None]
        forward, backward = forward - reflection * backward, backward - reflection * forward
        predictor[:, :i] -= reflection * predictor[:, :i][:, ::-1]
        predictor[:, [i]] = reflection
    return predictor


def _poles(predictor: np.ndarray) -> np.ndarray:
    """Return each predictor's poles [frames, order], as the eigenvalues of its companion matrix."""
    frames, order = predictor.shape
    companion = np.tile(np.eye(order, k=-1), (frames, 1, 1))
    companion[:, 0] = predictor
    return np.linalg.eigvals(companion)
