"""Arrays on disk that are made from an utterance, such as its decoded audio."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from e2e.audio.reading import resample
from e2e.data.clips import read_clip
from e2e.data.manifest import Utterance
from lm.support.atomic import replacing

_VERSION = 1
_FULL_SCALE = 32767


def cache_path(folder: Path, utterance: Utterance, how: object) -> Path:
    """Named by the utterance's audio and by `how`, which is all else that the content depends on. So changed
    audio is read anew."""
    status = Path(utterance.audio).stat()
    file = utterance.audio, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    stretch = utterance.offset, utterance.duration, utterance.channel
    name = hashlib.sha256(repr((_VERSION, how, file, stretch)).encode()).hexdigest()
    return folder / name[:2] / f"{name[2:32]}.npy"


def cached_array(
    folder: Path, utterance: Utterance, how: object, make: Callable[[], np.ndarray]
) -> np.ndarray:
    """The result of `make`, which is called only if the folder lacks it."""
    path = cache_path(folder, utterance, how)
    try:
        return np.load(path)
    except (OSError, ValueError, EOFError):
        array = make()
    store_array(path, array)
    return array


def store_array(path: Path, array: np.ndarray) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.save(file, array)


def at_speed(samples: np.ndarray, sample_rate: int, speed: float) -> np.ndarray:
    """As a tape that runs so many times as fast: shorter, and higher."""
    return resample(samples, sample_rate * speed, sample_rate)


class AudioCache:
    """Samples are stored in 16 bits. They are raised to full scale, unless the frontend `hears_gain`."""

    def __init__(self, folder: Path, sample_rate: int, hears_gain: bool = False) -> None:
        self.folder, self.sample_rate, self.hears_gain = folder, sample_rate, hears_gain

    def samples(self, utterance: Utterance, speed: float = 1.0) -> np.ndarray:
        def decode() -> np.ndarray:
            samples = read_clip(utterance, self.sample_rate).samples
            peak = np.abs(samples).max(initial=1.0 if self.hears_gain else 1e-10)
            return np.round(samples * (_FULL_SCALE / peak)).astype(np.int16)

        stored = cached_array(self.folder, utterance, (self.sample_rate, self.hears_gain), decode)
        return at_speed(stored * np.float32(1 / _FULL_SCALE), self.sample_rate, speed)
