"""Cutting a stream of audio at its pauses, into segments like the clips that the model was trained on."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from e2e.frontend.classic.spectrum import frame_step
from e2e.vad.energy import FRAMING, VadFrames, has_speech, measure_activity
from e2e.vad.filters import running_max, running_mean

# Lengths in frames of 10 ms.
_WINDOW = 9000  # examined at a time; more than twice the longest segment
_SHORTEST_PAUSE = 18  # anything shorter may be the closure of a stop, inside a word
_TYPICAL_PAUSE = 100  # enough to cut a stretch as long as a training clip; half does for one twice as long
_CERTAIN_PAUSE = 150  # cuts a stretch of any length
_MARGIN = 25  # of background, kept around speech
_OVERLAP = 100  # heard by both segments on either side of a cut that is not in a pause


@dataclass(frozen=True)
class AudioChunk:
    """`start` and `end` are seconds from the start of the recording."""

    start: float
    end: float
    samples: np.ndarray


@dataclass(frozen=True)
class _Span:
    """Frames `first` to `last`, exclusive. An open end lies in speech, not in a pause."""

    first: int
    last: int
    open_start: bool = False
    open_end: bool = False


@dataclass(frozen=True)
class Segmenter:
    """`clip_seconds` is the mean length of the model's training clips."""

    sample_rate: int
    clip_seconds: float
    limit: float = 40.0
    """The most seconds that the model can hear at once."""

    @property
    def longest(self) -> float:
        """No segment has more seconds than this, and a recording that has no more is left whole."""
        return min(3 * self.clip_seconds + 3, 40, self.limit)

    def cut(self, blocks: Iterable[np.ndarray]) -> Iterator[list[AudioChunk]]:
        """The segments that hold speech, a minute or so at a time. The blocks' sizes make no difference."""
        step = frame_step(self.sample_rate, FRAMING)
        tape = SampleBuffer(blocks)
        first, open_start = 0, False
        samples = tape.read(0, _WINDOW * step)
        if len(samples) <= self.longest * self.sample_rate:
            yield self._with_speech([(0, samples)])
            return
        while True:
            activity = measure_activity(samples, self.sample_rate)
            spans = list(self._split(activity, _Span(0, len(activity.power), open_start)))
            kept = [self._kept_frames(activity, span) for span in spans]
            is_last = len(samples) < _WINDOW * step
            # Speech that may go on in the next window is examined again there.
            goes_on = not is_last and kept[-1][1] > _WINDOW - _CERTAIN_PAUSE
            resume = min(kept.pop()[0] if goes_on else _WINDOW, _WINDOW - 2 * _MARGIN)
            yield self._with_speech([(first + a * step, samples[a * step : b * step]) for a, b in kept])
            if is_last:
                return
            first, open_start = first + resume * step, goes_on and spans[-1].open_start
            samples = tape.read(first, first + _WINDOW * step)

    def trim(self, samples: np.ndarray) -> list[AudioChunk]:
        """One utterance less the silence around it, or nothing if it holds no speech."""
        activity, step = measure_activity(samples, self.sample_rate), frame_step(self.sample_rate, FRAMING)
        first, last = self._kept_frames(activity, _Span(0, len(activity.power)))
        return self._with_speech([(first * step, samples[first * step : last * step])])

    def late_pause(self, samples: np.ndarray) -> float:
        """The best time to cut the second half of speech that goes on."""
        activity = measure_activity(samples, self.sample_rate)
        frames = len(activity.power)
        start, stop, weight = _best_pause(activity, _Span(frames // 2, frames))
        within = (start, stop) if weight >= _SHORTEST_PAUSE else (frames // 2, frames)
        return _quietest(activity, *within) * FRAMING.frame_seconds

    def _with_speech(self, parts: list[tuple[int, np.ndarray]]) -> list[AudioChunk]:
        rate = self.sample_rate
        return [
            AudioChunk(first / rate, (first + len(samples)) / rate, samples)
            for first, samples in parts
            if has_speech(samples, rate)
        ]

    def _split(self, activity: VadFrames, span: _Span) -> Iterator[_Span]:
        """Cut at the longest pause, and so on in both halves, while there is one that is long enough."""
        first, last = self._kept_frames(activity, span)
        seconds = (last - first) * FRAMING.frame_seconds
        too_long = seconds > self.longest
        needed = 0 if too_long else _TYPICAL_PAUSE * self.clip_seconds / max(seconds, 0.01)
        start, stop, weight = _best_pause(activity, span)
        if weight >= np.clip(needed, _SHORTEST_PAUSE, _CERTAIN_PAUSE):
            cut, is_open = _quietest(activity, start, stop), False
        elif too_long:
            third = (last - first) // 3
            cut, is_open = _quietest(activity, first + third, last - third), True
        else:
            yield span
            return
        overlap = min(_OVERLAP, (last - first) // 6) if is_open else 0
        yield from self._split(activity, _Span(span.first, cut + overlap, span.open_start, is_open))
        yield from self._split(activity, _Span(cut - overlap, span.last, is_open, span.open_end))

    def _kept_frames(self, activity: VadFrames, span: _Span) -> tuple[int, int]:
        """The span less the silence at its ends, but for a margin. Empty if all of it is silence."""
        # Models of single words are trained on clips that are cut tightly.
        margin = min(_MARGIN, round(self.clip_seconds / 5 / FRAMING.frame_seconds))
        frames = slice(span.first, span.last)
        near_speech = running_max(activity.loud[frames], 2 * margin + 1)
        kept = span.first + np.flatnonzero((near_speech | activity.audible[frames]) & ~activity.blank[frames])
        if not near_speech.any() or len(kept) == 0:
            return span.last, span.last
        return int(kept[0]), int(kept[-1]) + 1


def _best_pause(activity: VadFrames, span: _Span) -> tuple[int, int, float]:
    """The start, stop and weight of the longest pause between loud frames. Digital silence counts double."""
    # What lies near an open end is shared with the neighbour, and must stay in one piece.
    first, last = span.first + 2 * _OVERLAP * span.open_start, span.last - 2 * _OVERLAP * span.open_end
    loud = first + np.flatnonzero(activity.loud[first : max(first, last)])
    if len(loud) < 2:
        return 0, 0, 0.0
    weights = np.diff(loud) - 1 + np.diff(np.cumsum(activity.blank[first:last])[loud - first])
    best = weights.argmax()
    return loud[best] + 1, loud[best + 1], weights[best]


def _quietest(activity: VadFrames, start: int, stop: int) -> int:
    """The middle of pure background, or else of the quietest stretch. Of two alike, the more central."""
    decibels = running_mean(10 * np.log10(activity.power[start:stop]), 10)
    background = running_mean(1.0 - activity.audible[start:stop], 30, beyond="constant")
    return start + int(np.argmin(decibels - 40 * background + 3 * np.abs(np.linspace(-1, 1, stop - start))))


class SampleBuffer:
    """Reads stretches of a stream of blocks. It forgets all that lies before the start of the last one."""

    def __init__(self, blocks: Iterable[np.ndarray]) -> None:
        self._blocks = iter(blocks)
        self._held = np.zeros(0, np.float32)
        self._end = 0

    def read(self, start: int, stop: int) -> np.ndarray:
        """Samples `start` to `stop`, or fewer at the end of the stream."""
        parts = [self._held]
        while self._end < stop and (block := next(self._blocks, None)) is not None:
            parts = [*parts, block] if self._end > start else [block]
            self._end += len(block)
        held = np.concatenate(parts) if len(parts) > 1 else parts[0]
        self._held = held[start - (self._end - len(held)) :]
        return self._held[: stop - start]
