"""Audio to be transcribed, whether it lies in a file, arrives through a pipe or is in memory."""

import io
import os
import shutil
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from e2e.audio import reading
from e2e.audio.channels import channel_name, downmix
from e2e.audio.ids import UniqueIds
from e2e.audio.notices import AudioNotices
from lm.support.atomic import temporary_folder
from lm.support.errors import InputError

STANDARD_INPUT = "-"
_BLOCK_SAMPLES = 1 << 19

Audio: TypeAlias = str | os.PathLike[str] | bytes | IO[bytes] | ArrayLike
"""An audio file as a path, as bytes or opened for reading bytes; or samples, from NumPy, torch or a list."""


@dataclass(frozen=True)
class Recording:
    """Audio of any length. Each call of `blocks(sample_rate)` streams its mono samples from their start."""

    id: str
    blocks: Callable[[int], Iterator[np.ndarray]]
    path: Path | None = None
    """The audio's file. It is None for samples, bytes and pipes."""
    channel: int | None = None
    """The one channel of the file that this is, from 0. Its id then ends in ``-A``, ``-B`` and so on."""
    channels: Callable[[], Sequence["Recording"]] = tuple
    """Returns the channels that were mixed into this recording, each by itself."""
    spans: Sequence[tuple[float, float]] | None = None
    """The starts and ends of the only stretches to recognise, in order. By default the VAD finds them."""

    @property
    def name(self) -> str:
        """What messages call the recording."""
        return str(self.path or self.id)


def open_recording(source: Any, sample_rate: int | None = None, track: int | None = None) -> Recording:
    """Return a recording for any kind of `Audio`. A file is not decoded until its blocks are read.

    Samples are floats or PCM integers, with or without an axis of channels, and need their `sample_rate`.
    A file has its own rate. An open file is read from its current position, and is left open. `track`
    picks one of a file's sound tracks, from 0, in place of the default one.
    """
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source), Path(source).stem, AudioNotices(), track)
    if isinstance(source, bytes | bytearray):
        return _from_open_file(io.BytesIO(source), track)
    if hasattr(source, "read"):
        return _from_open_file(source, track)
    if track:
        raise InputError(f"samples: have no sound track {track}. Leave out audio_track, or give a file.")
    if sample_rate is None:
        raise InputError("Samples need their rate: transcribe(samples, sample_rate=16000).")
    reading.check_rate("samples", sample_rate)
    return _from_samples(as_array(source), sample_rate)


def as_array(source: Any) -> np.ndarray:
    """Return samples from NumPy, torch or a list as a 2-D array: [time, channels] or [channels, time]."""
    if hasattr(source, "detach"):
        source = source.detach().cpu()
        source = source.float() if source.is_floating_point() else source
    samples = np.asarray(source)
    if samples.dtype.kind not in "fiu" or samples.ndim not in (1, 2):
        raise InputError(
            "samples: must be numbers shaped [time], [time, channels] or [channels, time], "
            f"not {samples.dtype} shaped {list(samples.shape)}."
        )
    return samples[:, None] if samples.ndim == 1 else samples


def _from_samples(samples: np.ndarray, rate: int) -> Recording:
    """Return a recording of 2-D samples, whose longer axis is taken for time."""
    if 0 < len(samples) < samples.shape[1] or samples.shape[1] == 0:
        samples = samples.T

    def channels() -> list[Recording]:
        return [_from_samples(channel[:, None], rate) for channel in samples.T]

    return Recording("samples", partial(_stream_samples, samples, rate), channels=channels)


def _stream_samples(samples: np.ndarray, rate: int, new_rate: int) -> Iterator[np.ndarray]:
    """Return mono blocks at `new_rate`, for samples shaped [time, channels]."""

    def blocks() -> Iterator[np.ndarray]:
        for first in range(0, len(samples), _BLOCK_SAMPLES):
            block = downmix(as_floats(samples[first : first + _BLOCK_SAMPLES]).T)
            reading.check_samples("samples", block, rate, first)
            yield block

    reading.warn_if_narrowband("samples", rate, new_rate)
    return reading.resample_blocks(blocks(), rate, new_rate)


def as_floats(samples: np.ndarray) -> np.ndarray:
    """Return the samples as float32, with PCM integers scaled to the range from -1 to 1."""
    if samples.dtype.kind == "f":
        return samples.astype(np.float32)
    # Python's own integers become 64 bits wide, and come from 16-bit audio.
    scale = 2.0 ** (15 if samples.itemsize == 8 else 8 * samples.itemsize - 1)
    scaled = samples.astype(np.float32) / scale
    return scaled - 1 if samples.dtype.kind == "u" else scaled


def _from_file(
    path: Path,
    name: str,
    notices: AudioNotices,
    track: int | None,
    channel: int | None = None,
    is_copy: bool = False,
) -> Recording:
    inspect = partial(notices.inspect, name if is_copy else str(path), track)
    blocks = partial(reading.stream_audio, path, channel=channel, track=track, on_open=inspect)

    def channels() -> list[Recording]:
        count = reading.count_channels(path, track) if channel is None else 0
        return [_from_file(path, name, notices, track, each, is_copy) for each in range(count)]

    own_name = name if channel is None else f"{name}-{channel_name(channel)}"
    recording = Recording(own_name, blocks, path, channel, channels)
    return _without_path(recording) if is_copy else recording


