"""Audio to be transcribed, whether it lies in a file, arrives through a pipe or is in memory."""

import os
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from e2e.audio import reading
from e2e.audio.channels import channel_name, mix
from e2e.audio.ids import UniqueIds
from lm.support.errors import InputError

STANDARD_INPUT = "-"
_BLOCK = 1 << 19


@dataclass(frozen=True)
class Recording:
    """`blocks(rate)` streams the samples from their start, as often as it is called."""

    id: str
    blocks: Callable[[int], Iterator[np.ndarray]]
    path: Path | None = None
    """Where the audio can be found again; None for a pipe and for samples."""
    channel: int | None = None
    """The one channel of the file that this is, from 0. Its id then ends in ``-A``, ``-B`` and so on."""

    @property
    def name(self) -> str:
        return str(self.path or self.id)


def open_recording(source: Any, sample_rate: int | None = None) -> Recording:
    """`source` is a path, or samples: floats or PCM integers, with or without an axis of channels."""
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source), Path(source).stem)
    if sample_rate is None:
        raise InputError("Samples need their rate: transcribe(samples, sample_rate=16000).")
    reading.check_rate("samples", sample_rate)
    return Recording("samples", partial(_stream_samples, as_array(source), sample_rate))


def as_array(source: Any) -> np.ndarray:
    """[time, channels] or [channels, time], from NumPy, torch or a list."""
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


def _stream_samples(samples: np.ndarray, rate: int, new_rate: int) -> Iterator[np.ndarray]:
    if 0 < len(samples) < samples.shape[1] or samples.shape[1] == 0:
        samples = samples.T

    def blocks() -> Iterator[np.ndarray]:
        for first in range(0, len(samples), _BLOCK):
            block = mix(as_floats(samples[first : first + _BLOCK]).T)
            reading.check_samples("samples", block, rate, first)
            yield block

    reading.warn_of_missing_band("samples", rate, new_rate)
    return reading.resample_blocks(blocks(), rate, new_rate)


def as_floats(samples: np.ndarray) -> np.ndarray:
    if samples.dtype.kind == "f":
        return samples.astype(np.float32)
    # Python's own integers become 64 bits wide, and come from 16-bit audio.
    scale = 2.0 ** (15 if samples.itemsize == 8 else 8 * samples.itemsize - 1)
    return samples.astype(np.float32) / scale - (samples.dtype.kind == "u")


def _from_file(path: Path, name: str, channel: int | None = None) -> Recording:
    name = name if channel is None else f"{name}-{channel_name(channel)}"
    return Recording(name, partial(reading.stream_audio, path, channel=channel), path, channel)


def _channels(path: Path, each_channel: bool) -> Sequence[int | None]:
    try:
        return range(reading.count_channels(path)) if each_channel else [None]
    except InputError:
        return [None]  # the error is reported in its turn, when the file is read


@contextmanager
def find_recordings(arguments: Sequence[str], each_channel: bool = False) -> Iterator[list[Recording]]:
    """The recordings that files, folders and ``-`` stand for, each with an id of its own."""
    if arguments.count(STANDARD_INPUT) > 1:
        raise InputError("Standard input (-) can be read only once.")
    names = [name for argument in arguments for name in _expand(argument)]
    with ExitStack() as stack:
        recordings: list[Recording] = []
        for name, id_ in zip(names, _unique_ids(names), strict=True):
            path = stack.enter_context(_copy_of_pipe(name)) if (is_pipe := _is_pipe(name)) else Path(name)
            found = [_from_file(path, id_, channel) for channel in _channels(path, each_channel)]
            recordings += map(_nameless, found) if is_pipe else found
        yield recordings


def _expand(argument: str) -> list[str]:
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
    """Each file's stem; where stems repeat, with its folder's name and then with a number."""
    stems = ["stdin" if name == STANDARD_INPUT else Path(name).stem for name in names]
    repeats, ids = Counter(stems), UniqueIds()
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
    """Decoders need to seek, so what comes through the pipe is kept in a temporary file."""
    if name == STANDARD_INPUT and sys.stdin.isatty():
        raise InputError("Standard input (-) is a terminal. Pipe an audio file into it.")
    with tempfile.TemporaryDirectory(prefix="e2e-") as folder:
        copy = Path(folder, "stdin")
        with ExitStack() as files:
            pipe = sys.stdin.buffer if name == STANDARD_INPUT else files.enter_context(Path(name).open("rb"))
            shutil.copyfileobj(pipe, files.enter_context(copy.open("wb")))
        yield copy


def _nameless(recording: Recording) -> Recording:
    """A recording in a temporary file, whose name must show nowhere."""

    def blocks(rate: int) -> Iterator[np.ndarray]:
        try:
            yield from recording.blocks(rate)
        except InputError as error:
            raise InputError(str(error).replace(str(recording.path), recording.id)) from error

    return replace(recording, blocks=blocks, path=None)
