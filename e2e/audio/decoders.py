"""The two audio decoders: libsndfile, and FFmpeg for what that reads badly or not at all.

Both are handed an open file and never its name, so only the content decides the format.
"""

import os
import re
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from itertools import chain, groupby
from pathlib import Path
from typing import Any, BinaryIO, Protocol

import numpy as np
import soundfile

from lm.support.errors import InputError

_BLOCK = 1 << 19  # samples of all channels together
_PIPED = 0x7F000000  # a writer that cannot go back to its header leaves a size of 0, or at least this
_SHORT_CHUNK = re.compile(r"^ *(?:data|SSND|Data Size|riff|Riff size) *: (\d+) \(should be (\d+)\)", re.M)
_LONGEST_OGG_PAGE = 65307

# Only containers that hold their own sound. Playlists (hls, concat, dash, sdp) name other files and URLs.
_FFMPEG_OPTIONS = {
    "format_whitelist": "aac,ac3,aiff,amr,ape,asf,au,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,"
    "nistsphere,ogg,shn,tta,w64,wav,wv",
    "protocol_whitelist": "none",
}
_RUN_UP = 0.5  # seconds that a lossy codec needs to settle after a seek


class Decoder(Protocol):
    rate: int
    channels: int
    frames: int | None
    """The length that the header promises, where it can be believed."""

    def blocks(self, start: int, stop: int | None) -> Iterator[np.ndarray]:
        """Float32 ``[channels, time]`` from sample `start` on. The caller reads no further than `stop`."""


@contextmanager
def open_decoder(path: str | Path) -> Iterator[Decoder]:
    with ExitStack() as stack:
        file = stack.enter_context(_open_file(path))
        sound = _open_sndfile(file)
        if sound is not None:
            stack.enter_context(sound)
            if _lacks_its_end(path, sound):
                raise InputError(f"{path}: the audio is cut off. Copy or download the file again.")
            # libsndfile takes the sizes in a piped header at their word, and only guesses an MP3's.
            if 0 < sound.frames < 1 << 62 and (sound.format != "MP3" or not find_spec("av")):
                yield _Sndfile(path, sound)
                return
        yield _Ffmpeg(path, stack.enter_context(_open_container(path, file)))


def _open_file(path: str | Path) -> BinaryIO:
    try:
        status = Path(path).stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            raise InputError(f"{path}: is {kind}, not an audio file.")
        if status.st_size == 0:
            raise InputError(f"{path}: the file is empty.")
        # Opened by descriptor, the file has no name from which FFmpeg could take a hint.
        return os.fdopen(os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0)), "rb", buffering=0)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be opened ({error.strerror}).") from error


def _open_sndfile(file: BinaryIO) -> soundfile.SoundFile | None:
    start = file.read(3)
    file.seek(0)
    # libsndfile's decoder prints complaints about MP3, so it serves only where FFmpeg is not installed.
    if (start == b"ID3" or start[:1] == b"\xff") and (find_spec("av") or not _counts_its_frames(file)):
        return None
    try:
        return soundfile.SoundFile(os.dup(file.fileno()))
    except soundfile.LibsndfileError:
        return None


def _counts_its_frames(mp3: BinaryIO) -> bool:
    """Without that header libsndfile guesses the length, and stops there."""
    tag = mp3.read(10)
    mp3.seek(10 + sum(byte << 7 * (3 - n) for n, byte in enumerate(tag[6:])) if tag[:3] == b"ID3" else 0)
    first = mp3.read(48)
    mp3.seek(0)
    return b"Xing" in first or b"Info" in first


def _lacks_its_end(path: str | Path, sound: soundfile.SoundFile) -> bool:
    """libsndfile quietly shortens a file that is cut off. Compare with what the container says."""
    if sound.format == "NIST":
        with Path(path).open("rb") as file:
            count = re.search(rb"sample_count -i (\d+)", file.read(1024))
        # The count is of one channel, though a few old writers give the sum of all.
        return count is not None and sound.frames < int(count[1]) != sound.frames * sound.channels
    if sound.format == "OGG":
        with Path(path).open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _LONGEST_OGG_PAGE))
            page = file.read().rpartition(b"OggS\0")[2]
        # After the mark: 21 bytes of header, the number of segments, their sizes, and the segments.
        return len(page) < 22 or len(page) < 22 + page[21] + sum(page[22 : 22 + page[21]])
    sizes = _SHORT_CHUNK.search(sound.extra_info)
    return sizes is not None and int(sizes[2]) + 64 < int(sizes[1]) < _PIPED


