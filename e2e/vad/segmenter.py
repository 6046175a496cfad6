"""VAD-based segmentation: cutting long audio at its pauses, into chunks like a model's training clips."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from e2e.frontend.classic.spectrum import frame_shift_samples
from e2e.vad.base import FRAMING, Vad, VadFrames
from e2e.vad.energy import EnergyVad
from e2e.vad.filters import running_max, running_mean

_MAX_CHUNK_SECONDS = 40.0

# A frame is 10 ms.
_WINDOW_FRAMES = 9000  # the VAD sees this much at a time: more than twice the longest chunk
_MIN_PAUSE_FRAMES = 18  # anything shorter may be the closure of a stop consonant, inside a word
_TYPICAL_PAUSE_FRAMES = 100  # cuts a span as long as a training clip; half of it cuts one twice as long
_CERTAIN_PAUSE_FRAMES = 150  # cuts a span of any length
_MARGIN_FRAMES = 25  # the background that is kept on each side of speech
_OVERLAP_FRAMES = 100  # how far each chunk reaches past a cut that is not in a pause

# How the best frame for a cut is chosen.
_LEVEL_SMOOTHING_FRAMES = 10
_BACKGROUND_SMOOTHING_FRAMES = 30
_BACKGROUND_BONUS_DB = 40
_OFF_CENTRE_PENALTY_DB = 3


@dataclass(frozen=True)
class AudioChunk:
    """A stretch of a recording with its samples. The times are seconds from the recording's start."""

    start: float
    end: float
    samples: np.ndarray


@dataclass(frozen=True)
class _Span:
    """The frames from `first` up to `stop`. Where an end lies in speech, it overlaps the next span."""

    first: int
    stop: int
    starts_in_speech: bool = False
    ends_in_speech: bool = False


class _Pause(NamedTuple):
    """The frames from `first` up to `stop`. In their `weighted_length`, digital silence counts double."""

    first: int
    stop: int
    weighted_length: float


