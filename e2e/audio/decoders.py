"""Audio decoding: libsndfile, and FFmpeg (through PyAV) for the formats that libsndfile cannot read well.

Both are given an open file and never its name, so only the content decides the format.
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

_BLOCK_SAMPLES = 1 << 19  # summed over all channels
_PIPED_SIZE_BYTES = 0x7F000000  # a header that was written to a pipe declares a size of 0, or at least this
# The line of libsndfile's log that gives a chunk's declared size, and then its size in the file.
_CHUNK_SIZE_MISMATCH = re.compile(
    r"^ *(?:data|SSND|Data Size|riff|Riff size) *: (\d+) \(should be (\d+)\)", re.M
)
_MAX_OGG_PAGE_BYTES = 65307
_CHUNK_SLACK_BYTES = 64  # a chunk may be this much shorter than declared without counting as truncated
_UNKNOWN_FRAMES = 1 << 62  # libsndfile reports at least this length when it does not know it
_FFMPEG_FRAME_SAMPLES = 1 << 15

# Only containers that hold their own sound. Playlists (hls, concat, dash, sdp) name other files and URLs.
_FFMPEG_OPTIONS = {
    "format_whitelist": "aac,ac3,aiff,amr,ape,asf,au,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,"
    "nistsphere,ogg,shn,tta,w64,wav,wv",
    "protocol_whitelist": "none",
}
_PRE_ROLL_SECONDS = 0.5  # a lossy codec needs this long to settle after a seek


class AudioDecoder(Protocol):
    """An open audio file, which is decoded block by block at its own sample rate."""

    rate: int
    channels: int
    frames: int | None
    """The length in samples that the header declares, or None if it declares none that is reliable."""

    def blocks(self, start: int, stop: int | None) -> Iterator[np.ndarray]:
        """Yield float32 [channels, time] from sample `start` on. The caller stops reading at `stop`."""


@contextmanager
def open_decoder(path: str | Path) -> Iterator[AudioDecoder]:
    """Open a file with the decoder that suits its content. Raises InputError if neither can read it."""
    with ExitStack() as stack:
        file = stack.enter_context(_open_file(path))
        sound = _open_sndfile(file)
        if sound is not None:
            stack.enter_context(sound)
            if _is_truncated(path, sound):
                raise InputError(f"{path}: the audio is cut off. Copy or download the file again.")
            # libsndfile trusts the placeholder sizes of a piped header, and only estimates an MP3's length.
            if 0 < sound.frames < _UNKNOWN_FRAMES and (sound.format != "MP3" or not find_spec("av")):
                yield _SndfileDecoder(path, sound)
                return
        yield _FfmpegDecoder(path, stack.enter_context(_open_container(path, file)))


def _open_file(path: str | Path) -> BinaryIO:
    """Open a regular, non-empty file for reading, or raise InputError with the cause."""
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
    """Open the file with libsndfile, or return None if it should go to FFmpeg."""
    start = file.read(3)
    file.seek(0)
    # libsndfile's decoder prints complaints about MP3, so it serves only where FFmpeg is not installed.
    if (start == b"ID3" or start[:1] == b"\xff") and (find_spec("av") or not _has_xing_header(file)):
        return None
    try:
        return soundfile.SoundFile(os.dup(file.fileno()))
    except soundfile.LibsndfileError:
        return None


def _has_xing_header(mp3: BinaryIO) -> bool:
    """Whether an MP3 declares its frame count. If not, libsndfile stops at an estimated length."""
    tag = mp3.read(10)
    audio_start = 0
    if tag[:3] == b"ID3":  # skip the tag, whose size is stored in four bytes of seven bits each
        audio_start = 10 + sum(byte << 7 * (3 - n) for n, byte in enumerate(tag[6:]))
    mp3.seek(audio_start)
    first_frame = mp3.read(48)
    mp3.seek(0)
    return b"Xing" in first_frame or b"Info" in first_frame


def _is_truncated(path: str | Path, sound: soundfile.SoundFile) -> bool:
    """Whether the file is shorter than its container declares, which libsndfile accepts silently."""
    if sound.format == "NIST":
        with Path(path).open("rb") as file:
            count = re.search(rb"sample_count -i (\d+)", file.read(1024))
        # The count is of one channel, though a few old writers give the sum of all.
        return count is not None and sound.frames < int(count[1]) != sound.frames * sound.channels
    if sound.format == "OGG":
        with Path(path).open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _MAX_OGG_PAGE_BYTES))
            page = file.read().rpartition(b"OggS\0")[2]
        # After the capture pattern: 21 bytes of header, the segment count, the segment sizes and the data.
        return len(page) < 22 or len(page) < 22 + page[21] + sum(page[22 : 22 + page[21]])
    sizes = _CHUNK_SIZE_MISMATCH.search(sound.extra_info)
    if sizes is None:
        return False
    declared, actual = map(int, sizes.groups())
    return actual + _CHUNK_SLACK_BYTES < declared < _PIPED_SIZE_BYTES


class _SndfileDecoder:
    """An `AudioDecoder` for the formats of libsndfile, such as WAV, FLAC, Ogg and SPHERE."""

    def __init__(self, path: str | Path, sound: soundfile.SoundFile) -> None:
        self._path = path
        self._sound = sound
        self.rate: int = sound.samplerate
        self.channels: int = sound.channels
        self.frames: int | None = sound.frames

    def blocks(self, start: int, stop: int | None) -> Iterator[np.ndarray]:
        sound = self._sound
        size = min(_BLOCK_SAMPLES // sound.channels, sound.frames if stop is None else max(1, stop - start))
        try:
            if start and sound.seekable():
                sound.seek(min(start, sound.frames))
                start = 0
            while len(block := sound.read(size, dtype="float32", always_2d=True)):
                yield block.T[:, start:]
                start = max(0, start - len(block))
        except soundfile.LibsndfileError as error:
            raise _damaged_audio_error(self._path, error.error_string) from error


def _open_container(path: str | Path, file: BinaryIO) -> Any:
    """Open the file as a PyAV container."""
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


class _FfmpegDecoder:
    """An `AudioDecoder` for the first audio stream of a PyAV container."""

    def __init__(self, path: str | Path, container: Any) -> None:
        streams = [stream for stream in container.streams.audio if stream.codec_context is not None]
        if not streams or not streams[0].sample_rate:
            raise InputError(f"{path}: holds no audio that can be decoded.")
        self._path = path
        self._container = container
        self._stream = streams[0]
        self.rate: int = self._stream.sample_rate
        self.channels: int = len(self._stream.layout.channels)
        seconds = self._declared_seconds()
        self.frames = round(seconds * self.rate) if seconds else None

    def _declared_seconds(self) -> float | None:
        """Return the duration that the container declares, or None if FFmpeg may have estimated it."""
        container = self._container
        stream = self._stream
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
            position, frames = self._skip_packets(frames, start / self.rate - _PRE_ROLL_SECONDS)
            # Recordings that were joined end to end can change their rate or channels on the way.
            for _, same_format in groupby(frames, lambda f: (f.format.name, f.layout.name, f.sample_rate)):
                converter = av.AudioResampler("flt", rate=self.rate, frame_size=_FFMPEG_FRAME_SAMPLES)
                for frame in chain.from_iterable(map(converter.resample, chain(same_format, [None]))):
                    yield frame.to_ndarray().reshape(frame.samples, -1).T[:, max(0, start - position) :]
                    position += frame.samples
        except (av.FFmpegError, OSError) as error:
            raise _damaged_audio_error(self._path, error.strerror) from error

    def _skip_packets(self, frames: Iterator[Any], seconds: float) -> tuple[int, Iterator[Any]]:
        """Skip `seconds` of packets without decoding them, which is sample-exact where seeking is not.

        Returns the index of the sample that was reached, and the frames from there on.
        """
        first = next(frames, None)
        if first is None:
            return 0, frames
        if seconds < _PRE_ROLL_SECONDS or first.time is None:
            return 0, chain([first], frames)
        for packet in self._container.demux(self._stream):
            if packet.pts is not None and (time := packet.pts * packet.time_base - first.time) >= seconds:
                return round(time * self.rate), chain(packet.decode(), self._container.decode(self._stream))
        return 0, iter(())


def _damaged_audio_error(path: str | Path, cause: str | None) -> InputError:
    return InputError(f"{path}: the audio is cut off or damaged ({(cause or 'no cause given').rstrip('.')}).")
