"""Samples from bytes that come through a pipe or a socket."""

import struct

import numpy as np

from lm.support.errors import InputError

_INTEGERS, _FLOATS, _EXTENSIBLE = 1, 3, 0xFFFE
_TYPES = {(_INTEGERS, 8): "u1", (_INTEGERS, 16): "<i2", (_INTEGERS, 24): "V3", (_INTEGERS, 32): "<i4"}
_TYPES |= {(_FLOATS, 32): "<f4", (_FLOATS, 64): "<f8"}
_WAVE = (b"RIFF", b"RF64")
_COMPRESSED = {b"fLaC": "FLAC", b"OggS": "Ogg", b"\x1aE\xdf\xa3": "WebM", b"FORM": "AIFF", b"NIST": "SPHERE"}
_COMPRESSED |= {b"ID3\x03": "MP3", b"ID3\x04": "MP3", b".snd": "AU", b"RIFX": "big-endian WAV"}
_OPEN_ENDED = 0x7FFF0000  # a program that writes to a pipe gives the data no size, or one above this
_MOST_HEADER = 1 << 20


class Pcm:
    """The bytes may be cut anywhere. They are 16-bit little-endian mono, unless a WAV header leads."""

    rate: int | None = None
    """What the header says."""

    def __init__(self) -> None:
        self._held, self._has_begun = b"", False
        self._type, self._channels, self._left = np.dtype("<i2"), 1, np.inf

    @property
    def spare_bytes(self) -> int:
        """Those that do not yet make a whole sample, or a whole header."""
        return len(self._held)

    def samples(self, data: bytes) -> np.ndarray:
        """[time] or [time, channels], as `Stream.feed` takes them."""
        self._held += data
        self._has_begun = self._has_begun or self._read_header()
        size = self._type.itemsize * self._channels
        count = int(min(len(self._held), self._left)) // size * size if self._has_begun else 0
        samples = np.frombuffer(self._held[:count], self._type)
        self._left -= count
        self._held = self._held[count:] if self._left >= size else b""  # tags may follow the sound
        if self._type.kind == "V":
            samples = np.pad(samples.view(np.uint8).reshape(-1, 3), ((0, 0), (1, 0))).view("<i4")
        return samples.reshape(-1, self._channels) if self._channels > 1 else samples.ravel()

    def _read_header(self) -> bool:
        """Whether the sound has begun."""
        held = self._held
        if len(held) < 4:
            return False
        if name := _COMPRESSED.get(held[:4], "MP4" * (held[4:8] == b"ftyp")):
            raise InputError(f"The stream is {name}, not PCM or WAV. Convert it: ffmpeg -i FILE -f wav -")
        if held[:4] not in _WAVE:
            return len(held) >= 8
        position = 12
        while position + 8 <= len(held):
            kind, size = struct.unpack_from("<4sI", held, position)
            if kind == b"data" and self.rate is not None:
                self._held, self._left = held[position + 8 :], size if 0 < size < _OPEN_ENDED else np.inf
                return True
            if kind == b"data" or position + size > _MOST_HEADER:
                raise InputError("The stream's WAV header is damaged.")
            if kind == b"fmt " and position + 8 + size <= len(held):
                self._read_format(held[position + 8 : position + 8 + size].ljust(26, b"\0"))
            position += 8 + size + size % 2
        return False

    def _read_format(self, chunk: bytes) -> None:
        tag, channels, rate, _, _, bits, wrapped = struct.unpack_from("<HHIIHH8xH", chunk)
        kind = wrapped if tag == _EXTENSIBLE else tag
        if (kind, bits) not in _TYPES or not channels or not rate:
            raise InputError(
                f"The stream's WAV header gives format {kind} with {bits} bits, {channels} channels and "
                f"{rate} Hz, which is not plain PCM. Convert it: ffmpeg -i FILE -f wav -"
            )
        self._type, self._channels, self.rate = np.dtype(_TYPES[kind, bits]), channels, rate
