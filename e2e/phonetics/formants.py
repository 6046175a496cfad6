"""Formants, as the poles of a linear predictor that Burg's method fits to each frame.

The settings are those that Praat uses, so the values can stand beside measurements that were made with it.
Two known errors of the method are corrected by a second, robust fit. A low F1 is drawn to a harmonic. And in
a very clean voice, such as a synthetic one, spare poles settle between the formants and would be counted.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import uniform_filter1d
from scipy.signal import resample

from e2e.phonetics.framing import frames_at

FORMANTS = 4
"""How many are reported. One more is fitted."""
_FITTED_FORMANTS = 5
_HERTZ_PER_FORMANT = 1000  # the least room for each, where the sample rate lowers the ceiling
_WINDOW_SECONDS = 0.05  # of a Gaussian window, whose effective length is half of that
_PRE_EMPHASIS_HERTZ = 50
_MARGIN_HERTZ = 50  # a pole this close to 0 or to the ceiling only models the spectrum's slope
_MIN_HARMONICS_BELOW_F1 = 2  # with fewer, they sample its peak too sparsely for least squares
# Where most frames have three sharp poles, as a synthetic vowel's do, a broad pole among them is spare.
_SHARP_BANDWIDTH_HERTZ = 220
_MIN_SHARP_SHARE = 0.7
_SPARE_BANDWIDTH_HERTZ = 400
_ERROR_SMOOTHING_SAMPLES = 5


def track_formants(
    samples: np.ndarray, rate: int, times: np.ndarray, pitch: np.ndarray, ceiling: float
) -> np.ndarray:
    """Return the frequencies and the bandwidths in Hz, as [times, 2, FORMANTS] with NaN for what is missing.

    `times` are those of at least one voiced frame, and `pitch` is in Hz at each of them. `ceiling` is the
    highest frequency that is searched.
    """
    analysis_rate = 2 * ceiling
    # By FFT, since a filter's roll-off below the ceiling would pull every pole down by about 2%.
    signal = resample(samples.astype(np.float64), round(len(samples) * analysis_rate / rate))
    signal[1:] -= np.exp(-2 * np.pi * _PRE_EMPHASIS_HERTZ / analysis_rate) * signal[:-1]
    size = round(_WINDOW_SECONDS * analysis_rate)
    window = np.exp(-12 * np.linspace(-1, 1, size) ** 2) - np.exp(-12)
    frames = frames_at(signal, analysis_rate, times, size)
    predictor = burg(frames * window, 2 * min(_FITTED_FORMANTS, int(ceiling // _HERTZ_PER_FORMANT)))
    plain = _resonances(predictor, ceiling)
    robust = _resonances(_robust_predictor(frames, window, predictor), ceiling)
    is_biased = plain[:, 0, 0] < _MIN_HARMONICS_BELOW_F1 * pitch
    is_sharp = (robust[:, 1] < _SHARP_BANDWIDTH_HERTZ).sum(axis=1) >= 3
    is_sharp &= is_sharp.mean() > _MIN_SHARP_SHARE
    formants = np.where((is_biased | is_sharp)[:, None, None], robust, plain)
    is_spare = is_sharp[:, None] & (formants[:, 1] > _SPARE_BANDWIDTH_HERTZ)
    return _by_frequency(np.where(is_spare[:, None], np.nan, formants))[..., :FORMANTS]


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


def _robust_predictor(frames: np.ndarray, window: np.ndarray, predictor: np.ndarray) -> np.ndarray:
    """Fit the predictor again, with little weight on the glottal pulses, where its error is large.

    This is one step of robust linear prediction (Lee, 1988).
    """
    order = predictor.shape[1]
    runs = sliding_window_view(frames, order + 1, axis=1)
    earlier, wanted = np.ascontiguousarray(runs[..., -2::-1]), runs[..., -1:]
    taper = window[order:] ** 2
    errors = (wanted - earlier @ predictor[..., None])[..., 0] ** 2
    relative = errors / (errors @ taper / taper.sum() + 1e-300)[:, None]
    weighted = earlier * (taper / (1 + uniform_filter1d(relative, _ERROR_SMOOTHING_SAMPLES)))[..., None]
    return (np.linalg.pinv(weighted.mT @ earlier, hermitian=True) @ (weighted.mT @ wanted))[..., 0]


def _resonances(predictor: np.ndarray, ceiling: float) -> np.ndarray:
    """Return the poles' frequencies and bandwidths. The poles are the eigenvalues of a companion matrix."""
    frames, order = predictor.shape
    companion = np.tile(np.eye(order, k=-1), (frames, 1, 1))
    companion[:, 0] = predictor
    poles = np.linalg.eigvals(companion)
    hertz = np.angle(poles) * ceiling / np.pi
    bandwidths = np.abs(np.log(np.abs(poles) + 1e-30)) * 2 * ceiling / np.pi
    is_inside = (hertz > _MARGIN_HERTZ) & (hertz < ceiling - _MARGIN_HERTZ)
    return _by_frequency(np.where(is_inside[:, None], np.stack([hertz, bandwidths], axis=1), np.nan))


def _by_frequency(resonances: np.ndarray) -> np.ndarray:
    """Sort [frames, 2, poles] by frequency, with the missing ones last."""
    return np.take_along_axis(resonances, resonances[:, :1].argsort(axis=2), axis=2)
