"""Live recognition: samples in as they come, results out."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from e2e.audio import reading
from e2e.audio.channels import mix
from e2e.audio.pcm import Pcm
from e2e.audio.recording import as_array, as_floats
from e2e.transcription.endpointing import Result, StreamDecoder
from lm.support.errors import InputError

__all__ = ["Pcm", "Result", "Stream"]

_RESAMPLED_SECONDS = 0.02
_MOST_CHANNELS = 8  # a feed with fewer rows and more columns is [channels, time]


class Stream:
    """Made by `Recognizer.stream`. How the audio is cut into feeds makes no difference to the results.

    stream = e2e.load("run").stream(sample_rate=16000)
    for samples in microphone:
        for result in stream.feed(samples):
            print(result.text, result.final)
    last = stream.finish()
    """

    def __init__(self, listen: Callable[[], StreamDecoder], sample_rate: float) -> None:
        reading.check_rate("the stream", sample_rate)
        self._listen, self._rate = listen, sample_rate
        self._fed, self._is_finished = 0, False
        self._begin()
        reading.warn_of_missing_band("the stream", sample_rate, self._listener.sample_rate)

    def feed(self, samples: Any) -> list[Result]:
        """Take floats or PCM integers, [time] or [time, channels], or the bytes of 16-bit mono PCM.

        If they are refused, nothing changes.
        """
        if self._is_finished:
            raise InputError("The stream is finished. Use flush to end an utterance and go on.")
        given = as_array(self._unpacked(samples) if isinstance(samples, bytes | bytearray) else samples)
        if not given.size:
            return []
        is_turned = len(given) <= _MOST_CHANNELS < given.shape[1]
        given = as_floats(given.T if is_turned else given)
        reading.check_samples("the stream", np.abs(given).max(axis=1), self._rate, self._fed)
        self._fed += len(given)
        return self._hear(self._resample(mix(block.T)) for block in self._given.cut(given))

    def flush(self) -> list[Result]:
        """End the utterance here. What is fed next starts a new one, with no memory of the sound so far."""
        results = self._hear([self._resample(mix(self._given.rest.T), last=True)])
        results += self._listener.finish(self._resampled.rest[:, 0])
        self._begin()
        return results

    def finish(self) -> list[Result]:
        results, self._is_finished = self.flush(), True
        return results

    def _unpacked(self, data: bytes | bytearray) -> np.ndarray:
        if len(data) % 2:
            raise InputError("the stream: an odd number of bytes cannot be 16-bit PCM.")
        if not self._fed and data.startswith(b"RIFF"):
            raise InputError("the stream: these bytes are a WAV file. Feed its samples.")
        return np.frombuffer(data, "<i2")

    def _begin(self) -> None:
        self._listener = listener = self._listen()
        listener.start = self._fed / self._rate
        self._resample = reading.resampler(self._rate, listener.sample_rate)
        self._given, self._resampled = _Blocks(round(_RESAMPLED_SECONDS * self._rate)), _Blocks(listener.step)

    def _hear(self, blocks: Iterable[np.ndarray]) -> list[Result]:
        steps = (step for block in blocks for step in self._resampled.cut(block[:, None]))
        return [result for step in steps for result in self._listener.accept_waveform(step[:, 0])]


class _Blocks:
    """Cuts [time, channels] into blocks of one `size`, and keeps the `rest` for the next."""

    def __init__(self, size: int) -> None:
        self.size, self.rest = size, np.zeros((0, 1), np.float32)

    def cut(self, samples: np.ndarray) -> np.ndarray:
        if self.rest.shape[1] != samples.shape[1]:
            self.rest = self.rest.mean(axis=1, keepdims=True).repeat(samples.shape[1], axis=1)
        joined = np.concatenate([self.rest, samples])
        whole = len(joined) - len(joined) % self.size
        self.rest = joined[whole:].copy()
        return joined[:whole].reshape(-1, self.size, samples.shape[1])
