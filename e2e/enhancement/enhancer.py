"""Running enhancement methods over a recording of any length, in bounded memory."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Self

import numpy as np

from e2e.audio.channels import downmix
from e2e.audio.recording import Recording
from e2e.enhancement.beamforming import delay_and_sum, mvdr
from e2e.enhancement.dereverberation import wpe
from e2e.enhancement.noise_suppression import spectral_subtraction, wiener_filter
from lm.support.errors import InputError, did_you_mean

log = logging.getLogger(__name__)

METHODS: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "spectral-subtraction": spectral_subtraction,
    "wiener": wiener_filter,
    "wpe": wpe,
    "delay-and-sum": delay_and_sum,
    "mvdr": mvdr,
}
"""Each maps samples [channels, time] at a sample rate to new samples. A beamformer's have one channel."""
_BEAMFORMERS = ("delay-and-sum", "mvdr")
_CHUNK_SECONDS = 10  # filters are estimated anew for each chunk. The last may be up to twice as long.
_OVERLAP_SECONDS = 1
_DEAD_POWER_RATIO = 1e-4  # a microphone that is 40 dB below the loudest is not connected
_COPY_CORRELATION = 0.9999


@dataclass(frozen=True)
class Enhancer:
    """A chain of enhancement `methods`, by their names in `METHODS`."""

    methods: tuple[str, ...]

    @classmethod
    def parse(cls, names: str) -> Self:
        """Return the chain that ``wiener`` or ``wpe,mvdr`` stands for."""
        methods = tuple(name.strip().lower().replace("_", "-") for name in names.split(","))
        for name in methods:
            if name not in METHODS:
                raise InputError(
                    f"{name or repr(name)} is not a method of enhancement.{did_you_mean(name, METHODS)} "
                    f"The methods are {', '.join(METHODS)}."
                )
        if sum(name in _BEAMFORMERS for name in methods) > 1:
            raise InputError(f"{names}: a beamformer leaves one channel, so a second cannot follow it.")
        return cls(methods)

    @property
    def beamformer(self) -> str | None:
        """The method that combines the channels into one, if there is one."""
        return next((name for name in self.methods if name in _BEAMFORMERS), None)

    def before_recognition(self, recording: Recording) -> Recording:
        """Return a recording whose blocks are enhanced as they are read."""

        def blocks(rate: int) -> Iterator[np.ndarray]:
            return map(downmix, self.stream(recording.channels() or [recording], rate, recording.name))

        def channels() -> list[Recording]:
            return [] if self.beamformer else list(map(self.before_recognition, recording.channels()))

        return replace(recording, blocks=blocks, channels=channels)

    def stream(self, microphones: Sequence[Recording], rate: int, name: str) -> Iterator[np.ndarray]:
        """Yield the enhanced audio in blocks [channels, time], of the same length in all as the input.

        Chunks are enhanced one by one, and cross-faded. Messages call the recording `name`.
        """
        if self.beamformer and len(microphones) < 2:
            raise InputError(
                f"{name}: has a single channel, but the beamformer {self.beamformer} needs one for each of "
                "at least two microphones. For one channel, use wiener against noise or wpe against "
                "reverberation."
            )
        overlap = _OVERLAP_SECONDS * rate
        fade_in = np.linspace(0, 1, overlap, dtype=np.float32)
        held_back = None
        has_array = False
        for chunk in _chunks(_in_step(microphones, rate), _CHUNK_SECONDS * rate, overlap):
            if self.beamformer:
                chunk = _distinct_channels(chunk)
                has_array = has_array or len(chunk) > 1
            enhanced = self._enhance(chunk, rate)
            if held_back is not None:
                enhanced[:, :overlap] = held_back + fade_in * (enhanced[:, :overlap] - held_back)
            held_back = enhanced[:, -overlap:]
            yield enhanced[:, :-overlap]
        if held_back is not None:
            yield held_back
        if self.beamformer and held_back is not None and not has_array:
            log.warning(f"{name}: its channels are copies of one, or silent, so a beamformer gains nothing.")

    def _enhance(self, samples: np.ndarray, rate: int) -> np.ndarray:
        if not (peak := np.abs(samples).max()):
            return samples.copy()
        samples = samples / peak
        for name in self.methods:
            if len(samples) > 1 or name not in _BEAMFORMERS:
                samples = METHODS[name](samples, rate)
        return samples * peak


def _distinct_channels(samples: np.ndarray) -> np.ndarray:
    """Return [channels, time] without the channels that are dead, or are copies of an earlier one."""
    products = samples.astype(np.float64) @ samples.T
    power = products.diagonal()
    is_copy = np.triu(np.abs(products) > _COPY_CORRELATION * np.sqrt(np.outer(power, power)), 1).any(axis=0)
    is_kept = ~is_copy & (power > _DEAD_POWER_RATIO * power.max())
    return samples[is_kept] if is_kept.any() else samples[[power.argmax()]]


def _in_step(microphones: Sequence[Recording], rate: int) -> Iterator[np.ndarray]:
    """Yield the microphones' samples a second at a time, [channels, time]. One that ends early is padded."""

    def seconds(microphone: Recording) -> Iterator[np.ndarray]:
        pending = np.zeros(0, np.float32)
        for block in microphone.blocks(rate):
            pending = np.concatenate([pending, block])
            *whole, pending = np.split(pending, range(rate, len(pending) + 1, rate))
            yield from whole
        yield pending

    for rows in zip_longest(*map(seconds, microphones), fillvalue=np.zeros(0, np.float32)):
        yield np.stack([np.pad(row, (0, max(map(len, rows)) - len(row))) for row in rows])


def _chunks(blocks: Iterable[np.ndarray], size: int, overlap: int) -> Iterator[np.ndarray]:
    """Yield chunks [channels, size] that overlap. The last takes all that is left, so it is not short."""
    pending = None
    for block in blocks:
        pending = block if pending is None else np.concatenate([pending, block], axis=1)
        if pending.shape[1] >= 2 * size:
            yield pending[:, :size]
            pending = pending[:, size - overlap :]
    if pending is not None and pending.size:
        yield pending