def _from_open_file(file: Any, track: int | None) -> Recording:
    """Return a recording that copies the file to disk whenever it is read, since the decoders take paths."""
    path = _path_of(file)
    recording_id = path.stem if path else "audio"
    name = str(path or recording_id)
    try:
        if not isinstance(file.read(0), bytes):
            raise InputError(f"{name}: is open as text. Open it with the mode 'rb'.")
        if not (hasattr(file, "seekable") and file.seekable()):
            file = io.BytesIO(file.read())
        position = file.tell()
    except (OSError, ValueError) as error:
        raise InputError(f"{name}: cannot be read ({error}). Open it with the mode 'rb'.") from error

    inspect = partial(AudioNotices().inspect, name, track)

    @contextmanager
    def on_disk() -> Iterator[Path]:
        file.seek(position)
        with _temporary_copy(file, "audio") as copy, _renaming_errors(copy, name):
            yield copy

    def blocks(rate: int, channel: int | None = None) -> Iterator[np.ndarray]:
        with on_disk() as copy:
            yield from reading.stream_audio(copy, rate, channel=channel, track=track, on_open=inspect)

    def channels() -> list[Recording]:
        with on_disk() as copy:
            count = reading.count_channels(copy, track)
        return [Recording(recording_id, partial(blocks, channel=each), path, each) for each in range(count)]

    return Recording(recording_id, blocks, path, channels=channels)


def _path_of(file: Any) -> Path | None:
    """Return the path of an open file, if its name leads to it."""
    try:
        path = Path(os.fsdecode(file.name))
        return path if path.is_file() and os.path.samestat(path.stat(), os.fstat(file.fileno())) else None
    except (AttributeError, OSError, TypeError, ValueError):
        return None


def _channels(path: Path, each_channel: bool, track: int | None) -> Sequence[int | None]:
    """Return the channels to transcribe separately. None stands for their mix."""
    try:
        return range(reading.count_channels(path, track)) if each_channel else [None]
    except InputError:
        return [None]  # the error is reported in its turn, when the file is read


@contextmanager
def find_recordings(
    arguments: Sequence[str], each_channel: bool = False, track: int | None = None
) -> Iterator[list[Recording]]:
    """Provide the recordings that a command's files, folders and ``-`` stand for, each with a unique id."""
    if arguments.count(STANDARD_INPUT) > 1:
        raise InputError("Standard input (-) can be read only once.")
    names = [name for argument in arguments for name in audio_files(argument)]
    with ExitStack() as stack:
        notices = AudioNotices(counts=True)
        stack.callback(notices.report_counts)
        recordings: list[Recording] = []
        for name, id_ in zip(names, _unique_ids(names), strict=True):
            is_pipe = _is_pipe(name)
            path = stack.enter_context(_copy_of_pipe(name)) if is_pipe else Path(name)
            for channel in _channels(path, each_channel, track):
                recordings.append(_from_file(path, id_, notices, track, channel, is_copy=is_pipe))
        yield recordings


def audio_files(argument: str) -> list[str]:
    """Return the audio files under a folder, but for hidden ones. Any other argument stands for itself."""
    folder = Path(argument)
    if argument == STANDARD_INPUT or not folder.is_dir():
        return [argument]
    found = [
        str(path)
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in reading.AUDIO_SUFFIXES
        and not path.is_dir()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    ]
    if not found:
        raise InputError(f"{folder}: holds no audio files. If they lack the usual suffixes, name them.")
    return found


def _unique_ids(names: Sequence[str]) -> list[str]:
    """Return each file's stem. Where stems repeat, the folder's name is added, and then a number."""
    stems = ["stdin" if name == STANDARD_INPUT else Path(name).stem for name in names]
    repeats = Counter(stems)
    ids = UniqueIds()
    wanted = (
        stem if repeats[stem] == 1 else f"{Path(name).absolute().parent.name}-{stem}"
        for name, stem in zip(names, stems, strict=True)
    )
    # An id is a field of a CTM line, so it is valid Unicode without spaces.
    return [ids.claim("_".join(os.fsencode(name).decode(errors="replace").split())) for name in wanted]


def _is_pipe(name: str) -> bool:
    return name == STANDARD_INPUT or Path(name).is_fifo()


@contextmanager
def _copy_of_pipe(name: str) -> Iterator[Path]:
    """Provide a temporary file with all that comes through a pipe, since the decoders need to seek."""
    if name == STANDARD_INPUT and sys.stdin.isatty():
        raise InputError("Standard input (-) is a terminal. Pipe an audio file into it.")
    with ExitStack() as stack:
        pipe = sys.stdin.buffer if name == STANDARD_INPUT else stack.enter_context(Path(name).open("rb"))
        yield stack.enter_context(_temporary_copy(pipe, "stdin"))


@contextmanager
def _temporary_copy(file: IO[bytes], name: str) -> Iterator[Path]:
    with temporary_folder() as folder:
        path = folder / name
        with path.open("wb") as copy:
            shutil.copyfileobj(file, copy)
        yield path


def _without_path(recording: Recording) -> Recording:
    """Hide the name of a recording's temporary file from the results and the error messages."""

    def blocks(rate: int) -> Iterator[np.ndarray]:
        with _renaming_errors(recording.path, recording.id):
            yield from recording.blocks(rate)

    def channels() -> Sequence[Recording]:
        with _renaming_errors(recording.path, recording.id):
            return recording.channels()

    return replace(recording, blocks=blocks, path=None, channels=channels)


@contextmanager
def _renaming_errors(path: Path | None, name: str) -> Iterator[None]:
    """Make an error in the block mention `name` in place of the temporary `path`."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error).replace(str(path), name)) from error
