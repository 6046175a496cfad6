"""Time-frequency masks that say where speech dominates a recording by several microphones.

Spectra are shaped [bins, channels, frames], and masks [bins, frames].
"""

import numpy as np

from e2e.enhancement.noise_suppression import speech_presence, track_noise
from e2e.enhancement.stft import TINY, frame_times, power_of, with_diagonal_loading
from e2e.vad.neural import speech_probabilities

_CERTAIN_SPEECH = 0.8  # a probability of the VAD
_VAD_EXPONENT = 4  # noise that is taken for speech does more harm than the reverse
_MAX_CLUSTERED_CHANNELS = 6  # the memory grows with the square of this
_BANDS = 32  # levels are compared in bands, within which a room's peaks and notches average out
_MIN_LEVEL_RATIO = 0.2  # of the quietest to the loudest microphone, for a sound that reaches them all
_EM_ITERATIONS = 4
_MIN_PRIOR = 0.01
_LOADING = 1e-4


def speech_frames(samples: np.ndarray, rate: int, hop: int, frames: int) -> np.ndarray:
    """Return a weight from 0 to 1 for each frame of mono samples, by the VAD.

    If the VAD is never certain, as in song or at a very low SNR, it counts for less.
    """
    probabilities = speech_probabilities(samples, rate, frame_times(frames, hop, rate))
    trust = min(probabilities.max() / _CERTAIN_SPEECH, 1)
    return 1 - trust + trust * (probabilities / (probabilities.max() + TINY)) ** _VAD_EXPONENT


def presence_in_channels(spectra: np.ndarray) -> np.ndarray:
    """Return the probability [bins, channels, frames] that a bin is louder than the steady noise."""
    power = power_of(spectra)
    return speech_presence(power, track_noise(power))


class SpatialClustering:
    """Refines a mask by the direction that each bin's sound comes from.

    It runs EM on a mixture of two complex angular central Gaussians (cACGMM; Ito and others, 2016), whose
    priors change with time and are shared by all frequencies. For a direction z and a class's matrix B:

        p(z) ∝ 1 / (det B (z' B^-1 z)^channels)        B ∝ Σ posterior z z' / (z' B^-1 z)

    Args:
        sure_speech: A mask of bins that surely hold speech, which show its level at each microphone.
    """

    def __init__(self, spectra: np.ndarray, sure_speech: np.ndarray) -> None:
        spectra = spectra[:, :_MAX_CLUSTERED_CHANNELS]
        power = power_of(spectra)
        self._channels = spectra.shape[1]
        self._reaches_all = _reaches_all_microphones(power, sure_speech)
        directions = spectra / np.sqrt(power.sum(axis=1, keepdims=True) + TINY)
        # Both steps of EM are linear in z z', which is kept as the real part plus the imaginary part.
        # One is symmetric and the other antisymmetric, so nothing is lost.
        outer = (directions[:, [row]] * directions.conj() for row in range(self._channels))
        self._outer_products = np.concatenate([each.real + each.imag for each in outer], axis=1)

    def refine(self, mask: np.ndarray) -> np.ndarray:
        distances = np.ones((len(mask), 2, mask.shape[1]), np.float32)
        mask = mask * self._reaches_all
        for _ in range(_EM_ITERATIONS):
            posteriors = np.stack([mask, 1 - mask], axis=1)
            packed = (posteriors / distances) @ self._outer_products.mT
            packed = packed.reshape(-1, 2, self._channels, self._channels)
            packed /= np.einsum("...ii", packed)[..., None, None] + TINY
            shapes = with_diagonal_loading((packed + packed.mT + 1j * (packed - packed.mT)) / 2, _LOADING)
            inverses = np.linalg.inv(shapes).reshape(len(mask), 2, -1)
            distances = (inverses.real + inverses.imag).astype(np.float32) @ self._outer_products
            distances = np.maximum(distances, 1e-6)
            log_priors = np.log(posteriors.mean(axis=0).clip(_MIN_PRIOR))
            log_determinants = np.linalg.slogdet(shapes).logabsdet[..., None].astype(np.float32)
            scores = log_priors - log_determinants - self._channels * np.log(distances)
            mask = (0.5 + 0.5 * np.tanh((scores[:, 0] - scores[:, 1]) / 2)) * self._reaches_all
        return mask


def _reaches_all_microphones(power: np.ndarray, sure_speech: np.ndarray) -> np.ndarray:
    """Return a mask that is low where only some microphones are loud, as in wind or at a knock."""
    log_speech_levels = np.einsum("fct,ft->c", np.log(power + TINY), sure_speech) / (sure_speech.sum() + TINY)
    bands = np.array_split(power, min(_BANDS, len(power)))
    levels = np.stack([band.mean(axis=0) for band in bands]) / np.exp(log_speech_levels)[:, None] + TINY
    ratios = levels.min(axis=1) / levels.max(axis=1)
    return np.repeat(np.minimum(ratios / _MIN_LEVEL_RATIO, 1), [len(band) for band in bands], axis=0)
