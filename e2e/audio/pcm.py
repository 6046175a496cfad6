"""Incremental decoding of the PCM or WAV bytes that arrive through a pipe or a socket."""

import struct

import numpy as np

from lm.support.errors import InputError

# The format tags of a WAV header.
_WAVE_FORMAT_PCM = 1
_WAVE_FORMAT_FLOAT = 3
_WAVE_FORMAT_EXTENSIBLE = 0xFFFE
_DTYPES = {  # by format tag and bits per sample
    (_WAVE_FORMAT_PCM, 8): "u1",
    (_WAVE_FORMAT_PCM, 16): "<i2",
    (_WAVE_FORMAT_PCM, 24): "V3",
    (_WAVE_FORMAT_PCM, 32): "<i4",
    (_WAVE_FORMAT_FLOAT, 32): "<f4",
    (_WAVE_FORMAT_FLOAT, 64): "<f8",
}
_WAV_MAGIC = (b"RIFF", b"RF64")
_UNSUPPORTED_MAGIC = {
    b"fLaC": "FLAC",
    b"OggS": "Ogg",
    b"\x1aE\xdf\xa3": "WebM",
    b"FORM": "AIFF",
    b"NIST": "SPHERE",
    b"ID3\x03": "MP3",
    b"ID3\x04": "MP3",
    b".snd": "AU",
    b"RIFX": "big-endian WAV",
}
_PIPED_SIZE_BYTES = 0x7FFF0000  # a header that was written to a pipe declares a size of 0, or at least this
_MAX_HEADER_BYTES = 1 << 20


class Pcm:
    """An incremental PCM decoder, whose input may be split at any byte.

    The bytes are 16-bit little-endian mono, unless they start with a WAV header that says otherwise.
    """

    rate: int | None = None
    """The sample rate in the WAV header, or None if there has been no header."""

    def __init__(self) -> None:
        self._buffer = b""
        self._is_past_header = False
        self._dtype = np.dtype("<i2")
        self._channels = 1
        self._bytes_left = np.inf

    @property
    def spare_bytes(self) -> int:
        """The number of buffered bytes that do not yet make a whole sample, or a whole header."""
        return len(self._buffer)

    def samples(self, data: bytes) -> np.ndarray:
        """Return the samples that `data` completes, as [time] or [time, channels]."""
        self._buffer += data
        self._is_past_header = self._is_past_header or self._read_header()
        size = self._dtype.itemsize * self._channels
        count = int(min(len(self._buffer), self._bytes_left)) // size * size if self._is_past_header else 0
        samples = np.frombuffer(self._buffer[:count], self._dtype)
        self._bytes_left -= count
        self._buffer = self._buffer[count:] if self._bytes_left >= size else b""  # drop any trailing tags
        if self._dtype.kind == "V":  # NumPy has no 24-bit integers, so widen them to 32 bits
            samples = np.pad(samples.view(np.uint8).reshape(-1, 3), ((0, 0), (1, 0))).view("<i4")
        return samples.reshape(-1, self._channels) if self._channels > 1 else samples.ravel()

    def _read_header(self) -> bool:
        """Consume the WAV header if there is one. Returns False if more bytes are needed first."""
        buffer = self._buffer
        if len(buffer) < 4:
            return False
        if name := _UNSUPPORTED_MAGIC.get(buffer[:4], "MP4" if buffer[4:8] == b"ftyp" else None):
            raise InputError(f"The stream is {name}, not PCM or WAV. Convert it: ffmpeg -i FILE -f wav -")
        if buffer[:4] not in _WAV_MAGIC:
            return len(buffer) >= 8
        position = 12
        while position + 8 <= len(buffer):
            kind, size = struct.unpack_from("<4sI", buffer, position)
            if kind == b"data" and self.rate is not None:
                self._buffer = buffer[position + 8 :]
                self._bytes_left = size if 0 < size < _PIPED_SIZE_BYTES else np.inf
                return True
            if kind == b"data" or position + size > _MAX_HEADER_BYTES:
                raise InputError("The stream's WAV header is damaged.")
            if kind == b"fmt " and position + 8 + size <= len(buffer):
                self._read_format(buffer[position + 8 : position + 8 + size].ljust(26, b"\0"))
            position += 8 + size + size % 2
        return False

    def _read_format(self, chunk: bytes) -> None:
        """Take the sample type, the channel count and the rate from the header's ``fmt`` chunk."""
        tag, channels, rate, _, _, bits, subformat = struct.unpack_from("<HHIIHH8xH", chunk)
        kind = subformat if tag == _WAVE_FORMAT_EXTENSIBLE else tag
        if (kind, bits) not in _DTYPES or not channels or not rate:
            raise InputError(
                f"The stream's WAV header gives format {kind} with {bits} bits, {channels} channels and "
                f"{rate} Hz, which is not plain PCM. Convert it: ffmpeg -i FILE -f wav -"
            )
        self._dtype = np.dtype(_DTYPES[kind, bits])
        self._channels = channels
        self.rate = rate
