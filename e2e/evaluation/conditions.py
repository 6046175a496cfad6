"""Noise and reverberation that a test set is heard in."""

import math
import zlib
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from e2e.audio.noise import Noises, Rooms
from e2e.audio.reading import Clip
from lm.support.errors import InputError

_noises, _rooms = lru_cache(maxsize=1)(Noises.open), lru_cache(maxsize=1)(Rooms.open)


@dataclass(frozen=True)
class Conditions:
    """`noise` and `rooms` are each a file, a folder or ``generated``. The noise is `snr` dB below a clip."""

    noise: str | None = None
    snr: float = 10.0
    rooms: str | None = None

    def __post_init__(self) -> None:
        if not (math.isfinite(self.snr) and -50 <= self.snr <= 100):
            raise InputError(f"--snr must be from -50 to 100 decibels, not {self.snr}.")

    def __bool__(self) -> bool:
        return bool(self.noise or self.rooms)

    def around(self, clip: Clip, rate: int) -> Clip:
        """The clip's id chooses its noise and its room, so every system hears the same."""
        samples, random = clip.samples, np.random.default_rng(zlib.crc32(ascii(clip.id).encode()))
        if self.rooms and len(samples):
            samples = _rooms(self.rooms, rate).reverberate(samples, random)
        if self.noise and len(samples):
            samples = _noises(self.noise, rate).add(samples, self.snr, random)
        return replace(clip, samples=samples)
