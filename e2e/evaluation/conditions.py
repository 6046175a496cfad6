"""Additive noise and reverberation for a test set, to measure a model's robustness, and enhancement."""

import math
import zlib
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Self

import numpy as np

from e2e.audio.noise import NoiseBank, RirBank
from e2e.audio.reading import Clip
from e2e.enhancement.enhancer import Enhancer
from lm.support.errors import InputError

_DEFAULT_SNR_DB = 10.0
_MIN_SNR_DB = -50
_MAX_SNR_DB = 100

_open_noises = lru_cache(maxsize=1)(NoiseBank.open)
_open_rirs = lru_cache(maxsize=1)(RirBank.open)


@dataclass(frozen=True)
class AcousticConditions:
    """What is added to each clip before it is decoded. It is false if nothing is added.

    Args:
        noise: Recordings of noise: a file, a folder, or ``generated``.
        snr: The signal-to-noise ratio, in dB.
        rooms: Room impulse responses (RIRs): a file, a folder, or ``generated``.
        enhancer: What cleans the audio afterwards. It belongs to the system that is tested, not to the data.
    """

    noise: str | None = None
    snr: float = _DEFAULT_SNR_DB
    rooms: str | None = None
    enhancer: Enhancer | None = None

    def __post_init__(self) -> None:
        if not (math.isfinite(self.snr) and _MIN_SNR_DB <= self.snr <= _MAX_SNR_DB):
            raise InputError(f"--snr must be from {_MIN_SNR_DB} to {_MAX_SNR_DB} decibels, not {self.snr}.")
        if self and self.enhancer and self.enhancer.beamformer:
            raise InputError(
                f"--noise and --rooms give one channel, but the beamformer {self.enhancer.beamformer} needs "
                "several. Test it on recordings with a channel for each microphone, without those flags."
            )

    @classmethod
    def from_options(
        cls, noise: str | Path | None, snr: float | None, rooms: str | Path | None, enhance: str | None = None
    ) -> Self:
        """Build the conditions from a caller's options, where None means that one was not given."""
        if snr is not None and not noise:
            raise InputError(
                "--snr is the level of --noise. Name recordings of noise, or add --noise generated."
            )
        return cls(
            noise=str(noise) if noise else None,
            snr=_DEFAULT_SNR_DB if snr is None else float(snr),  # 10 and 10.0 must give one fingerprint
            rooms=str(rooms) if rooms else None,
            enhancer=Enhancer.parse(enhance) if enhance else None,
        )

    def __bool__(self) -> bool:
        return bool(self.noise or self.rooms)

    def stored(self) -> dict[str, str | float | None]:
        """Return what is added, for ``result.json``. Its order counts in the data fingerprint."""
        return {"noise": self.noise, "snr": self.snr, "rooms": self.rooms}

    def apply(self, clip: Clip, sample_rate: int) -> Clip:
        """Reverberate the clip and add noise. Its id seeds the choice, so all systems get the same audio."""
        random = np.random.default_rng(zlib.crc32(ascii(clip.id).encode()))
        samples = clip.samples
        if self.rooms and len(samples):
            samples = _open_rirs(self.rooms, sample_rate).reverberate(samples, random)
        if self.noise and len(samples):
            samples = _open_noises(self.noise, sample_rate).add(samples, self.snr, random)
        return replace(clip, samples=samples)
