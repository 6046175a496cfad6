"""The released import path of `Clip`, which recognisers take, and of the functions that read one."""

from e2e.audio.reading import Clip, read_audio
from e2e.data.clips import read_clip

__all__ = ["Clip", "read_audio", "read_clip"]
