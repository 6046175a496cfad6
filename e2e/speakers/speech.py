"""A recording as diarization sees it: where the speech is, and the windows that are embedded."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from e2e.audio.recording import Recording
from e2e.formats.segment import Segment
from e2e.speakers.filterbank import FILTERS, FRAME_SHIFT_SAMPLES, FRAMES_PER_SECOND, SAMPLE_RATE, filter_banks
from e2e.speakers.model import SpeakerModel
from e2e.vad.base import Vad

NO_SPEAKER = -1
WINDOW_FRAMES = 150
_PIECE_SAMPLES = 60 * SAMPLE_RATE
_MAX_PAUSE_IN_WINDOW_FRAMES = 15
_MIN_WINDOW_FRAMES = 30
_MIN_RELIABLE_FRAMES = 80
_MAX_PAUSE_IN_TURN_FRAMES = 150
_TURN_PADDING_FRAMES = 10


@dataclass(frozen=True)
class Speech:
    """A recording's frames, one each 10 ms.

    Args:
        is_speech: The VAD's decisions, [frames].
        features: The filter banks, [frames, 80]. They are float16, so an hour takes 58 MB.
    """

    is_speech: np.ndarray
    features: np.ndarray

    @classmethod
    def read(cls, recording: Recording, vad: Vad, model: SpeakerModel | None) -> "Speech":
        """Read a recording a minute at a time. Without a `model`, there are no features."""
        decisions = [np.zeros(0, bool)]
        features = [np.zeros((0, FILTERS), np.float16)]
        for samples in pieces(recording.blocks(SAMPLE_RATE), _PIECE_SAMPLES):
            count = len(samples) // FRAME_SHIFT_SAMPLES
            speech = vad.classify_frames(samples, SAMPLE_RATE).speech[:count]
            decisions.append(np.pad(speech, (0, count - len(speech)), "edge" if len(speech) else "constant"))
            if model:
                features.append(filter_banks(samples, model.window).astype(np.float16))
        return cls(np.concatenate(decisions), np.concatenate(features))

    @property
    def seconds(self) -> float:
        """The length of the speech, without its pauses."""
        return int(self.is_speech.sum()) / FRAMES_PER_SECOND

    def regions(self) -> np.ndarray:
        """Return the start and the stop of each stretch without a pause, [regions, 2]."""
        return runs(self.is_speech, _MAX_PAUSE_IN_WINDOW_FRAMES)

    def windows(self) -> np.ndarray:
        """Return windows of up to 1.5 s that cover the speech and cross no pause, [windows, 2]."""
        return windows_over(self.regions(), WINDOW_FRAMES, WINDOW_FRAMES)

    def embed(self, model: SpeakerModel, windows: np.ndarray) -> np.ndarray:
        return model.embed([self.features[start:stop] for start, stop in windows])


def pieces(blocks: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """Yield the samples in pieces of `size`. The last piece takes the rest, so it has up to twice as many."""
    pending = np.zeros(0, np.float32)
    for block in blocks:
        pending = np.concatenate([pending, block])
        while len(pending) >= 2 * size:
            yield pending[:size]
            pending = pending[size:]
    if len(pending) >= FRAME_SHIFT_SAMPLES:
        yield pending


def runs(frames: np.ndarray, max_gap: int = 0) -> np.ndarray:
    """Return the start and the stop of each run of True, [runs, 2]. Runs at most `max_gap` apart are one."""
    edges = np.flatnonzero(np.diff(frames, prepend=False, append=False))
    if not len(edges):
        return edges.reshape(0, 2)
    gaps = edges[1:-1].reshape(-1, 2)
    long_gaps = gaps[gaps[:, 1] - gaps[:, 0] > max_gap]
    return np.concatenate([edges[:1], long_gaps.ravel(), edges[-1:]]).reshape(-1, 2)


def windows_over(regions: np.ndarray, length: int, shift: int) -> np.ndarray:
    """Spread windows evenly over each region, about `shift` frames apart. A short region is one window."""
    windows = []
    for start, stop in regions:
        own_length = min(length, stop - start)
        if own_length >= _MIN_WINDOW_FRAMES:
            count = math.ceil((stop - start - own_length) / shift - 1 / 3) + 1
            starts = np.linspace(start, stop - own_length, count).astype(int)
            windows += [(first, first + own_length) for first in starts]
    return np.array(windows, int).reshape(-1, 2)


def turns_of(labels: np.ndarray, names: Sequence[str]) -> list[Segment]:
    """Return the turns for each frame's label: an index into `names`, or `NO_SPEAKER`.

    A turn goes on through a short pause, unless another speaker fills that.
    """
    frames = np.flatnonzero(labels != NO_SPEAKER)
    if not len(frames):
        return []
    breaks = np.flatnonzero((np.diff(frames) > _MAX_PAUSE_IN_TURN_FRAMES) | (np.diff(labels[frames]) != 0))
    starts = frames[np.append(0, breaks + 1)]
    stops = frames[np.append(breaks, -1)] + 1
    middles_of_pauses = (stops[:-1] + starts[1:]) // 2
    padded_starts = np.maximum(starts - _TURN_PADDING_FRAMES, np.append(0, middles_of_pauses))
    padded_stops = np.minimum(stops + _TURN_PADDING_FRAMES, np.append(middles_of_pauses, len(labels)))
    return [
        Segment("", int(start) / FRAMES_PER_SECOND, int(stop) / FRAMES_PER_SECOND, names[label])
        for start, stop, label in zip(padded_starts, padded_stops, labels[starts], strict=True)
    ]


def is_long_enough(windows: np.ndarray, at_least: int = 1) -> np.ndarray:
    """Return which windows give reliable embeddings. If fewer than `at_least` do, the longest stand in."""
    lengths = windows[:, 1] - windows[:, 0]
    return lengths >= min(_MIN_RELIABLE_FRAMES, np.sort(lengths)[-at_least:][0])
