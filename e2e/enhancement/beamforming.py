"""Beamformers, which combine several microphones into one channel that is in time with the first.

They need no geometry of the array. Samples are shaped [channels, time], and spectra [bins, channels, frames].
"""

import numpy as np

from e2e.enhancement.masks import SpatialClustering, presence_in_channels, speech_frames
from e2e.enhancement.noise_suppression import wiener_filter
from e2e.enhancement.stft import (
    HOPS_PER_WINDOW,
    TINY,
    hop_samples,
    inverse_stft,
    power_of,
    speech_band,
    stft,
    with_diagonal_loading,
)

_HOP_SECONDS = 0.064  # a window of four hops holds most of a room's impulse response
_MIN_HOP_SECONDS = 0.016
_MIN_FRAMES = 64  # for estimating covariances. A short clip gets a shorter hop.
_LAG_UPSAMPLING = 8
_LOADING = 1e-4
_MIN_DIRECTION_GAIN = 0.05
_POSTFILTER_MIN_GAIN = 10 ** (-6 / 20)


def delay_and_sum(samples: np.ndarray, rate: int) -> np.ndarray:
    """Align the channels by the speech's time differences of arrival, and average them."""
    hop = _hop(samples, rate)
    spectra = stft(samples, hop)
    band = speech_band(spectra, rate)
    presence = presence_in_channels(band).min(axis=1) * speech_frames(samples[0], rate, hop, band.shape[2])
    cycles_per_sample = np.linspace(0, 0.5, len(spectra))[:, None]
    advance = np.exp(2j * np.pi * cycles_per_sample * arrival_delays(band, presence, hop))
    aligned = spectra * advance[..., None].astype(spectra.dtype)
    return inverse_stft(aligned.mean(axis=1, keepdims=True), hop, samples.shape[1])


def arrival_delays(spectra: np.ndarray, presence: np.ndarray, hop: int) -> np.ndarray:
    """Return the samples by which speech reaches each channel after the first, up to a hop either way.

    This is GCC-PHAT (Knapp and Carter, 1976), with each bin weighted by the `presence` of speech.
    """
    cross = spectra * spectra[:, :1].conj()
    cross = (cross * (presence[:, None] / (np.abs(cross) + TINY))).sum(axis=2)
    correlations = np.fft.irfft(cross, HOPS_PER_WINDOW * hop * _LAG_UPSAMPLING, axis=0)
    lags = np.arange(-hop * _LAG_UPSAMPLING, hop * _LAG_UPSAMPLING)
    return lags[correlations[lags].argmax(axis=0)] / _LAG_UPSAMPLING


def mvdr(samples: np.ndarray, rate: int) -> np.ndarray:
    """Apply mask-based minimum variance distortionless response (MVDR) beamforming, with a post-filter.

    The first mask starts from the bins that are loud while the VAD finds speech. A second starts from the
    first beamformer's output, in which the VAD makes fewer errors.
    """
    hop = _hop(samples, rate)
    spectra = stft(samples, hop)
    band = speech_band(spectra, rate)
    frames = spectra.shape[2]
    mixture = _covariance(spectra, np.ones((1, frames), np.float32))
    presence = presence_in_channels(band)
    is_speech = speech_frames(samples[0], rate, hop, frames)
    clustering = SpatialClustering(band, presence.min(axis=1) * is_speech)

    def beamform(first_guess: np.ndarray) -> np.ndarray:
        mask = clustering.refine(first_guess)
        mask = np.concatenate([mask, np.tile(mask.mean(axis=0), (len(spectra) - len(band), 1))])
        weights = mvdr_weights(mixture, _covariance(spectra, 1 - mask))
        return weights.conj().mT.astype(spectra.dtype) @ spectra

    output = beamform(presence.mean(axis=1) * is_speech)
    is_speech = speech_frames(inverse_stft(output, hop, samples.shape[1])[0], rate, hop, frames)
    kept = power_of(output[: len(band), 0])
    removed = power_of(band[:, 0] - output[: len(band), 0])
    output = beamform(kept / (kept + removed + TINY) * is_speech)
    return wiener_filter(inverse_stft(output, hop, samples.shape[1]), rate, _POSTFILTER_MIN_GAIN)


def mvdr_weights(mixture: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the weights [bins, channels, 1] for two spatial covariances [bins, channels, channels].

    Each generalised eigenvector v of the two, with v' noise v = 1 and eigenvalue e, gives a steering vector
    h = noise v. Its MVDR beamformer towards the first microphone is v conj(h_1), and its Wiener gain is
    1 - 1 / e. One speaker in the open air has one such direction. Adding them all keeps further speakers
    and a room's reflections, and is the multichannel Wiener filter of Doclo and Moonen (2002).
    """
    factor = np.linalg.cholesky(with_diagonal_loading(noise, _LOADING))
    whitening = np.linalg.inv(factor)
    eigenvalues, whitened = np.linalg.eigh(whitening @ mixture @ whitening.conj().mT)
    gains = np.maximum(1 - 1 / np.maximum(eigenvalues, 1), _MIN_DIRECTION_GAIN)
    first_of_steering = factor[:, :1] @ whitened
    return whitening.conj().mT @ whitened @ (first_of_steering.conj().mT * gains[..., None])


def _hop(samples: np.ndarray, rate: int) -> int:
    return hop_samples(np.clip(samples.shape[1] / rate / _MIN_FRAMES, _MIN_HOP_SECONDS, _HOP_SECONDS), rate)


def _covariance(spectra: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the spatial covariance [bins, channels, channels] under weights [bins, frames]."""
    weights = weights / (weights.sum(axis=1, keepdims=True) + TINY)
    return (spectra * weights[:, None]) @ spectra.conj().mT
