"""Linear prediction (LPC) and its perceptual variant (PLP), vectorised over frames."""

import numpy as np

from e2e.frontend.classic.spectrum import TINY


def autocorrelation(power: np.ndarray, order: int) -> np.ndarray:
    """Return the autocorrelation at lags 0 to `order`, from one-sided power spectra [frames, bins]."""
    return np.fft.irfft(power.astype(np.float64))[:, : order + 1]


def levinson_durbin(lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Run the Levinson-Durbin recursion on autocorrelations r [frames, order + 1].

    Returns the coefficients a [frames, order] of x[n] ≈ Σ a_k x[n-k], and the prediction error E [frames].

    k_i = (r_i - Σ_{j<i} a_j r_{i-j}) / E;   a_j -= k_i a_{i-j};   a_i = k_i;   E *= 1 - k_i²
    """
    predictor = np.zeros_like(lags[:, 1:])
    # A trace of white noise keeps the recursion stable on pure tones and on silence.
    error = lags[:, 0] * (1 + 1e-9) + TINY
    for i in range(predictor.shape[1]):
        known = predictor[:, :i]
        reflection = (lags[:, i + 1] - (known * lags[:, i:0:-1]).sum(axis=1)) / error
        known -= reflection[:, None] * known[:, ::-1]
        predictor[:, i] = reflection
        error = np.maximum(error * (1 - reflection**2), TINY)
    return predictor, error


def predictor_cepstra(predictor: np.ndarray, error: np.ndarray, count: int) -> np.ndarray:
    """Return the LPC cepstra [frames, count] of the all-pole power spectrum E / |1 - Σ a_k z^-k|².

    c_0 = log E;   c_n = a_n + Σ_{0<k<n} (k / n) c_k a_{n-k}
    """
    a = np.pad(predictor, ((0, 0), (1, count)))
    cepstra = np.zeros((len(predictor), count))
    cepstra[:, 0] = np.log(error)
    for n in range(1, count):
        cepstra[:, n] = a[:, n] + (cepstra[:, 1:n] * a[:, n - 1 : 0 : -1]) @ (np.arange(1, n) / n)
    return cepstra


def auditory_spectrum(bands: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return the auditory spectrum of PLP (Hermansky, 1990) from band energies and their centres in Hz.

    It applies equal-loudness weighting and cube-root compression, and repeats the first and last bands.
    """
    squared = centres**2
    weights = (squared / (squared + 1.6e5)) ** 2 * (squared + 1.44e6) / (squared + 9.61e6)
    return np.pad(np.cbrt(bands * weights), ((0, 0), (1, 1)), "edge")
