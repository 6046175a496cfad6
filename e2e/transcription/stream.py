"""Streaming recognition: samples go in as they arrive, and partial and final results come out."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from e2e.audio import reading
from e2e.audio.channels import downmix
from e2e.audio.pcm import Pcm
from e2e.audio.recording import as_array, as_floats
from e2e.transcription.endpointing import Result, StreamDecoder
from lm.support.errors import InputError

__all__ = ["Pcm", "Result", "Stream"]

_RESAMPLER_BLOCK_SECONDS = 0.02  # fixed blocks make the resampler's output independent of the feeds
_MAX_CHANNELS = 8  # a feed with fewer rows and more columns is [channels, time]


class Stream:
    """A live stream, opened by `Recognizer.stream`. How the audio is cut into feeds changes no result.

        stream = e2e.load("run").stream(sample_rate=16000)
        for samples in microphone:
            for result in stream.feed(samples):
                print(result.text, result.final)
        last = stream.finish()

    Args:
        listen: Returns a fresh `StreamDecoder`, at the start and after each `flush`.
        sample_rate: The rate of the samples that will be fed.
    """

    def __init__(self, listen: Callable[[], StreamDecoder], sample_rate: float) -> None:
        reading.check_rate("the stream", sample_rate)
        self._new_decoder = listen
        self._rate = sample_rate
        self._samples_fed = 0
        self._is_finished = False
        self._reset()
        reading.warn_if_narrowband("the stream", sample_rate, self._decoder.sample_rate)

    def feed(self, samples: Any) -> list[Result]:
        """Decode more audio, and return the results that it brings.

        The samples are floats or PCM integers, [time] or [time, channels], or the bytes of 16-bit mono PCM.
        If they are refused with InputError, the stream stays as it was.
        """
        if self._is_finished:
            raise InputError("The stream is finished. Use flush to end an utterance and go on.")
        audio = as_array(self._from_pcm_bytes(samples) if isinstance(samples, bytes | bytearray) else samples)
        if not audio.size:
            return []
        is_channels_first = len(audio) <= _MAX_CHANNELS < audio.shape[1]
        audio = as_floats(audio.T if is_channels_first else audio)
        reading.check_samples("the stream", np.abs(audio).max(axis=1), self._rate, self._samples_fed)
        self._samples_fed += len(audio)
        return self._decode(self._resample(downmix(block.T)) for block in self._input_blocks.cut(audio))

    def flush(self) -> list[Result]:
        """End the utterance here. What is fed next starts a new one, with no memory of the sound so far."""
        results = self._decode([self._resample(downmix(self._input_blocks.rest.T), last=True)])
        results += self._decoder.finish(self._decoder_steps.rest[:, 0])
        self._reset()
        return results

    def finish(self) -> list[Result]:
        """End the last utterance and the stream, and return the remaining results."""
        results = self.flush()
        self._is_finished = True
        return results

    def _from_pcm_bytes(self, data: bytes | bytearray) -> np.ndarray:
        if len(data) % 2:
            raise InputError("the stream: an odd number of bytes cannot be 16-bit PCM.")
        if not self._samples_fed and data.startswith(b"RIFF"):
            raise InputError("the stream: these bytes are a WAV file. Feed its samples.")
        return np.frombuffer(data, "<i2")

    def _reset(self) -> None:
        """Start a new decoder and resampler at the current time."""
        self._decoder = decoder = self._new_decoder()
        decoder.start = self._samples_fed / self._rate
        self._resample = reading.resampler(self._rate, decoder.sample_rate)
        self._input_blocks = _BlockCutter(round(_RESAMPLER_BLOCK_SECONDS * self._rate))
        self._decoder_steps = _BlockCutter(decoder.step)

    def _decode(self, blocks: Iterable[np.ndarray]) -> list[Result]:
        """Pass mono blocks at the model's rate to the decoder, a step at a time."""
        steps = (step for block in blocks for step in self._decoder_steps.cut(block[:, None]))
        return [result for step in steps for result in self._decoder.accept_waveform(step[:, 0])]


class _BlockCutter:
    """Cuts samples [time, channels] into blocks of one `size`, and keeps the `rest` for the next call."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.rest = np.zeros((0, 1), np.float32)

    def cut(self, samples: np.ndarray) -> np.ndarray:
        """Return the whole blocks, [blocks, size, channels]."""
        if self.rest.shape[1] != samples.shape[1]:
            self.rest = self.rest.mean(axis=1, keepdims=True).repeat(samples.shape[1], axis=1)
        joined = np.concatenate([self.rest, samples])
        whole = len(joined) - len(joined) % self.size
        self.rest = joined[whole:].copy()
        return joined[:whole].reshape(-1, self.size, samples.shape[1])
