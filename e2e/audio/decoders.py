"""Audio decoding: libsndfile, and FFmpeg (through PyAV) for the formats that libsndfile cannot read well.

Both are given an open file and never its name, so only the content decides the format.
"""

import math
import os
import re
import stat
from collections.abc import Iterator, Sequence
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
# Some recorders and editors declare a last buffer that they never write. That is too little to hold a word.
_MAX_MISSING_SECONDS = 0.1
_MAX_MISSING_SHARE = 0.25  # of the audio that is there
_UNKNOWN_FRAMES = 1 << 62  # libsndfile reports at least this length when it does not know it
_FFMPEG_FRAME_SAMPLES = 1 << 15

# Only containers that hold their own sound. Playlists (hls, concat, dash, sdp) name other files and URLs.
_FFMPEG_OPTIONS = {
    "format_whitelist": "aac,ac3,aiff,amr,ape,asf,au,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,"
    "nistsphere,ogg,shn,tta,w64,wav,wv",
    "protocol_whitelist": "none",
}
_PRE_ROLL_SECONDS = 0.5  # a lossy codec needs this long to settle after a seek
_MIN_GAP_SECONDS = 0.1  # a smaller gap in a video's sound is an encoder's delay, or rounding
_MAX_GAP_SECONDS = 3 * 3600.0  # a larger one is a damaged time stamp
_MAX_BROADCAST_GAP_SECONDS = 10.0  # in MPEG streams, a larger one is where two clocks were spliced


class AudioDecoder(Protocol):
    """An open audio file, which is decoded block by block at its own sample rate."""

    rate: int
    channels: int
    frames: int | None
    """The length in samples that the header declares, or None if it declares none that is reliable."""
    estimated_seconds: float
    """The length for a progress report, which may be a guess, or 0."""
    missing_seconds: float = 0.0
    """How much earlier the audio ends than its header says, where that is too little to refuse it."""
    tracks: Sequence[str] = ("",)
    """The title or the language of each sound track, which may be empty."""
    track: int = 0
    """The track that is decoded."""

    def blocks(self, start: int, stop: int | None) -> Iterator[np.ndarray]:
        """Yield float32 [channels, time] from sample `start` on. The caller stops reading at `stop`."""


@contextmanager
def open_decoder(path: str | Path, track: int | None = None) -> Iterator[AudioDecoder]:
    """Open a file with the decoder that suits its content. Raises InputError if neither can read it.

    `track` counts the sound tracks from 0. Without it, the one that a player would choose is decoded.
    """
    with ExitStack() as stack:
        file = stack.enter_context(_open_file(path))
        sound = _open_sndfile(file)
        if sound is not None:
            stack.enter_context(sound)
            missing = _missing_frames(path, sound)
            if missing > min(_MAX_MISSING_SECONDS * sound.samplerate, _MAX_MISSING_SHARE * sound.frames):
                raise InputError(f"{path}: the audio is cut off. Copy or download the file again.")
            # libsndfile trusts the placeholder sizes of a piped header, and only estimates an MP3's length.
            if 0 < sound.frames < _UNKNOWN_FRAMES and (sound.format != "MP3" or not find_spec("av")):
                _check_track(path, track, 1)
                yield _SndfileDecoder(path, sound, missing)
                return
        yield _FfmpegDecoder(path, stack.enter_context(_open_container(path, file)), track)


def _check_track(path: str | Path, track: int | None, count: int) -> None:
    if track is not None and track not in range(count):
        raise InputError(f"{path}: has no sound track {track!r}: it has {count}, counted from 0.")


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


def _missing_frames(path: str | Path, sound: soundfile.SoundFile) -> float:
    """Return how much shorter the file is than it declares, which libsndfile accepts silently.

    The result is infinite if the file is cut off at an unknown place.
    """
    if sound.format == "NIST":
        with Path(path).open("rb") as file:
            count = re.search(rb"sample_count -i (\d+)", file.read(1024))
        # The count is of one channel, though a few old writers give the sum of all.
        declared = int(count[1]) if count else 0
        return 0 if declared == sound.frames * sound.channels else max(0, declared - sound.frames)
    if sound.format == "OGG":
        with Path(path).open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _MAX_OGG_PAGE_BYTES))
            page = file.read().rpartition(b"OggS\0")[2]
        # After the capture pattern: 21 bytes of header, the segment count, the segment sizes and the data.
        is_cut_off = len(page) < 22 or len(page) < 22 + page[21] + sum(page[22 : 22 + page[21]])
        return math.inf if is_cut_off else 0
    sizes = _CHUNK_SIZE_MISMATCH.search(sound.extra_info)
    if sizes is None:
        return 0
    declared, actual = map(int, sizes.groups())
    if not actual + _CHUNK_SLACK_BYTES < declared < _PIPED_SIZE_BYTES:
        return 0
    return sound.frames * (declared - actual) / actual if sound.frames and actual else math.inf


class _SndfileDecoder(AudioDecoder):
    """An `AudioDecoder` for the formats of libsndfile, such as WAV, FLAC, Ogg and SPHERE."""

    def __init__(self, path: str | Path, sound: soundfile.SoundFile, missing_frames: float) -> None:
        self._path = path
        self._sound = sound
        self.rate: int = sound.samplerate
        self.channels: int = sound.channels
        self.frames: int | None = sound.frames
        self.estimated_seconds = sound.frames / self.rate
        self.missing_seconds = missing_frames / self.rate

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


