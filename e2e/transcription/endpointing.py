"""Endpointing: deciding where a stream's utterances end, and which partial results to show until then."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any

import numpy as np

from e2e.audio.recording import Recording, open_recording
from e2e.formats.json_formats import word_as_json
from e2e.hypothesis import Hypothesis, Word
from e2e.recognizers.streaming import MAX_UTTERANCE_SECONDS, StreamingModel
from e2e.transcription.stitching import ChunkHypothesis
from e2e.vad.base import FRAMING, Vad
from e2e.vad.segmenter import Segmenter

# For `VadEndpointer`.
_VAD_STEP_SECONDS = 0.2
_VAD_CONTEXT_SECONDS = 3.0  # the most recent audio, which the VAD examines at each step
_PRE_ROLL_SECONDS = 1.0  # the audio that is kept from before the first speech
_TRAILING_SILENCE_SECONDS = 0.8

# For `TokenEndpointer`.
_TOKEN_TIMEOUT_SECONDS = 1.2  # counted from the last new token, which may come early in its word
_NO_TOKEN_TIMEOUT_SECONDS = 2.4  # after which a search that has found nothing starts afresh


@dataclass(frozen=True)
class Result:
    """A partial or final result for the current utterance. Each replaces the last, until one is `final`.

    Times are seconds from the stream's start. Only a final result has `words`.
    """

    hypothesis: Hypothesis
    final: bool
    start: float
    end: float

    @property
    def text(self) -> str:
        return self.hypothesis.text

    @property
    def words(self) -> tuple[Word, ...]:
        return self.hypothesis.words

    def as_json(self) -> dict[str, Any]:
        """Return the fields that ``e2e stream`` prints."""
        row: dict[str, Any] = {
            "text": self.text,
            "final": self.final,
            "start": round(self.start, 3),
            "end": round(self.end, 3),
        }
        if self.final:
            row["words"] = list(map(word_as_json, self.words))
        return row


class StreamDecoder(ABC):
    """Decodes one stream and finds its endpoints.

    It always gets `step` samples at a time, so its results cannot depend on how a caller cuts the audio.
    `buffer` holds the samples of the current utterance, and `start` is the time of the first of them.
    """

    def __init__(self, sample_rate: int, step: int) -> None:
        self.sample_rate = sample_rate
        self.step = step
        self.start = 0.0
        self.buffer = np.zeros(0, np.float32)

    @abstractmethod
    def accept_waveform(self, samples: np.ndarray) -> list[Result]:
        """Take the next `step` samples, and return the results that they bring."""

    @abstractmethod
    def finish(self, samples: np.ndarray) -> list[Result]:
        """Take the last samples, which are fewer than a step, and end the utterance."""

    @property
    def _buffered_seconds(self) -> float:
        return len(self.buffer) / self.sample_rate

    def _discard(self, seconds: float) -> None:
        """Drop the first `seconds` of the buffer."""
        count = min(round(seconds * self.sample_rate), len(self.buffer))
        self.start += count / self.sample_rate
        self.buffer = self.buffer[count:]

    def _final(self, hypothesis: Hypothesis, offset: float = 0.0) -> list[Result]:
        """Return the final result, if it has words. Their times count from `offset` in the buffer."""
        end = self.start + self._buffered_seconds
        hypothesis = ChunkHypothesis.shifted(hypothesis, self.start + offset, end).hypothesis
        if not hypothesis.words:
            return []
        return [Result(hypothesis, final=True, start=hypothesis.words[0].start, end=hypothesis.words[-1].end)]


class VadEndpointer(StreamDecoder):
    """Endpointing for a model that needs whole utterances: each is decoded once the VAD finds a pause."""

    def __init__(self, transcribe: Callable[[Recording], Hypothesis], segmenter: Segmenter) -> None:
        super().__init__(segmenter.sample_rate, round(_VAD_STEP_SECONDS * segmenter.sample_rate))
        self._transcribe = transcribe
        self._segmenter = segmenter
        self._max_utterance_seconds = min(MAX_UTTERANCE_SECONDS, segmenter.max_chunk_seconds)
        self._in_utterance = False

    def accept_waveform(self, samples: np.ndarray) -> list[Result]:
        self.buffer = np.concatenate([self.buffer, samples])
        recent = self.buffer[-round(_VAD_CONTEXT_SECONDS * self.sample_rate) :]
        speech = self._segmenter.vad.classify_frames(recent, self.sample_rate).speech
        self._in_utterance |= bool(speech.any())
        if not self._in_utterance:
            self._discard(max(0.0, self._buffered_seconds - _PRE_ROLL_SECONDS))
        elif not speech[-round(_TRAILING_SILENCE_SECONDS / FRAMING.frame_seconds) :].any():
            self._in_utterance = False
            return self._end_utterance(self._buffered_seconds - _VAD_STEP_SECONDS)
        elif self._buffered_seconds + _VAD_STEP_SECONDS > self._max_utterance_seconds:
            return self._end_utterance(self._segmenter.forced_endpoint(self.buffer))
        return []

    def finish(self, samples: np.ndarray) -> list[Result]:
        self.buffer = np.concatenate([self.buffer, samples])
        return self._end_utterance(self._buffered_seconds)

    def _end_utterance(self, seconds: float) -> list[Result]:
        """Recognise and discard the first `seconds` of the buffer."""
        results = []
        for chunk in self._segmenter.trim(self.buffer[: round(seconds * self.sample_rate)]):
            transcript = self._transcribe(open_recording(chunk.samples, self.sample_rate))
            # A transcript's segments would keep times that count from the chunk, so they are left out.
            hypothesis = Hypothesis(*(getattr(transcript, each.name) for each in fields(Hypothesis)))
            results += self._final(hypothesis, chunk.start)
        self._discard(seconds)
        return results


class TokenEndpointer(StreamDecoder):
    """Endpointing for a streaming model: an utterance ends when no token has come for a while.

    Unlike a pause in the sound, that also happens in noise.
    """

    def __init__(self, model: StreamingModel, vad: Vad, sample_rate: int) -> None:
        super().__init__(sample_rate, model.chunk_samples)
        self._model = model
        self._vad = vad
        self._partial_text = ""
        self._last_change_seconds = 0.0  # how far into the buffer the partial text last changed

    def accept_waveform(self, samples: np.ndarray) -> list[Result]:
        self.buffer = np.concatenate([self.buffer, samples])
        seconds = self._buffered_seconds
        text = self._model.accept_waveform(samples)
        results = []
        if text != self._partial_text and self._has_speech():
            self._partial_text = text
            self._last_change_seconds = seconds
            results = [self._partial()]
        timeout = _TOKEN_TIMEOUT_SECONDS if self._partial_text else _NO_TOKEN_TIMEOUT_SECONDS
        if seconds - self._last_change_seconds >= timeout:
            # A word that has only just begun is not yet in the best hypothesis, so the last frames are
            # searched again as the start of the next utterance.
            return self._end_utterance(self._model.hypothesis(), seconds - _TOKEN_TIMEOUT_SECONDS / 2)
        if seconds >= MAX_UTTERANCE_SECONDS:
            endpoint = _forced_endpoint(self._model.hypothesis().words, seconds)
            return self._end_utterance(self._model.hypothesis(self._frames(endpoint)), endpoint)
        return results

    def finish(self, samples: np.ndarray) -> list[Result]:
        self.buffer = np.concatenate([self.buffer, samples])
        if len(samples):
            self._model.accept_waveform(samples)
        return self._closing_results(self._model.hypothesis()) if len(self.buffer) else []

    def _has_speech(self) -> bool:
        """Ask the VAD, since feature normalisation makes hum and hiss look like speech to a model."""
        return bool(self._partial_text) or self._vad.has_speech(self.buffer, self.sample_rate)

    def _frames(self, seconds: float) -> int:
        return round(seconds / self._model.frame_seconds)

    def _partial(self) -> Result:
        end = self.start + self._buffered_seconds
        return Result(Hypothesis(self._partial_text), final=False, start=self.start, end=end)

    def _closing_results(self, hypothesis: Hypothesis) -> list[Result]:
        """Return the final result or, if there is none, an empty partial one that retracts the text shown."""
        results = self._final(hypothesis) if hypothesis.words and self._has_speech() else []
        must_retract = self._partial_text and not results
        self._partial_text = ""
        return [self._partial()] if must_retract else results

    def _end_utterance(self, hypothesis: Hypothesis, endpoint: float) -> list[Result]:
        """Restart the search at `endpoint` seconds into the buffer, but not before the last word's end."""
        results = self._closing_results(hypothesis)
        frames = max([self._frames(endpoint), *(self._frames(word.end) for word in hypothesis.words)])
        self._model.restart(frames)
        self._discard(frames * self._model.frame_seconds)
        self._last_change_seconds = self._buffered_seconds
        return results


def _forced_endpoint(words: tuple[Word, ...], seconds: float) -> float:
    """Return the middle of the widest gap between words in the second half of an utterance of `seconds`.

    The last word may be unfinished, so it is left to the next utterance.
    """
    gaps = [(b.start - a.end, (a.end + b.start) / 2) for a, b in pairwise(words) if a.end > seconds / 2]
    return max(gaps, default=(0.0, seconds))[1]
