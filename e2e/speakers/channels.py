"""Calls that have one speaker on each channel, which need no speaker model."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from e2e.audio.recording import Recording
from e2e.speakers.filterbank import FRAMES_PER_SECOND
from e2e.speakers.speech import pieces
from e2e.vad.filters import running_max, running_mean

_SAMPLE_RATE = 8000
_FRAME_SAMPLES = _SAMPLE_RATE // FRAMES_PER_SECOND
_PIECE_SAMPLES = 60 * _SAMPLE_RATE
_SMOOTHING_FRAMES = 9
_PEAK_PERCENTILE = 99.7
_MIN_POWER = 1e-12
_ACTIVE_POWER = 0.01  # of the channel's peak
_DOMINANCE_RATIO = 20  # 13 dB
_MIN_EXCLUSIVE_SHARE = 0.7  # of the active frames, in which one channel dominates all others
_MIN_EXCLUSIVE_FRAMES = 30
_ECHO_FRAMES = 41  # crosstalk may come up to 0.2 s before or after its source
_CROSSTALK_PERCENTILE = 75
_CROSSTALK_MARGIN = 8  # 9 dB
_HANGOVER_FRAMES = 61


class ChannelLevels:
    """The power of a recording's channels in each frame of 10 ms, relative to each channel's own peak."""

    def __init__(self, channels: Sequence[Recording]) -> None:
        self._channels = channels
        powers = [_frame_powers(channel) for channel in channels]
        frames = min(map(len, powers))
        self._powers = np.array([each[:frames] for each in powers])
        if frames:
            self._powers /= np.percentile(self._powers, _PEAK_PERCENTILE, axis=1, keepdims=True)

    def are_separate(self) -> bool:
        """Whether the channels take turns, as a call's do. Microphones in one room rise and fall together."""
        active_frames = (self._powers.max(axis=0) > _ACTIVE_POWER).sum()
        exclusive = np.array([self._dominates(index).sum() for index in range(len(self._channels))])
        are_all_used = (exclusive >= _MIN_EXCLUSIVE_FRAMES).all()
        return bool(are_all_used and exclusive.sum() >= _MIN_EXCLUSIVE_SHARE * active_frames)

    def without_crosstalk(self) -> list[Recording]:
        """Return the channels, each muted where it holds only what leaks in from the others."""
        return [
            replace(channel, blocks=partial(_muted_blocks, channel, self._is_own_sound(index)))
            for index, channel in enumerate(self._channels)
        ]

    def _others(self, index: int) -> np.ndarray:
        return np.delete(self._powers, index, axis=0).max(axis=0)

    def _dominates(self, index: int) -> np.ndarray:
        return self._powers[index] > np.maximum(_ACTIVE_POWER, _DOMINANCE_RATIO * self._others(index))

    def _is_own_sound(self, index: int) -> np.ndarray:
        own = self._powers[index]
        others = running_max(self._others(index), _ECHO_FRAMES)
        is_listening = others > np.maximum(_ACTIVE_POWER, own)
        if not is_listening.any():
            return np.ones(len(own), bool)
        ratios = running_max(own, _ECHO_FRAMES)[is_listening] / others[is_listening]
        leakage = min(float(np.percentile(ratios, _CROSSTALK_PERCENTILE)), 1 / _DOMINANCE_RATIO)
        stands_out = own > _CROSSTALK_MARGIN * leakage * np.maximum(others, _ACTIVE_POWER)
        return running_max(stands_out, _HANGOVER_FRAMES)


def _frame_powers(channel: Recording) -> np.ndarray:
    powers = [np.zeros(0, np.float32)]
    for samples in pieces(channel.blocks(_SAMPLE_RATE), _PIECE_SAMPLES):
        frames = samples[: len(samples) // _FRAME_SAMPLES * _FRAME_SAMPLES].reshape(-1, _FRAME_SAMPLES)
        powers.append(frames.var(axis=1))
    return running_mean(np.concatenate(powers), _SMOOTHING_FRAMES) + _MIN_POWER


def _muted_blocks(channel: Recording, is_kept: np.ndarray, sample_rate: int) -> Iterator[np.ndarray]:
    position = 0
    for block in channel.blocks(sample_rate):
        frames = np.arange(position, position + len(block)) * FRAMES_PER_SECOND // sample_rate
        position += len(block)
        yield block * is_kept.take(frames, mode="clip") if len(is_kept) else block
