"""Formants, as the poles of a linear predictor that Burg's method fits to each frame.

The settings are those that Praat uses, so the values can stand beside measurements that were made with it.
Two of its known errors are corrected: a low F1 that is drawn to a harmonic, and broad poles that are counted.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import uniform_filter1d

from e2e.audio.reading import resample
from e2e.phonetics.framing import frames_at

FORMANTS = 4
"""How many are reported. One more is fitted."""
_FITTED_FORMANTS = 5
_HERTZ_PER_FORMANT = 1000  # the least room for each, where the sample rate lowers the ceiling
_WINDOW_SECONDS = 0.05  # of a Gaussian window, whose effective length is half of that
_PRE_EMPHASIS_HERTZ = 50
_MARGIN_HERTZ = 50  # a pole this close to 0 or to the ceiling only models the spectrum's slope
_MAX_BANDWIDTH_HERTZ = 1000  # and so does one that is broader than this
# Where the prediction error is almost all in the glottal pulses, the poles are sharp and can be held to more.
_MAX_ERROR_BETWEEN_PULSES = 0.15  # the median squared error, as a share of the mean
_MAX_CLEAN_BANDWIDTH_HERTZ = 400
_MIN_HARMONICS_BELOW_F1 = 2.5  # with fewer, they sample its peak too sparsely for least squares
_ERROR_SMOOTHING_SAMPLES = 5


def track_formants(
    samples: np.ndarray, rate: int, times: np.ndarray, pitch: np.ndarray, ceiling: float
) -> np.ndarray:
    """Return the frequencies and the bandwidths in Hz, as [times, 2, FORMANTS] with NaN for what is missing.

    `pitch` is in Hz at each of `times`, and `ceiling` is the highest frequency that is searched.
    """
    analysis_rate = 2 * ceiling
    signal = resample(samples, rate, analysis_rate).astype(np.float64)
    signal[1:] -= np.exp(-2 * np.pi * _PRE_EMPHASIS_HERTZ / analysis_rate) * signal[:-1]
    size = round(_WINDOW_SECONDS * analysis_rate)
    window = np.exp(-12 * np.linspace(-1, 1, size) ** 2) - np.exp(-12)
    frames = frames_at(signal, analysis_rate, times, size)
    predictor = burg(frames * window, 2 * min(_FITTED_FORMANTS, int(ceiling // _HERTZ_PER_FORMANT)))
    errors = _prediction_errors(frames, predictor)
    middle = errors[:, size // 4 : -size // 4]
    has_clean_pulses = np.median(middle, axis=1) < _MAX_ERROR_BETWEEN_PULSES * middle.mean(axis=1)
    max_bandwidths = np.where(has_clean_pulses, _MAX_CLEAN_BANDWIDTH_HERTZ, _MAX_BANDWIDTH_HERTZ)
    formants = _resonances(predictor, ceiling, max_bandwidths)
    again = has_clean_pulses | (formants[:, 0, 0] < _MIN_HARMONICS_BELOW_F1 * pitch)
    robust = _robust_predictor(frames[again], window, errors[again])
    formants[again] = _resonances(robust, ceiling, max_bandwidths[again])
    return formants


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


def _prediction_errors(frames: np.ndarray, predictor: np.ndarray) -> np.ndarray:
    """Return the squared error at each sample that has enough before it, [frames, size - order]."""
    runs = sliding_window_view(frames, predictor.shape[1] + 1, axis=1)
    return (runs[..., -1] - np.einsum("fnk,fk->fn", runs[..., -2::-1], predictor)) ** 2


def _robust_predictor(frames: np.ndarray, window: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Fit a predictor with little weight on the glottal pulses, where an earlier one's `errors` are large.

    This is one step of robust linear prediction (Lee, 1988).
    """
    order = frames.shape[1] - errors.shape[1]
    runs = sliding_window_view(frames, order + 1, axis=1)
    earlier, wanted = np.ascontiguousarray(runs[..., -2::-1]), runs[..., -1:]
    taper = window[order:] ** 2
    relative = errors / (errors @ taper / taper.sum() + 1e-300)[:, None]
    weighted = earlier * (taper / (1 + uniform_filter1d(relative, _ERROR_SMOOTHING_SAMPLES)))[..., None]
    return (np.linalg.pinv(weighted.mT @ earlier, hermitian=True) @ (weighted.mT @ wanted))[..., 0]


def _resonances(predictor: np.ndarray, ceiling: float, max_bandwidths: np.ndarray) -> np.ndarray:
    """Return the frequencies and bandwidths of the lowest poles: the eigenvalues of a companion matrix."""
    frames, order = predictor.shape
    companion = np.tile(np.eye(order, k=-1), (frames, 1, 1))
    companion[:, 0] = predictor
    poles = np.linalg.eigvals(companion)
    hertz = np.angle(poles) * ceiling / np.pi
    bandwidths = np.abs(np.log(np.abs(poles) + 1e-30)) * 2 * ceiling / np.pi
    is_formant = (
        (hertz > _MARGIN_HERTZ) & (hertz < ceiling - _MARGIN_HERTZ) & (bandwidths < max_bandwidths[:, None])
    )
    found = np.where(is_formant[:, None], np.stack([hertz, bandwidths], axis=1), np.nan)
    return np.take_along_axis(found, found[:, :1].argsort(axis=2)[..., :FORMANTS], axis=2)
