"""Where a stream's utterances end, and what is shown of them until then."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from e2e.audio.recording import open_recording
from e2e.hypothesis import Hypothesis, Word
from e2e.recognizers.base import Recognizer
from e2e.recognizers.streaming import MAX_UTTERANCE_SECONDS, StreamingModel
from e2e.transcription.formats import word_as_json
from e2e.transcription.transcriber import ClipRecognizer, transcribe_one
from e2e.transcription.transcript import Passage
from e2e.vad.energy import FRAMING, has_speech, measure_activity
from e2e.vad.segmenter import Segmenter

_PAUSE_AFTER_WORDS = 1.2  # from the last new token, which may come early in its word
_WORDLESS = 2.4  # seconds after which a search that has found nothing starts afresh
_SILENCE = 0.8  # that ends an utterance for a model that cannot stream
_STEP, _EXAMINED, _LEAD = 0.2, 3.0, 1.0


@dataclass(frozen=True)
class Result:
    """The current utterance as it stands. Each result replaces the one before, until one is `final`.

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
        row = {
            "text": self.text,
            "final": self.final,
            "start": round(self.start, 3),
            "end": round(self.end, 3),
        }
        return row | ({"words": list(map(word_as_json, self.words))} if self.final else {})


class StreamDecoder(ABC):
    """Hears `step` samples at a time, so its results cannot depend on how a caller cuts the audio.

    `start` is the time of the current utterance's first sample, and `held` are its samples.
    """

    def __init__(self, sample_rate: int, step: int) -> None:
        self.sample_rate, self.step = sample_rate, step
        self.start, self.held = 0.0, np.zeros(0, np.float32)

    @abstractmethod
    def accept_waveform(self, samples: np.ndarray) -> list[Result]: ...

    @abstractmethod
    def finish(self, samples: np.ndarray) -> list[Result]:
        """With the last samples, which are fewer than a step."""

    @property
    def _seconds(self) -> float:
        return len(self.held) / self.sample_rate

    def _let_go(self, seconds: float) -> None:
        count = min(round(seconds * self.sample_rate), len(self.held))
        self.start, self.held = self.start + count / self.sample_rate, self.held[count:]

    def _final(self, hypothesis: Hypothesis, offset: float = 0.0) -> list[Result]:
        placed = Passage.place(hypothesis, self.start + offset, self.start + self._seconds).hypothesis
        return [Result(placed, True, placed.words[0].start, placed.words[-1].end)] if placed.words else []


class VadEndpointer(StreamDecoder):
    """For a model that needs a whole utterance: it waits for a pause in the sound."""

    def __init__(self, recognizer: ClipRecognizer) -> None:
        super().__init__(recognizer.sample_rate, round(_STEP * recognizer.sample_rate))
        self._recognizer, self._has_spoken = recognizer, False
        self._segmenter = Segmenter(self.sample_rate, recognizer.clip_seconds, recognizer.longest_seconds)

    def accept_waveform(self, samples: np.ndarray) -> list[Result]:
        self.held = np.concatenate([self.held, samples])
        loud = measure_activity(self.held[-round(_EXAMINED * self.sample_rate) :], self.sample_rate).loud
        self._has_spoken |= bool(loud.any())
        if not self._has_spoken:
            self._let_go(max(0.0, self._seconds - _LEAD))
        elif not loud[-round(_SILENCE / FRAMING.frame_seconds) :].any():
            self._has_spoken = False
            return self._recognize(self._seconds - _STEP)
        elif self._seconds + _STEP > min(MAX_UTTERANCE_SECONDS, self._segmenter.longest):
            return self._recognize(self._segmenter.late_pause(self.held))
        return []

    def finish(self, samples: np.ndarray) -> list[Result]:
        self.held = np.concatenate([self.held, samples])
        return self._recognize(self._seconds)

    def _recognize(self, seconds: float) -> list[Result]:
        results = []
        for segment in self._segmenter.trim(self.held[: round(seconds * self.sample_rate)]):
            heard = transcribe_one(self._recognizer, open_recording(segment.samples, self.sample_rate))
            results += self._final(heard.hypothesis, segment.start)
        self._let_go(seconds)
        return results


class TokenEndpointer(StreamDecoder):
    """For a streaming model: an utterance ends when no token has come for a while, whatever the noise."""

    def __init__(self, model: StreamingModel, sample_rate: int, step: int) -> None:
        super().__init__(sample_rate, step)
        self._model = model
        self._shown, self._changed = "", 0.0

    def accept_waveform(self, samples: np.ndarray) -> list[Result]:
        self.held = np.concatenate([self.held, samples])
        text, results = self._model.accept_waveform(samples), []
        if text != self._shown and self._is_spoken:
            self._shown, self._changed = text, self._seconds
            results = [self._partial()]
        if self._seconds - self._changed >= (_PAUSE_AFTER_WORDS if self._shown else _WORDLESS):
            # A word that has only just begun is not yet the best guess, so the last frames are heard again.
            return self._end(self._model.hypothesis(), self._seconds - _PAUSE_AFTER_WORDS / 2)
        if self._seconds >= MAX_UTTERANCE_SECONDS:
            cut = _widest_gap(self._model.hypothesis().words, self._seconds)
            return self._end(self._model.hypothesis(self._frames(cut)), cut)
        return results

    def finish(self, samples: np.ndarray) -> list[Result]:
        self.held = np.concatenate([self.held, samples])
        if len(samples):
            self._model.accept_waveform(samples)
        return self._results(self._model.hypothesis()) if len(self.held) else []

    @property
    def _is_spoken(self) -> bool:
        """Normalising makes hum and hiss look like speech to a model."""
        return bool(self._shown) or has_speech(self.held, self.sample_rate)

    def _frames(self, seconds: float) -> int:
        return round(seconds / self._model.frame_seconds)

    def _partial(self) -> Result:
        return Result(Hypothesis(self._shown), False, self.start, self.start + self._seconds)

    def _results(self, hypothesis: Hypothesis) -> list[Result]:
        """The final result, or else a partial one that takes back what was shown."""
        results = self._final(hypothesis) if hypothesis.words and self._is_spoken else []
        was_shown, self._shown = self._shown, ""
        return results or [self._partial()] * bool(was_shown)

    def _end(self, hypothesis: Hypothesis, cut: float) -> list[Result]:
        results, frames = self._results(hypothesis), self._frames(cut)
        frames = max([frames, *(self._frames(word.end) for word in hypothesis.words)])
        self._model.restart(frames)
        self._let_go(frames * self._model.frame_seconds)
        self._changed = self._seconds
        return results


def stream_decoder(recognizer: Recognizer) -> StreamDecoder:
    """Return the decoder for one stream: a chunk at a time if the model can, or else from pause to pause."""
    if model := recognizer.streaming_model():
        return TokenEndpointer(model, recognizer.sample_rate, model.chunk_samples)
    return VadEndpointer(recognizer)


def _widest_gap(words: tuple[Word, ...], seconds: float) -> float:
    """Its middle, in the second half of an utterance. The last word may be unfinished, so that stays."""
    gaps = [(b.start - a.end, (a.end + b.start) / 2) for a, b in pairwise(words) if a.end > seconds / 2]
    return max(gaps, default=(0.0, seconds))[1]