@dataclass(frozen=True)
class Segmenter:
    """Cuts audio into the chunks that a recogniser decodes, and drops those without speech.

    Args:
        clip_seconds: The mean length of the model's training clips, which the chunks should resemble.
        model_limit_seconds: The longest input that the model takes.
    """

    sample_rate: int
    clip_seconds: float
    model_limit_seconds: float = _MAX_CHUNK_SECONDS
    vad: Vad = field(default_factory=EnergyVad)

    @property
    def max_chunk_seconds(self) -> float:
        """The length of the longest chunk. A recording that is no longer than this is left whole."""
        return min(3 * self.clip_seconds + 3, _MAX_CHUNK_SECONDS, self.model_limit_seconds)

    def cut(self, blocks: Iterable[np.ndarray]) -> Iterator[list[AudioChunk]]:
        """Yield the chunks with speech, a list for each window of up to 90 seconds.

        The result does not depend on the sizes of the `blocks` of samples.
        """
        shift = frame_shift_samples(self.sample_rate, FRAMING)
        window_samples = _WINDOW_FRAMES * shift
        buffer = SampleBuffer(blocks)
        samples = buffer.read(0, window_samples)
        if len(samples) <= self.max_chunk_seconds * self.sample_rate:
            yield self._chunks_with_speech([(0, samples)])
            return
        offset = 0  # of the window, in samples
        starts_in_speech = False
        while True:
            frames = self.vad.classify_frames(samples, self.sample_rate)
            spans = list(self._split(frames, _Span(0, len(frames.power), starts_in_speech)))
            trimmed = [self._trimmed(frames, span) for span in spans]
            is_last_window = len(samples) < window_samples
            # Speech that may continue in the next window is examined again there.
            continues = not is_last_window and trimmed[-1][1] > _WINDOW_FRAMES - _CERTAIN_PAUSE_FRAMES
            consumed = trimmed.pop()[0] if continues else _WINDOW_FRAMES
            yield self._chunks_with_speech(
                [(offset + first * shift, samples[first * shift : stop * shift]) for first, stop in trimmed]
            )
            if is_last_window:
                return
            offset += min(consumed, _WINDOW_FRAMES - 2 * _MARGIN_FRAMES) * shift
            starts_in_speech = continues and spans[-1].starts_in_speech
            samples = buffer.read(offset, offset + window_samples)

    def trim(self, samples: np.ndarray) -> list[AudioChunk]:
        """Return one utterance without the silence around it, or no chunk if it holds no speech."""
        frames = self.vad.classify_frames(samples, self.sample_rate)
        first, stop = self._trimmed(frames, _Span(0, len(frames.power)))
        shift = frame_shift_samples(self.sample_rate, FRAMING)
        return self._chunks_with_speech([(first * shift, samples[first * shift : stop * shift])])

    def forced_endpoint(self, samples: np.ndarray) -> float:
        """Return the best time to cut an utterance that has grown too long: a pause in its second half."""
        frames = self.vad.classify_frames(samples, self.sample_rate)
        second_half = _Span(len(frames.power) // 2, len(frames.power))
        pause = _longest_pause(frames, second_half)
        within = pause if pause.weighted_length >= _MIN_PAUSE_FRAMES else second_half
        return _quietest_frame(frames, within.first, within.stop) * FRAMING.frame_seconds

    def _chunks_with_speech(self, parts: list[tuple[int, np.ndarray]]) -> list[AudioChunk]:
        """Make chunks of the `parts` that hold speech. Each is its first sample's index and its samples."""
        rate = self.sample_rate
        return [
            AudioChunk(first / rate, (first + len(samples)) / rate, samples)
            for first, samples in parts
            if self.vad.has_speech(samples, rate)
        ]

    def _split(self, frames: VadFrames, span: _Span) -> Iterator[_Span]:
        """Cut a span at its longest pause, and both halves likewise, while a pause is long enough."""
        first, stop = self._trimmed(frames, span)
        seconds = (stop - first) * FRAMING.frame_seconds
        is_too_long = seconds > self.max_chunk_seconds
        needed = 0 if is_too_long else _TYPICAL_PAUSE_FRAMES * self.clip_seconds / max(seconds, 0.01)
        pause = _longest_pause(frames, span)
        has_pause = bool(pause.weighted_length >= np.clip(needed, _MIN_PAUSE_FRAMES, _CERTAIN_PAUSE_FRAMES))
        if has_pause:
            cut = _quietest_frame(frames, pause.first, pause.stop)
            overlap = 0
        elif is_too_long:
            third = (stop - first) // 3
            cut = _quietest_frame(frames, first + third, stop - third)
            overlap = min(_OVERLAP_FRAMES, (stop - first) // 6)
        else:
            yield span
            return
        yield from self._split(frames, _Span(span.first, cut + overlap, span.starts_in_speech, not has_pause))
        yield from self._split(frames, _Span(cut - overlap, span.stop, not has_pause, span.ends_in_speech))

    def _trimmed(self, frames: VadFrames, span: _Span) -> tuple[int, int]:
        """Return the first and stop frame of a span's speech with a margin. Without speech they are equal."""
        # Models of single words are trained on clips that are cut tightly.
        margin = min(_MARGIN_FRAMES, round(self.clip_seconds / 5 / FRAMING.frame_seconds))
        inside = slice(span.first, span.stop)
        near_speech = running_max(frames.speech[inside], 2 * margin + 1)
        is_kept = (near_speech | frames.audible[inside]) & ~frames.digital_silence[inside]
        kept = span.first + np.flatnonzero(is_kept)
        if not near_speech.any() or len(kept) == 0:
            return span.stop, span.stop
        return int(kept[0]), int(kept[-1]) + 1


def _longest_pause(frames: VadFrames, span: _Span) -> _Pause:
    """Return the longest pause between two frames of speech, or an empty one."""
    # An overlap is shared with the neighbouring span, and must stay in one piece.
    first = span.first + 2 * _OVERLAP_FRAMES if span.starts_in_speech else span.first
    stop = span.stop - 2 * _OVERLAP_FRAMES if span.ends_in_speech else span.stop
    speech = first + np.flatnonzero(frames.speech[first : max(first, stop)])
    if len(speech) < 2:
        return _Pause(0, 0, 0.0)
    digital_silence = np.diff(np.cumsum(frames.digital_silence[first:stop])[speech - first])
    lengths = np.diff(speech) - 1 + digital_silence
    longest = lengths.argmax()
    return _Pause(speech[longest] + 1, speech[longest + 1], lengths[longest])


def _quietest_frame(frames: VadFrames, first: int, stop: int) -> int:
    """Return the best frame for a cut: in pure background if there is any, quiet, and near the centre."""
    level_db = running_mean(10 * np.log10(frames.power[first:stop]), _LEVEL_SMOOTHING_FRAMES)
    background = running_mean(1.0 - frames.audible[first:stop], _BACKGROUND_SMOOTHING_FRAMES, "constant")
    off_centre = np.abs(np.linspace(-1, 1, stop - first))
    cost_db = level_db - _BACKGROUND_BONUS_DB * background + _OFF_CENTRE_PENALTY_DB * off_centre
    return first + int(np.argmin(cost_db))


class SampleBuffer:
    """Reads slices from a stream of sample blocks. It forgets everything before the last slice's start."""

    def __init__(self, blocks: Iterable[np.ndarray]) -> None:
        self._blocks = iter(blocks)
        self._samples = np.zeros(0, np.float32)
        self._end = 0  # the index in the stream just after `_samples`

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return the samples from `start` up to `stop`, or fewer at the end of the stream."""
        parts = [self._samples]
        while self._end < stop and (block := next(self._blocks, None)) is not None:
            parts = [*parts, block] if self._end > start else [block]
            self._end += len(block)
        samples = np.concatenate(parts) if len(parts) > 1 else parts[0]
        self._samples = samples[start - (self._end - len(samples)) :]
        return self._samples[: stop - start]