class _Sndfile:
    def __init__(self, path: str | Path, sound: soundfile.SoundFile) -> None:
        self._path, self._sound = path, sound
        self.rate: int = sound.samplerate
        self.channels: int = sound.channels
        self.frames: int | None = sound.frames

    def blocks(self, start: int, stop: int | None) -> Iterator[np.ndarray]:
        sound = self._sound
        size = min(_BLOCK // sound.channels, sound.frames if stop is None else max(1, stop - start))
        try:
            if start and sound.seekable():
                sound.seek(min(start, sound.frames))
                start = 0
            while len(block := sound.read(size, dtype="float32", always_2d=True)):
                yield block.T[:, start:]
                start = max(0, start - len(block))
        except soundfile.LibsndfileError as error:
            raise _damaged(self._path, error.error_string) from error


def _open_container(path: str | Path, file: BinaryIO) -> Any:
    try:
        import av
    except ModuleNotFoundError as error:
        raise InputError(
            f"{path}: is cut off, or is in a format that needs FFmpeg: pip install av"
        ) from error
    file.seek(0)
    try:
        return av.open(file, "r", container_options=dict(_FFMPEG_OPTIONS), metadata_errors="ignore")
    except (av.FFmpegError, OSError) as error:
        raise InputError(f"{path}: is not audio in a known format, or is cut off.") from error


class _Ffmpeg:
    def __init__(self, path: str | Path, container: Any) -> None:
        streams = [stream for stream in container.streams.audio if stream.codec_context is not None]
        if not streams or not streams[0].sample_rate:
            raise InputError(f"{path}: holds no audio that can be decoded.")
        self._path, self._container, self._stream = path, container, streams[0]
        self.rate: int = self._stream.sample_rate
        self.channels: int = len(self._stream.layout.channels)
        seconds = self._promised_seconds()
        self.frames = round(seconds * self.rate) if seconds else None

    def _promised_seconds(self) -> float | None:
        """Where a container states no length, FFmpeg estimates one from the bit rate: leave those out."""
        container, stream = self._container, self._stream
        kind = container.format.name.partition(",")[0]
        # An MP3 starts after zero when its encoder wrote a header, which then also counts the frames.
        if stream.duration and (kind in ("mov", "flac") or (kind == "mp3" and stream.start_time)):
            return float(stream.duration * stream.time_base)
        if kind == "matroska" and container.duration and len(container.streams) == 1:
            return (container.duration - max(0, container.start_time or 0)) / 1e6
        return None

    def blocks(self, start: int, stop: int | None) -> Iterator[np.ndarray]:
        import av

        try:
            frames = self._container.decode(self._stream)
            position, frames = self._pass_over(frames, start / self.rate - _RUN_UP)
            # Recordings that were joined end to end can change their rate or channels on the way.
            for _, alike in groupby(frames, lambda f: (f.format.name, f.layout.name, f.sample_rate)):
                converter = av.AudioResampler("flt", rate=self.rate, frame_size=1 << 15)
                for frame in chain.from_iterable(map(converter.resample, chain(alike, [None]))):
                    yield frame.to_ndarray().reshape(frame.samples, -1).T[:, max(0, start - position) :]
                    position += frame.samples
        except (av.FFmpegError, OSError) as error:
            raise _damaged(self._path, error.strerror) from error

    def _pass_over(self, frames: Iterator[Any], seconds: float) -> tuple[int, Iterator[Any]]:
        """Skip packets without decoding them, which is exact where seeking is not.

        Returns the sample that was reached, and the frames from there on.
        """
        first = next(frames, None)
        if first is None:
            return 0, frames
        if seconds < _RUN_UP or first.time is None:
            return 0, chain([first], frames)
        for packet in self._container.demux(self._stream):
            if packet.pts is not None and (time := packet.pts * packet.time_base - first.time) >= seconds:
                return round(time * self.rate), chain(packet.decode(), self._container.decode(self._stream))
        return 0, iter(())


def _damaged(path: str | Path, cause: str | None) -> InputError:
    return InputError(f"{path}: the audio is cut off or damaged ({(cause or 'no cause given').rstrip('.')}).")
