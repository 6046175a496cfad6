"""Reading and resampling audio files of any format, as mono float32 samples."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from e2e.audio.channels import downmix
from lm.support.errors import InputError

if TYPE_CHECKING:
    from e2e.audio.decoders import AudioDecoder

log = logging.getLogger(__name__)

AUDIO_SUFFIXES = frozenset(
    {".wav", ".wave", ".w64", ".rf64", ".aif", ".aiff", ".aifc", ".au", ".caf", ".sph", ".flac", ".wv"}
    | {".mp3", ".ogg", ".oga", ".opus", ".m4a", ".m4b", ".aac", ".amr", ".wma"}
    | {".mp4", ".mov", ".3gp", ".webm", ".mka", ".mkv"}
)
"""The suffixes by which audio is found in a folder. A file's format is never taken from its name."""
MIN_RATE = 1_000  # Hz
MAX_RATE = 768_000  # Hz
_MAX_SAMPLE = 1e10  # full scale is 1, or at most 2**31 where floats hold unscaled integers
_CODEC_PADDING_SECONDS = 0.25  # a header may count this much encoder padding as audio
_warned_rates: set[float] = set()


@dataclass(frozen=True)
class AudioInfo:
    """A file's sample rate in Hz, its duration in seconds and its number of channels.

    `missing_seconds` is the little by which it ends before its header says. `tracks` counts its sound tracks.
    """

    sample_rate: int
    duration: float
    channels: int = 1
    missing_seconds: float = 0.0
    tracks: int = 1


@dataclass(frozen=True)
class Clip:
    """One utterance's samples, at the recogniser's sample rate.

    An HMM pools the clips of one `speaker` for CMVN and fMLLR.
    """

    samples: np.ndarray
    id: str = ""
    speaker: str | None = None


def audio_info(path: str | Path) -> AudioInfo:
    """Return what the file's header declares. The file is decoded only if that lacks its length."""
    with _open(path) as decoder:
        if decoder.frames is not None:
            return _info(decoder, decoder.frames)
    return check_audio(path)


def check_audio(path: str | Path) -> AudioInfo:
    """Decode the whole file in bounded memory, and return its `AudioInfo`. Raises InputError if damaged."""
    with _open(path) as decoder:
        frames = sum(map(len, _checked_blocks(path, decoder)))
        return _info(decoder, frames)


def estimate_duration(path: str | Path) -> float:
    """Return a file's length in seconds for a progress report, without decoding it, or 0 if it is unknown."""
    try:
        with _open(path) as decoder:
            return decoder.estimated_seconds
    except InputError:
        return 0.0


def count_channels(path: str | Path, track: int | None = None) -> int:
    """Return the file's number of channels, without decoding it."""
    with _open(path, track) as decoder:
        return decoder.channels


def stream_audio(
    path: str | Path,
    sample_rate: int,
    offset: float = 0.0,
    duration: float | None = None,
    channel: int | None = None,
    *,
    track: int | None = None,
    on_open: Callable[["AudioDecoder"], None] | None = None,
) -> Iterator[np.ndarray]:
    """Yield the samples that `read_audio` would return, in blocks of a few seconds.

    `track` picks another sound track than the default one. `on_open` is shown the open file.
    """
    if not 0 <= offset < math.inf or not 0 <= (duration or 0) < math.inf:
        raise InputError(f"{path}: offset {offset} and duration {duration} must be seconds, from 0 up.")
    with _open(path, track) as decoder:
        if on_open:
            on_open(decoder)
        warn_if_narrowband(path, decoder.rate, sample_rate)
        count = None if duration is None else round(duration * decoder.rate)
        blocks = _checked_blocks(path, decoder, round(offset * decoder.rate), count, channel)
        yield from resample_blocks(blocks, decoder.rate, sample_rate)


def read_audio(
    path: str | Path,
    sample_rate: int,
    offset: float = 0.0,
    duration: float | None = None,
    channel: int | None = None,
) -> np.ndarray:
    """Return `duration` seconds of mono samples from `offset` on, or fewer if the file ends first.

    `channel` counts from 0. Without it, the channels are downmixed.
    """
    blocks = stream_audio(path, sample_rate, offset, duration, channel)
    return np.concatenate([np.zeros(0, np.float32), *blocks])


