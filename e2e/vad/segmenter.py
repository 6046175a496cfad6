"""VAD-based segmentation: cutting long audio at its pauses, into chunks like a model's training clips."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from e2e.frontend.classic.spectrum import frame_shift_samples
from e2e.vad.base import FRAMING, MAX_WORD_SECONDS, Vad, VadFrames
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
_TRUST_REACH_FRAMES = 200  # a chunk is doubtful if no certain speech is this close

# When a short recording is cut like a long one, and a short pause like a long one.
_LEVEL_STEP_DB = 15  # between the peaks on the two sides of a pause, as where a softer speaker takes over
_LEVEL_STEP_FRAMES = 150  # of speech on each side
_MAX_REJECTED_FRAMES = 200  # that the VAD rejects although they are nearly as loud as the speech
_REJECTED_POWER_RATIO = 0.03

# How the best frame for a cut is chosen.
_LEVEL_SMOOTHING_FRAMES = 10
_BACKGROUND_SMOOTHING_FRAMES = 30
_BACKGROUND_BONUS_DB = 40
_OFF_CENTRE_PENALTY_DB = 3


@dataclass(frozen=True)
class AudioChunk:
    """A stretch of a recording with its samples. The times are seconds from the recording's start.

    Args:
        speech_times: The middle of each frame of certain speech, or in a doubtful chunk of any speech.
        is_doubtful: Whether the VAD is sure of no speech in or near it, so that it may be a noise.
        is_whole: Whether it is all of a short recording, which is decoded as `e2e evaluate` decodes a clip.
        parent: The chunk that this is a `part` of, if any.
    """

    start: float
    end: float
    samples: np.ndarray
    speech_times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    is_doubtful: bool = False
    is_whole: bool = False
    parent: "AudioChunk | None" = None

    @property
    def seconds(self) -> float:
        return self.end - self.start

    def speech_seconds(self, start: float, end: float) -> float:
        """Return how much of that speech lies between two times."""
        inside = (start <= self.speech_times) & (self.speech_times < end)
        return np.count_nonzero(inside) * FRAMING.frame_seconds

    def delayed(self, seconds: float) -> "AudioChunk":
        """Return this chunk of an excerpt that begins after `seconds`, on the whole recording's clock."""
        times = self.speech_times + seconds
        return replace(
            self, start=self.start + seconds, end=self.end + seconds, speech_times=times, is_whole=False
        )

    def part(self, start: float, end: float) -> "AudioChunk":
        """Return the chunk between two times within this one."""
        first, stop = (round((time - self.start) / self.seconds * len(self.samples)) for time in (start, end))
        return replace(
            self, start=start, end=end, samples=self.samples[first:stop], is_whole=False, parent=self
        )


@dataclass(frozen=True)
class _Span:
    """The frames from `first` up to `stop`. Where an end lies in speech, it overlaps the next span."""

    first: int
    stop: int
    starts_in_speech: bool = False
    ends_in_speech: bool = False


class _Pause(NamedTuple):
    """The frames from `first` up to `stop`. Digital silence and a step in level add to their length."""

    first: int
    stop: int
    weighted_length: float


