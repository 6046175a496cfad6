"""Additive noise and reverberation with room impulse responses (RIRs), recorded or synthetic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
from numpy.random import Generator

from e2e.audio.reading import AUDIO_SUFFIXES, read_audio
from lm.support.errors import InputError

GENERATED = "generated"
_SYNTHETIC_COUNT = 96  # noises or RIRs that are generated
_SYNTHETIC_NOISE_SECONDS = 6.0
_MAX_NOISE_SECONDS = 3600  # of the user's recordings, which are held in memory
_MAX_FILES = 1000
_MAX_RIR_SECONDS = 1.0
_BLOCK_SAMPLES = 400  # the unit in which a noise's power is measured
_SILENT_POWER_RATIO = 0.01  # a block with less than this share of its noise's mean power is silent


@dataclass(frozen=True)
class NoiseBank:
    """Noise recordings to mix with speech at a given signal-to-noise ratio (SNR)."""

    sounds: Sequence[np.ndarray]

    @classmethod
    def open(cls, source: str | Path, rate: int) -> Self:
        """Load noises at the sample rate `rate`. `source` is a file, a folder, or ``generated``."""
        return cls(_load_sounds(source, rate, _MAX_NOISE_SECONDS, _synthetic_noise))

    def add(self, speech: np.ndarray, snr_db: float, random: Generator) -> np.ndarray:
        """Return `speech` with a random stretch of noise at an SNR of `snr_db`. Short noises are looped."""
        index = random.choice(len(self.sounds), p=self._sampling_weights)
        sound = self.sounds[index]
        start = random.choice(self._audible_blocks[index]) * _BLOCK_SAMPLES
        wrapped = np.concatenate([sound[start:][: len(speech)], sound[:start][: len(speech)]])
        noise = np.resize(wrapped, len(speech))
        gain = np.sqrt(_power(speech) / _power(noise) / 10 ** (snr_db / 10))
        return speech + np.float32(gain) * noise

    @cached_property
    def _sampling_weights(self) -> np.ndarray:
        """The probability of drawing each noise, which is proportional to its length."""
        lengths = np.array([len(sound) for sound in self.sounds])
        return lengths / lengths.sum()

    @cached_property
    def _audible_blocks(self) -> list[np.ndarray]:
        """Each noise's blocks that are not silent. No gain would bring silence to the wanted SNR."""
        powers = (np.add.reduceat(each**2, np.arange(0, len(each), _BLOCK_SAMPLES)) for each in self.sounds)
        return [np.flatnonzero(power >= _SILENT_POWER_RATIO * power.mean()) for power in powers]


@dataclass(frozen=True)
class RirBank:
    """Room impulse responses (RIRs) to convolve speech with."""

    responses: Sequence[np.ndarray]

    @classmethod
    def open(cls, source: str | Path, rate: int) -> Self:
        """Load RIRs at the sample rate `rate`. `source` is a file, a folder, or ``generated``."""
        found = _load_sounds(source, rate, _MAX_RIR_SECONDS * _MAX_FILES, _synthetic_rir)
        # Each RIR is cut to start at its direct path, so that convolution does not delay the speech.
        return cls([rir[np.abs(rir).argmax() :][: round(_MAX_RIR_SECONDS * rate)] for rir in found])

    def reverberate(self, speech: np.ndarray, random: Generator) -> np.ndarray:
        """Return `speech` convolved with a random RIR. Its timing, power and length are unchanged."""
        from scipy import signal  # which the small install lacks

        rir = self.responses[int(random.integers(len(self.responses)))]
        reverberant = signal.fftconvolve(speech, rir)[: len(speech)]
        return (reverberant * np.sqrt(_power(speech) / _power(reverberant))).astype(np.float32)


def _power(samples: np.ndarray) -> float:
    return float(samples @ samples) / max(len(samples), 1) + 1e-30