class _FfmpegDecoder(AudioDecoder):
    """An `AudioDecoder` for one sound track of a PyAV container.

    A video's sound is kept on the video's clock: where it starts late or pauses, silence is put in.
    """

    def __init__(self, path: str | Path, container: Any, track: int | None) -> None:
        streams = container.streams.audio
        usable = [n for n, stream in enumerate(streams) if stream.codec_context and stream.sample_rate]
        if usable:
            _check_track(path, track, len(streams))
        if not usable or track not in (None, *usable):
            raise InputError(f"{path}: holds no audio that can be decoded.")
        defaults = [n for n in usable if streams[n].disposition & streams[n].disposition.default]
        self.track = (defaults or usable)[0] if track is None else int(track)
        self.tracks = [
            each.metadata.get("title") or (each.language or "").replace("und", "") for each in streams
        ]
        self._path = path
        self._container = container
        self._stream = streams[self.track]
        self.rate: int = self._stream.sample_rate
        self.channels: int = len(self._stream.layout.channels)
        self._is_video = any(
            not each.disposition & each.disposition.attached_pic for each in container.streams.video
        )
        self.estimated_seconds = (container.duration or 0) / 1e6
        seconds = self._declared_seconds()
        self.frames = round(seconds * self.rate) if seconds else None

    def _origin(self, sound_start: float) -> float:
        """Return the time stamp of sample 0, in seconds: a video's start, or else that of the sound."""
        file_start = (self._container.start_time or 0) / 1e6
        starts_late = self._is_video and _MIN_GAP_SECONDS <= sound_start - file_start <= _MAX_GAP_SECONDS
        return file_start if starts_late else sound_start

    def _declared_seconds(self) -> float | None:
        """Return the duration that the container declares, or None if FFmpeg may have estimated it."""
        container = self._container
        stream = self._stream
        kind = container.format.name.partition(",")[0]
        sound_start = float((stream.start_time or 0) * stream.time_base)
        if self._origin(sound_start) != sound_start:
            return None  # containers differ in whether they count the delay
        # An MP3 starts after zero when its encoder wrote a header, which then also counts the frames.
        if stream.duration and (kind in ("mov", "flac") or (kind == "mp3" and stream.start_time)):
            return float(stream.duration * stream.time_base)
        if kind == "matroska" and container.duration and len(container.streams) == 1:
            return (container.duration - max(0, container.start_time or 0)) / 1e6
        return None

    def blocks(self, start: int, stop: int | None) -> Iterator[np.ndarray]:
        import av

        try:
            position, frames = self._frames_from(start / self.rate - _PRE_ROLL_SECONDS)
            # Recordings that were joined end to end can change their rate or channels on the way.
            for _, same_format in groupby(frames, lambda f: (f.format.name, f.layout.name, f.sample_rate)):
                converter = av.AudioResampler("flt", rate=self.rate, frame_size=_FFMPEG_FRAME_SAMPLES)
                for frame in chain.from_iterable(map(converter.resample, chain(same_format, [None]))):
                    yield frame.to_ndarray().reshape(frame.samples, -1).T[:, max(0, start - position) :]
                    position += frame.samples
        except (av.FFmpegError, OSError) as error:
            raise _damaged_audio_error(self._path, error.strerror) from error

    def _frames_from(self, seconds: float) -> tuple[int, Iterator[Any]]:
        """Return the frames from about `seconds` on, after the index of their first sample."""
        frames = self._container.decode(self._stream)
        first = next(frames, None)
        if first is None:
            return 0, frames
        frames = chain([first], frames)
        if first.time is None:
            return 0, frames
        origin = self._origin(first.time)
        reached = 0.0
        if origin + seconds >= first.time + _PRE_ROLL_SECONDS:
            # Skipping packets without decoding them is sample-exact, where seeking is not.
            packets = (each for each in self._container.demux(self._stream) if each.pts is not None)
            packet = next((each for each in packets if each.pts * each.time_base - origin >= seconds), None)
            if packet is None:
                return 0, iter(())
            reached = packet.pts * packet.time_base - origin
            if self._is_video and reached > seconds + _PRE_ROLL_SECONDS:  # the wanted place lies in a gap
                reached = seconds
            frames = chain(packet.decode(), self._container.decode(self._stream))
        if self._is_video:
            frames = self._with_gaps_filled(frames, origin + reached)
        return round(reached * self.rate), frames

    def _with_gaps_filled(self, frames: Iterator[Any], clock: float) -> Iterator[Any]:
        """Yield the frames, and silence wherever their time stamps run ahead. `clock` is where to start."""
        import av

        max_gap = _MAX_GAP_SECONDS
        for frame in frames:
            gap = 0.0 if frame.time is None else frame.time - clock
            if _MIN_GAP_SECONDS <= gap <= max_gap:
                for left in range(round(gap * self.rate), 0, -_FFMPEG_FRAME_SAMPLES):
                    zeros = np.zeros((1, min(left, _FFMPEG_FRAME_SAMPLES)), np.float32)
                    silence = av.AudioFrame.from_ndarray(zeros, format="flt", layout="mono")
                    silence.sample_rate = self.rate
                    yield silence
            if gap >= _MIN_GAP_SECONDS or gap < -max_gap:
                clock += gap
            clock += frame.samples / frame.sample_rate
            if self._container.format.name in ("mpeg", "mpegts"):
                max_gap = _MAX_BROADCAST_GAP_SECONDS
            yield frame


def _damaged_audio_error(path: str | Path, cause: str | None) -> InputError:
    return InputError(f"{path}: the audio is cut off or damaged ({(cause or 'no cause given').rstrip('.')}).")