@dataclass(frozen=True)
class Segmenter:
    """Cuts audio into the chunks that a recogniser decodes, and drops those without speech.

    Args:
        clip_seconds: The mean length of the model's training clips, which the chunks should resemble.
        model_limit_seconds: The longest input that the model takes.
        is_for_packing: Whether the chunks will be packed into windows of that length. They are then
            never cut in speech while they fit a window.
    """

    sample_rate: int
    clip_seconds: float
    model_limit_seconds: float = _MAX_CHUNK_SECONDS
    vad: Vad = field(default_factory=EnergyVad)
    is_for_packing: bool = False

    @property
    def max_chunk_seconds(self) -> float:
        """The length of the longest chunk. A recording that is no longer than this is usually left whole."""
        limit = min(_MAX_CHUNK_SECONDS, self.model_limit_seconds)
        return limit if self.is_for_packing else min(3 * self.clip_seconds + 3, limit)

    def cut(self, blocks: Iterable[np.ndarray]) -> Iterator[list[AudioChunk]]:
        """Yield the chunks with speech, a list for each window of up to 90 seconds.

        The result does not depend on the sizes of the `blocks` of samples.
        """
        shift = frame_shift_samples(self.sample_rate, FRAMING)
        window_samples = _WINDOW_FRAMES * shift
        buffer = SampleBuffer(blocks)
        samples = buffer.read(0, window_samples)
        seconds = len(samples) / self.sample_rate
        if seconds <= min(MAX_WORD_SECONDS, self.max_chunk_seconds):
            if self.vad.has_speech(samples, self.sample_rate):
                yield [AudioChunk(0.0, seconds, samples, is_whole=True)]
            return
        offset = 0  # of the window, in samples
        starts_in_speech = False
        while True:
            frames = self.vad.classify_frames(samples, self.sample_rate)
            if seconds <= self.max_chunk_seconds and _is_uniform(frames):
                whole = self._chunks(samples, frames, [(0, len(frames.power) + 1)])
                yield [replace(chunk, is_whole=True) for chunk in whole]
                return
            spans = list(self._split(frames, _Span(0, len(frames.power), starts_in_speech)))
            trimmed = [self._trimmed(frames, span) for span in spans]
            is_last_window = len(samples) < window_samples
            # Speech that may continue in the next window is examined again there.
            continues = not is_last_window and trimmed[-1][1] > _WINDOW_FRAMES - _CERTAIN_PAUSE_FRAMES
            consumed = trimmed.pop()[0] if continues else _WINDOW_FRAMES
            yield self._chunks(samples, frames, trimmed, offset)
            if is_last_window:
                return
            offset += min(consumed, _WINDOW_FRAMES - 2 * _MARGIN_FRAMES) * shift
            starts_in_speech = continues and spans[-1].starts_in_speech
            samples = buffer.read(offset, offset + window_samples)

    def cut_spans(
        self, blocks: Iterable[np.ndarray], spans: Iterable[tuple[float, float]]
    ) -> Iterator[list[AudioChunk]]:
        """Yield the chunks for given starts and ends, as `cut` would. Only a span that is too long is cut."""
        buffer = SampleBuffer(blocks)
        chunks: list[AudioChunk] = []
        for start, end in spans:
            samples = buffer.read(round(start * self.sample_rate), round(end * self.sample_rate))
            if end - start > self.max_chunk_seconds:
                parts = [chunk for window in self.cut([samples]) for chunk in window]
            elif len(samples):
                frames = self.vad.classify_frames(samples, self.sample_rate)
                parts = self._chunks(samples, frames, [(0, len(frames.power) + 1)])
            else:
                parts = []
            chunks += [part.delayed(start) for part in parts]
            if chunks and end - chunks[0].start >= _WINDOW_FRAMES * FRAMING.frame_seconds:
                yield chunks
                chunks = []
        yield chunks

    def trim(self, samples: np.ndarray) -> list[AudioChunk]:
        """Return one utterance without the silence around it, or no chunk if it holds no speech."""
        frames = self.vad.classify_frames(samples, self.sample_rate)
        return self._chunks(samples, frames, [self._trimmed(frames, _Span(0, len(frames.power)))])

    def forced_endpoint(self, samples: np.ndarray) -> float:
        """Return the best time to cut an utterance that has grown too long: a pause in its second half."""
        frames = self.vad.classify_frames(samples, self.sample_rate)
        second_half = _Span(len(frames.power) // 2, len(frames.power))
        pause = _longest_pause(frames, second_half)
        within = pause if pause.weighted_length >= _MIN_PAUSE_FRAMES else second_half
        return _quietest_frame(frames, within.first, within.stop) * FRAMING.frame_seconds

    def _chunks(
        self, samples: np.ndarray, frames: VadFrames, bounds: Iterable[tuple[int, int]], offset: int = 0
    ) -> list[AudioChunk]:
        """Return a chunk for each first and stop frame with speech. `offset` samples precede `samples`."""
        rate = self.sample_rate
        shift = frame_shift_samples(rate, FRAMING)
        chunks = []
        for first, stop in bounds:
            part = samples[first * shift : stop * shift].copy()  # a view would keep the whole window alive
            if self.vad.has_speech(part, rate):
                start = offset + first * shift
                nearby = frames.certain[max(0, first - _TRUST_REACH_FRAMES) : stop + _TRUST_REACH_FRAMES]
                is_doubtful = not nearby.any()
                speech = frames.speech if is_doubtful else frames.certain
                times = (start + (np.flatnonzero(speech[first:stop]) + 0.5) * shift) / rate
                chunks.append(AudioChunk(start / rate, (start + len(part)) / rate, part, times, is_doubtful))
        return chunks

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


def _is_uniform(frames: VadFrames) -> bool:
    """Return whether a recording holds speech at one level, and little else that is as loud."""
    if not frames.speech.any():
        return False
    is_loud = frames.power > _REJECTED_POWER_RATIO * frames.power[frames.speech].mean()
    has_other_sound = np.count_nonzero(is_loud & ~frames.audible) > _MAX_REJECTED_FRAMES
    speech = np.flatnonzero(frames.speech)
    return not (has_other_sound or _level_steps(frames, speech).any())


def _level_steps(frames: VadFrames, speech: np.ndarray) -> np.ndarray:
    """Return whether a pause with a step in level follows each of the frames `speech`, but the last."""
    power = frames.power[speech]
    steps = np.zeros(len(speech) - 1, bool)
    for n in np.flatnonzero(np.diff(speech) > _MIN_PAUSE_FRAMES) + 1:
        before, after = power[max(0, n - _LEVEL_STEP_FRAMES) : n], power[n : n + _LEVEL_STEP_FRAMES]
        is_long_enough = min(len(before), len(after)) > _LEVEL_STEP_FRAMES / 2  # a breath is no speaker
        steps[n - 1] = is_long_enough and abs(10 * np.log10(before.max() / after.max())) > _LEVEL_STEP_DB
    return steps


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
    lengths[_level_steps(frames, speech)] += _CERTAIN_PAUSE_FRAMES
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
