"""Decoded audio on disk, filled as training first meets each utterance."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from e2e.data.audio import read_clip
from e2e.data.manifest import Utterance
from lm.atomic import replacing

_VERSION = 1
_FULL_SCALE = 32767


def cached_array(
    folder: Path, utterance: Utterance, how: object, make: Callable[[], np.ndarray]
) -> np.ndarray:
    """The result of `make`, from a file named by the utterance's audio and by `how`, which is all else that
    it depends on. So changed audio is read anew."""
    status = Path(utterance.audio).stat()
    source = (utterance.audio, status.st_size, status.st_mtime_ns, utterance.offset, utterance.duration)
    name = hashlib.sha256(repr((_VERSION, how, source, utterance.channel)).encode()).hexdigest()
    path = folder / name[:2] / f"{name[2:32]}.npy"
    try:
        return np.load(path)
    except (OSError, ValueError, EOFError):
        array = make()
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.save(file, array)
    return array


class AudioCache:
    """Samples are stored in 16 bits at full scale, since the frontend ignores gain."""

    def __init__(self, folder: Path, sample_rate: int) -> None:
        self.folder, self.sample_rate = folder, sample_rate

    def samples(self, utterance: Utterance) -> np.ndarray:
        def decode() -> np.ndarray:
            samples = read_clip(utterance, self.sample_rate).samples
            return np.round(samples * (_FULL_SCALE / np.abs(samples).max(initial=1e-10))).astype(np.int16)

        return cached_array(self.folder, utterance, self.sample_rate, decode) * np.float32(1 / _FULL_SCALE)
