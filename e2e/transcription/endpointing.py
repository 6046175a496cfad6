"""Endpointing: deciding where a stream's utterances end, and which partial results to show until then."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from e2e.formats.json_formats import word_as_json
from e2e.formats.segment import mean_confidence
from e2e.hypothesis import Hypothesis, Word
from e2e.recognizers.streaming import MAX_UTTERANCE_SECONDS, StreamingModel
from e2e.transcription.stitching import ChunkHypothesis
from e2e.vad.base import FRAMING
from e2e.vad.segmenter import Segmenter

_MAX_STEP_SECONDS = 0.2  # the VAD is asked at least this often
_PAUSE_SECONDS = 0.8  # a pause this long ends any utterance

# For `VadEndpointer`.
_PRE_ROLL_SECONDS = 1.0  # the audio that is kept from before the first speech

# For `StreamingEndpointer`.
_STREAMING_PRE_ROLL_SECONDS = 0.2
_TYPICAL_PAUSE_SECONDS = 0.5  # ends an utterance as long as a training clip, and half of it one twice as long
_MIN_PAUSE_SECONDS = 0.3
_TOKEN_TIMEOUT_SECONDS = 1.2  # counted from the last new token, which may come early in its word
_NO_TOKEN_TIMEOUT_SECONDS = 2.4  # after which a search that has found nothing starts afresh
_MIN_DOUBTED_SECONDS = 2.0  # the VAD is seldom certain of a single word
_MIN_DOUBTFUL_CONFIDENCE = 0.6  # for the words of an utterance in which the VAD is certain of no speech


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

    def _final(self, hypothesis: Hypothesis) -> list[Result]:
        """Return the final result, if it has words. Their times count from the start of the buffer."""
        end = self.start + self._buffered_seconds
        hypothesis = ChunkHypothesis.shifted(hypothesis, self.start, end).hypothesis
        if not hypothesis.words:
            return []
        return [Result(hypothesis, final=True, start=hypothesis.words[0].start, end=hypothesis.words[-1].end)]


class _PauseDetector:
    """Follows a stream with a VAD: whether an utterance has begun, and how long its current pause is."""

    def __init__(self, segmenter: Segmenter) -> None:
        self._vad = segmenter.vad.stream(segmenter.sample_rate)
        self.in_utterance = False
        self.pause_seconds = 0.0

    def accept_waveform(self, samples: np.ndarray) -> None:
        speech = self._vad.accept_waveform(samples)
        if speech.any():
            self.in_utterance = True
            self.pause_seconds = int(speech[::-1].argmax()) * FRAMING.frame_seconds
        else:
            self.pause_seconds += len(speech) * FRAMING.frame_seconds


class VadEndpointer(StreamDecoder):
    """Endpointing for a model that needs whole utterances: each is decoded once the VAD finds a pause."""

    def __init__(self, decode: Callable[[np.ndarray], Hypothesis], segmenter: Segmenter) -> None:
        super().__init__(segmenter.sample_rate, round(_MAX_STEP_SECONDS * segmenter.sample_rate))
        self._decode = decode
        self._segmenter = segmenter
        self._pauses = _PauseDetector(segmenter)
        self._max_utterance_seconds = min(MAX_UTTERANCE_SECONDS, segmenter.max_chunk_seconds)

    def accept_waveform(self, samples: np.ndarray) -> list[Result]:
        self.buffer = np.concatenate([self.buffer, samples])
        self._pauses.accept_waveform(samples)
        if not self._pauses.in_utterance:
            self._discard(max(0.0, self._buffered_seconds - _PRE_ROLL_SECONDS))
        elif self._pauses.pause_seconds >= _PAUSE_SECONDS:
            self._pauses.in_utterance = False
            return self._end_utterance(self._buffered_seconds - _MAX_STEP_SECONDS)
        elif self._buffered_seconds + _MAX_STEP_SECONDS > self._max_utterance_seconds:
            return self._end_utterance(self._segmenter.forced_endpoint(self.buffer))
        return []

    def finish(self, samples: np.ndarray) -> list[Result]:
        self.buffer = np.concatenate([self.buffer, samples])
        return self._end_utterance(self._buffered_seconds)

    def _end_utterance(self, seconds: float) -> list[Result]:
        """Recognise and discard the first `seconds` of the buffer."""
        results = self._final(self._decode(self.buffer[: round(seconds * self.sample_rate)]))
        self._discard(seconds)
        return results


class StreamingEndpointer(StreamDecoder):
    """Endpointing for a streaming model, which decodes each utterance from the VAD's first speech on.

    An utterance ends in a pause, which may be the shorter the longer the utterance is. The next one starts
    with an empty streaming cache, as the training clips did. Where noise hides the pauses, an utterance
    also ends when no token has come for a while, and then only the search starts afresh.
    """

    def __init__(self, model: StreamingModel, segmenter: Segmenter) -> None:
        rate = segmenter.sample_rate
        steps_in_chunk = math.ceil(model.chunk_samples / (_MAX_STEP_SECONDS * rate))
        super().__init__(rate, math.ceil(model.chunk_samples / steps_in_chunk))
        self._model = model
        self._segmenter = segmenter
        self._pauses = _PauseDetector(segmenter)
        self._pauses.in_utterance = True  # a stream may be one tightly cut word, which a VAD often misses
        # With whole steps, a chunk is decoded as soon as its last sample has come.
        self._pre_roll_seconds = math.ceil(_STREAMING_PRE_ROLL_SECONDS * rate / self.step) * self.step / rate
        self._waiting_samples = 0  # at the end of the buffer, which the model has not got yet
        self._partial_text = ""
        self._last_change_seconds = 0.0  # how far into the buffer the partial text last changed

    def accept_waveform(self, samples: np.ndarray) -> list[Result]:
        self._append(samples)
        if not self._pauses.in_utterance:
            self._discard(max(0.0, self._buffered_seconds - self._pre_roll_seconds))
            self._waiting_samples = len(self.buffer)
            return []
        if self._pauses.pause_seconds >= self._needed_pause_seconds:
            return self._end_in_pause()
        results = []
        while self._waiting_samples >= self._model.chunk_samples:
            results += self._decode_chunk()
        return results

    def finish(self, samples: np.ndarray) -> list[Result]:
        self._append(samples)
        if not (self._pauses.in_utterance and len(self.buffer)):
            return []
        return self._closing_results(self._decode_rest())

    @property
    def _needed_pause_seconds(self) -> float:
        seconds = _TYPICAL_PAUSE_SECONDS * self._segmenter.clip_seconds / self._buffered_seconds
        return min(max(seconds, _MIN_PAUSE_SECONDS), _PAUSE_SECONDS)

    def _append(self, samples: np.ndarray) -> None:
        self.buffer = np.concatenate([self.buffer, samples])
        self._waiting_samples += len(samples)
        self._pauses.accept_waveform(samples)

    def _advance(self) -> str:
        """Give the model the next chunk, or what there is of it, and return the best text so far."""
        chunk = self.buffer[-self._waiting_samples :][: self._model.chunk_samples]
        self._waiting_samples -= len(chunk)
        return self._model.accept_waveform(chunk)

    def _decode_rest(self) -> Hypothesis:
        while self._waiting_samples:
            self._advance()
        return self._model.hypothesis()

    def _decode_chunk(self) -> list[Result]:
        """Decode a chunk, and return a new partial result, or a final one if the search is to restart."""
        text = self._advance()
        seconds = self._decoded_seconds
        results = []
        if text != self._partial_text and self._has_speech():
            self._partial_text = text
            self._last_change_seconds = seconds
            results = [self._partial()]
        timeout = _TOKEN_TIMEOUT_SECONDS if self._partial_text else _NO_TOKEN_TIMEOUT_SECONDS
        if seconds - self._last_change_seconds >= timeout:
            # A word that has only just begun is not yet in the best hypothesis, so the last frames are
            # searched again as the start of the next utterance.
            return self._restart_search(self._model.hypothesis(), seconds - _TOKEN_TIMEOUT_SECONDS / 2)
        if seconds >= MAX_UTTERANCE_SECONDS:
            endpoint = _forced_endpoint(self._model.hypothesis().words, seconds)
            return self._restart_search(self._model.hypothesis(self._frames(endpoint)), endpoint)
        return results

    @property
    def _decoded_seconds(self) -> float:
        return (len(self.buffer) - self._waiting_samples) / self.sample_rate

    def _has_speech(self) -> bool:
        """Ask the VAD, since feature normalisation makes hum and hiss look like speech to a model."""
        return bool(self._partial_text) or self._segmenter.vad.has_speech(self.buffer, self.sample_rate)

    def _is_credible(self, hypothesis: Hypothesis) -> bool:
        """Whether there are words, and the model is confident of them or the VAD certain of some speech."""
        if not (hypothesis.words and self._has_speech()):
            return False
        return (
            mean_confidence(hypothesis.words) >= _MIN_DOUBTFUL_CONFIDENCE
            or self._buffered_seconds < _MIN_DOUBTED_SECONDS
            or bool(self._segmenter.vad.classify_frames(self.buffer, self.sample_rate).certain.any())
        )

    def _frames(self, seconds: float) -> int:
        return round(seconds / self._model.frame_seconds)

    def _partial(self) -> Result:
        end = self.start + self._buffered_seconds
        return Result(Hypothesis(self._partial_text), final=False, start=self.start, end=end)

    def _closing_results(self, hypothesis: Hypothesis) -> list[Result]:
        """Return the final result or, if there is none, an empty partial one that retracts the text shown."""
        results = self._final(hypothesis) if self._is_credible(hypothesis) else []
        must_retract = self._partial_text and not results
        self._partial_text = ""
        return [self._partial()] if must_retract else results

    def _end_in_pause(self) -> list[Result]:
        """End the utterance, and keep the pause's end, after the last word, as the next one's pre-roll."""
        hypothesis = self._decode_rest()
        results = self._closing_results(hypothesis)
        word_ends = (word.end for word in hypothesis.words)
        self._discard(max([0.0, self._buffered_seconds - self._pre_roll_seconds, *word_ends]))
        self._waiting_samples = len(self.buffer)
        self._last_change_seconds = 0.0
        self._pauses.in_utterance = False
        self._model.reset()
        return results

    def _restart_search(self, hypothesis: Hypothesis, endpoint: float) -> list[Result]:
        """Restart the search at `endpoint` seconds into the buffer, but not before the last word's end."""
        results = self._closing_results(hypothesis)
        frames = max([self._frames(endpoint), *(self._frames(word.end) for word in hypothesis.words)])
        self._model.restart(frames)
        self._discard(frames * self._model.frame_seconds)
        self._last_change_seconds = self._decoded_seconds
        return results


def _forced_endpoint(words: tuple[Word, ...], seconds: float) -> float:
    """Return the middle of the widest gap between words in the second half of an utterance of `seconds`.

    The last word may be unfinished, so it is left to the next utterance.
    """
    gaps = [(b.start - a.end, (a.end + b.start) / 2) for a, b in pairwise(words) if a.end > seconds / 2]
    return max(gaps, default=(0.0, seconds))[1]
