"""Noise and rooms to put speech in: from the user's recordings, or generated."""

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
_COUNT, _NOISE_SECONDS = 96, 6.0  # of generated sounds
_HELD_SECONDS, _MOST_FILES = 3600, 1000  # of the user's
_LONGEST_ECHO = 1.0
_BLOCK = 400  # samples in which loudness is measured


@dataclass(frozen=True)
class Noises:
    sounds: Sequence[np.ndarray]

    @classmethod
    def open(cls, source: str | Path, rate: int) -> Self:
        """`source` is a file, a folder, or ``generated``."""
        return cls(_gather(source, rate, _HELD_SECONDS, _made_up_noise))

    def add(self, speech: np.ndarray, decibels: float, random: Generator) -> np.ndarray:
        """A random stretch of noise, so far below the mean power of `speech`. Short noises are repeated."""
        sound = self.sounds[number := random.choice(len(self.sounds), p=self._shares)]
        start = random.choice(self._audible[number]) * _BLOCK
        noise = np.resize(
            np.concatenate([sound[start:][: len(speech)], sound[:start][: len(speech)]]), len(speech)
        )
        gain = np.sqrt(_power(speech) / _power(noise) / 10 ** (decibels / 10))
        return speech + np.float32(gain) * noise

    @cached_property
    def _shares(self) -> np.ndarray:
        lengths = np.array([len(sound) for sound in self.sounds])
        return lengths / lengths.sum()

    @cached_property
    def _audible(self) -> list[np.ndarray]:
        """Each sound's blocks that are not silent: no gain would bring a silent stretch to its level."""
        powers = (np.add.reduceat(each**2, np.arange(0, len(each), _BLOCK)) for each in self.sounds)
        return [np.flatnonzero(power >= 0.01 * power.mean()) for power in powers]


@dataclass(frozen=True)
class Rooms:
    responses: Sequence[np.ndarray]

    @classmethod
    def open(cls, source: str | Path, rate: int) -> Self:
        """`source` is a file or a folder of impulse responses, or ``generated``."""
        found = _gather(source, rate, _LONGEST_ECHO * _MOST_FILES, _made_up_room)
        return cls([each[np.abs(each).argmax() :][: round(_LONGEST_ECHO * rate)] for each in found])

    def reverberate(self, speech: np.ndarray, random: Generator) -> np.ndarray:
        """The direct sound keeps its time, and the whole its power and length."""
        from scipy import signal  # which the small install lacks

        heard = signal.fftconvolve(speech, self.responses[int(random.integers(len(self.responses)))])[
            : len(speech)
        ]
        return (heard * np.sqrt(_power(speech) / _power(heard))).astype(np.float32)


def _power(samples: np.ndarray) -> float:
    return float(samples @ samples) / max(len(samples), 1) + 1e-30


def _gather(
    source: str | Path, rate: int, seconds: float, make_up: Callable[[int, Generator], np.ndarray]
) -> list[np.ndarray]:
    """Of a large folder, an even sample of the files, and the start of each: `seconds` at most in all."""
    if source == GENERATED:
        random = np.random.default_rng(0)
        return [make_up(rate, random).astype(np.float32) for _ in range(_COUNT)]
    path = Path(source)
    if not path.exists():
        raise InputError(f"{source}: no such file or folder. Name recordings, or write {GENERATED}.")
    files = [path] if path.is_file() else sorted(filter(_is_audio, path.rglob("*")))
    files = files[:: len(files) // _MOST_FILES + 1]
    sounds = [sound for file in files if (sound := read_audio(file, rate, 0, seconds / len(files))).any()]
    if not sounds:
        raise InputError(f"{source}: holds no audio that is not silent.")
    return sounds


def _is_audio(path: Path) -> bool:
    return path.suffix.lower() in AUDIO_SUFFIXES and not path.name.startswith(".") and path.is_file()


def _made_up_noise(rate: int, random: Generator) -> np.ndarray:
    """One to three sources, each a hiss or a buzz, with a colour and a rhythm of its own."""
    size = round(_NOISE_SECONDS * rate)
    total = np.zeros(size)
    octaves = np.log2(np.maximum(np.fft.rfftfreq(size, 1 / rate), 50) / 50)
    for _ in range(random.integers(1, 4)):
        source = random.standard_normal(size) if random.random() < 0.5 else _buzz(size, rate, random)
        decibels = np.interp(octaves, np.linspace(0, 8, 17), random.normal(0, 6, 17))
        decibels -= random.uniform(-1, 6) * octaves
        source = np.fft.irfft(np.fft.rfft(source) * 10 ** (decibels / 20), size)
        source *= 10 ** (random.uniform(0, 10) * _wandering(size, rate, random) / 20)
        total += source / np.sqrt(_power(source))
    return total


def _buzz(size: int, rate: int, random: Generator) -> np.ndarray:
    """A sawtooth whose pitch glides or steps."""
    octaves = random.uniform(0, 0.7) * _wandering(size, rate, random, steps=random.random() < 0.5)
    return np.cumsum(2 ** (random.uniform(5.5, 9) + octaves) / rate) % 1 - 0.5


def _wandering(size: int, rate: int, random: Generator, steps: bool = False) -> np.ndarray:
    """A normal variable that takes a new value from one to sixteen times a second."""
    places = np.arange(size) * (2 ** random.uniform(0, 4) / rate)
    values = random.standard_normal(int(places[-1]) + 2)
    return values[places.astype(int)] if steps else np.interp(places, np.arange(len(values)), values)


def _made_up_room(rate: int, random: Generator) -> np.ndarray:
    """The direct sound, and a diffuse tail that falls by 60 dB in 0.1 to 0.7 s and is dull to a degree."""
    from scipy import signal

    seconds = random.uniform(0.1, 0.7)
    times = np.arange(round(seconds * rate)) / rate
    tail = signal.lfilter([1], [1, -random.uniform(0, 0.7)], random.standard_normal(len(times)))
    tail *= 10 ** (-3 * times / seconds) * (times > random.uniform(0.002, 0.015))
    tail *= 10 ** (-random.uniform(-3, 15) / 20) / np.linalg.norm(tail)
    tail[0] = 1
    return tail
