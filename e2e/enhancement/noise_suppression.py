"""Suppressing steady noise in each channel by itself: spectral subtraction and the Wiener filter.

Samples are shaped [channels, time], and powers [bins, channels, frames].
"""

import numpy as np

from e2e.enhancement.stft import TINY, hop_samples, inverse_stft, power_of, stft

_HOP_SECONDS = 0.016
_QUIET_SHARE = 0.15  # of the frames, whose mean starts the noise estimate
_SPEECH_SNR = 10 ** (15 / 10)  # the SNR that is assumed of a bin that holds speech
_NOISE_SMOOTHING = 0.9
_PRESENCE_SMOOTHING = 0.95
_MAX_PRESENCE = 0.99
_DECISION_DIRECTED_WEIGHT = 0.9
_MIN_GAIN = 10 ** (-15 / 20)  # a lower floor leaves less noise, but more distortion and musical noise


def track_noise(power: np.ndarray) -> np.ndarray:
    """Return the noise's power, tracked by speech presence probability (Gerkmann and Hendriks, 2012).

    It starts from the quietest frames, so the audio need not begin with a pause.
    """
    totals = power.sum(axis=(0, 1))
    sounding = np.flatnonzero(totals >= 1e-10 * totals.max())  # digital silence says nothing of the noise
    quietest = sounding[np.argsort(totals[sounding])[: int(_QUIET_SHARE * len(sounding)) + 1]]
    noise = power[..., quietest].mean(axis=-1) + TINY
    lasting_presence = np.zeros_like(noise)
    frames = np.ascontiguousarray(np.moveaxis(power, -1, 0))
    estimates = np.full_like(frames, TINY)
    for time in sounding:
        presence = speech_presence(frames[time], noise)
        lasting_presence += (1 - _PRESENCE_SMOOTHING) * (presence - lasting_presence)
        # Without this limit, the estimate would never follow a noise that has become much louder.
        np.minimum(presence, _MAX_PRESENCE, out=presence, where=lasting_presence > _MAX_PRESENCE)
        noise += (1 - _NOISE_SMOOTHING) * (1 - presence) * (frames[time] + TINY - noise)
        estimates[time] = noise
    return np.moveaxis(estimates, 0, -1)


def speech_presence(power: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the probability that each bin holds speech."""
    return 1 / (1 + (1 + _SPEECH_SNR) * np.exp(-power / noise * (_SPEECH_SNR / (1 + _SPEECH_SNR))))


def spectral_subtraction(samples: np.ndarray, rate: int) -> np.ndarray:
    """Subtract the noise's power, the more the lower a frame's SNR is (Berouti and others, 1979)."""
    hop = hop_samples(_HOP_SECONDS, rate)
    spectra = stft(samples, hop)
    power = power_of(spectra) + TINY
    noise = track_noise(power)
    snr_db = 10 * np.log10(power.sum(axis=0) / noise.sum(axis=0))
    oversubtraction = 4 - 0.15 * snr_db.clip(-5, 20)
    gains = np.sqrt(np.maximum(1 - oversubtraction * noise / power, _MIN_GAIN**2))
    return inverse_stft(spectra * gains, hop, samples.shape[1])


def wiener_filter(samples: np.ndarray, rate: int, min_gain: float = _MIN_GAIN) -> np.ndarray:
    """Apply the gain SNR / (1 + SNR), with the decision-directed SNR of Ephraim and Malah (1984)."""
    hop = hop_samples(_HOP_SECONDS, rate)
    spectra = stft(samples, hop)
    power = power_of(spectra)
    posterior_snrs = np.ascontiguousarray(np.moveaxis(power / track_noise(power), -1, 0))
    gains = np.empty_like(posterior_snrs)
    previous_snr = np.zeros_like(gains[0])
    for time, posterior in enumerate(posterior_snrs):
        instant = np.maximum(posterior - 1, 0)
        prior = instant + _DECISION_DIRECTED_WEIGHT * (previous_snr - instant)
        gains[time] = prior / (1 + prior)
        previous_snr = gains[time] ** 2 * posterior
    return inverse_stft(spectra * np.moveaxis(np.maximum(gains, min_gain), 0, -1), hop, samples.shape[1])
