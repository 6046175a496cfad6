"""Synthetic vowels whose formants are known: glottal pulses through a cascade of resonators."""

import numpy as np
from scipy.signal import lfilter, resample_poly

RATE = 16000
_OVERSAMPLING = 3  # so that pulses need not fall on the output's samples
_BANDWIDTHS = (60, 90, 130, 180, 250, 300, 350)
# F1 to F3 of heed, hid, head, had, hod, hawed, hood and who'd, after Peterson and Barney (1952).
_MEN = [(270, 2290, 3010), (390, 1990, 2550), (530, 1840, 2480), (660, 1720, 2410)]
_MEN += [(730, 1090, 2440), (570, 840, 2410), (440, 1020, 2240), (300, 870, 2240)]
_WOMEN = [(310, 2790, 3310), (430, 2480, 3070), (610, 2330, 2990), (860, 2050, 2850)]
_WOMEN += [(850, 1220, 2810), (590, 920, 2710), (470, 1160, 2680), (370, 950, 2670)]
VOICES = {
    "men": (120, [(*low, 3500, 4500, 5500, 6500) for low in _MEN]),
    "women": (210, [(*low, 4100, 5100, 6300, 7400) for low in _WOMEN]),
}
"""A typical pitch for each kind of voice, and the formants of its vowels."""


def vowel(formants, pitch, seconds=0.5, glide=0.1):
    """Return float32 samples whose pitch falls from `glide` above `pitch` to that share below it."""
    rate = RATE * _OVERSAMPLING
    phase = np.cumsum(pitch * np.linspace(1 + glide, 1 - glide, round(seconds * rate)) / rate)
    pulses = np.diff(np.floor(phase), prepend=0)
    samples = resample_poly(pulses - pulses.mean(), 1, _OVERSAMPLING)
    samples = lfilter([1], [1, -0.96], samples)  # the glottis and the lips together fall by 6 dB an octave
    for hertz, bandwidth in zip(formants, _BANDWIDTHS, strict=False):
        pole = np.exp((2j * hertz - bandwidth) * np.pi / RATE)
        samples = lfilter([1], np.poly([pole, pole.conjugate()]).real, samples)
    samples = 0.5 * samples / np.abs(samples).max()
    return (samples + np.random.default_rng(0).normal(0, 1e-4, len(samples))).astype(np.float32)