def _load_sounds(
    source: str | Path, rate: int, seconds: float, synthesize: Callable[[int, Generator], np.ndarray]
) -> list[np.ndarray]:
    """Read at most `seconds` of audio in all from `source`, or synthesize sounds if it is ``generated``.

    A large folder is subsampled evenly, and only the start of each file is read.
    """
    if source == GENERATED:
        random = np.random.default_rng(0)
        return [synthesize(rate, random).astype(np.float32) for _ in range(_SYNTHETIC_COUNT)]
    path = Path(source)
    if not path.exists():
        raise InputError(f"{source}: no such file or folder. Name recordings, or write {GENERATED}.")
    files = [path] if path.is_file() else sorted(filter(_is_audio, path.rglob("*")))
    files = files[:: len(files) // _MAX_FILES + 1]
    sounds = [sound for file in files if (sound := read_audio(file, rate, 0, seconds / len(files))).any()]
    if not sounds:
        raise InputError(f"{source}: holds no audio that is not silent.")
    return sounds


def _is_audio(path: Path) -> bool:
    return path.suffix.lower() in AUDIO_SUFFIXES and not path.name.startswith(".") and path.is_file()


def _synthetic_noise(rate: int, random: Generator) -> np.ndarray:
    """Return a mix of one to three white or sawtooth sources, each randomly filtered and modulated."""
    size = round(_SYNTHETIC_NOISE_SECONDS * rate)
    total = np.zeros(size)
    octaves = np.log2(np.maximum(np.fft.rfftfreq(size, 1 / rate), 50) / 50)
    for _ in range(random.integers(1, 4)):
        source = random.standard_normal(size) if random.random() < 0.5 else _sawtooth(size, rate, random)
        # A random equaliser curve over eight octaves from 50 Hz, and then a spectral tilt.
        gain_db = np.interp(octaves, np.linspace(0, 8, 17), random.normal(0, 6, 17))
        gain_db -= random.uniform(-1, 6) * octaves
        source = np.fft.irfft(np.fft.rfft(source) * 10 ** (gain_db / 20), size)
        source *= 10 ** (random.uniform(0, 10) * _random_contour(size, rate, random) / 20)
        total += source / np.sqrt(_power(source))
    return total


def _sawtooth(size: int, rate: int, random: Generator) -> np.ndarray:
    """Return a sawtooth wave whose pitch glides or jumps at random."""
    octaves = random.uniform(0, 0.7) * _random_contour(size, rate, random, steps=random.random() < 0.5)
    return np.cumsum(2 ** (random.uniform(5.5, 9) + octaves) / rate) % 1 - 0.5


def _random_contour(size: int, rate: int, random: Generator, steps: bool = False) -> np.ndarray:
    """Return a standard normal signal that takes a new value 1 to 16 times a second.

    It jumps between those values if `steps` is set, and is interpolated otherwise.
    """
    places = np.arange(size) * (2 ** random.uniform(0, 4) / rate)
    values = random.standard_normal(int(places[-1]) + 2)
    return values[places.astype(int)] if steps else np.interp(places, np.arange(len(values)), values)


def _synthetic_rir(rate: int, random: Generator) -> np.ndarray:
    """Return an RIR made of a direct path and a low-passed diffuse tail, with an RT60 of 0.1 to 0.7 s."""
    from scipy import signal

    rt60 = random.uniform(0.1, 0.7)
    times = np.arange(round(rt60 * rate)) / rate
    tail = signal.lfilter([1], [1, -random.uniform(0, 0.7)], random.standard_normal(len(times)))
    pre_delay_seconds = random.uniform(0.002, 0.015)
    tail *= np.where(times > pre_delay_seconds, 10 ** (-3 * times / rt60), 0)
    direct_to_reverberant_db = random.uniform(-3, 15)
    tail *= 10 ** (-direct_to_reverberant_db / 20) / np.linalg.norm(tail)
    tail[0] = 1
    return tail