def resample(samples: np.ndarray, rate: float, new_rate: float) -> np.ndarray:
    """Return `samples` converted from `rate` to `new_rate` with libsoxr."""
    import soxr

    return samples if rate == new_rate else soxr.resample(samples, rate, new_rate)


def resample_blocks(blocks: Iterable[np.ndarray], rate: float, new_rate: float) -> Iterator[np.ndarray]:
    """Resample consecutive blocks of one signal, with no artefacts at their boundaries."""
    resample_next = resampler(rate, new_rate)
    yield from map(resample_next, blocks)
    if rate != new_rate:
        yield resample_next(np.zeros(0, np.float32), last=True)


def resampler(rate: float, new_rate: float) -> Callable[..., np.ndarray]:
    """Return a streaming resampler. Call it with each block in turn, and with ``last=True`` to flush it."""
    if rate == new_rate:
        return lambda block, last=False: block
    import soxr

    return soxr.ResampleStream(rate, new_rate, num_channels=1).resample_chunk


def check_rate(name: str | Path, rate: float) -> None:
    """Raise InputError if the sample rate is implausible. `name` says where it came from."""
    if not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(f"{name}: the sample rate is {rate} Hz; it must be {MIN_RATE:,} to {MAX_RATE:,}.")


def check_samples(name: str | Path, samples: np.ndarray, rate: float, first: int = 0) -> None:
    """Raise InputError if a sample is NaN or infinite. `first` is the index of ``samples[0]`` in the file."""
    valid = np.abs(samples) < _MAX_SAMPLE
    if not valid.all():
        time = (first + valid.argmin()) / rate
        raise InputError(f"{name}: has NaN or infinite samples, the first at {time:.2f} s. Export it again.")


def warn_if_narrowband(name: str | Path, rate: float, model_rate: int) -> None:
    """Warn that narrowband audio is being upsampled.

    The warning is given once in a process, so that a corpus of telephone calls does not flood the log.
    """
    if rate < model_rate and model_rate not in _warned_rates:
        _warned_rates.add(model_rate)
        log.warning(
            f"{name}: is {rate:g} Hz audio, resampled to the model's {model_rate} Hz. The band above "
            f"{rate / 2:g} Hz is missing, so expect more errors. This warning is shown only once."
        )


def _open(path: str | Path, track: int | None = None) -> "AbstractContextManager[AudioDecoder]":
    from e2e.audio.decoders import open_decoder  # on demand, since it loads libsndfile

    return open_decoder(path, track)


def _info(decoder: "AudioDecoder", frames: int) -> AudioInfo:
    return AudioInfo(
        decoder.rate, frames / decoder.rate, decoder.channels, decoder.missing_seconds, len(decoder.tracks)
    )


def _checked_blocks(
    path: str | Path,
    decoder: "AudioDecoder",
    start: int = 0,
    count: int | None = None,
    channel: int | None = None,
) -> Iterator[np.ndarray]:
    """Yield `count` validated mono samples from `start` on, in blocks, at the file's own rate."""
    check_rate(path, decoder.rate)
    position = start
    stop = None if count is None else start + count
    if channel is not None and not 0 <= channel < decoder.channels:
        raise InputError(f"{path}: has no channel {channel}: it has {decoder.channels}, counted from 0.")
    for channels in decoder.blocks(start, stop):
        if not channels.size:
            continue
        channels = channels if stop is None else channels[:, : stop - position]
        # A mono stretch of a recording that was joined from several belongs to every channel.
        block = downmix(channels) if channel is None else channels[min(channel, len(channels) - 1)].copy()
        check_samples(path, block, decoder.rate, position)
        yield block
        position += len(block)
        if position == stop:
            return
    if decoder.frames is not None and position < decoder.frames - _CODEC_PADDING_SECONDS * decoder.rate:
        raise InputError(
            f"{path}: the audio is cut off: its header promises {decoder.frames / decoder.rate:.2f} s. "
            "Copy or download the file again."
        )
    if start and position == start:
        raise InputError(f"{path}: the offset {start / decoder.rate:g} s lies past the end of the audio.")
