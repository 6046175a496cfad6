"""A disk cache for arrays that are computed from an utterance, such as its decoded audio."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from e2e.audio.reading import resample
from e2e.data.clips import read_clip
from e2e.data.manifest import Utterance
from lm.support.atomic import atomic_path

_CACHE_VERSION = 1
_INT16_FULL_SCALE = 32767


def cache_path(folder: Path, utterance: Utterance, key: object) -> Path:
    """Return the cache file for an array that is computed from `utterance`.

    The name is a hash of the audio file's path, size and times, and of the repr of `key`, which must cover
    everything else that the array depends on. So audio that has changed is read again.
    """
    status = Path(utterance.audio).stat()
    file = utterance.audio, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    segment = utterance.offset, utterance.duration, utterance.channel
    name = hashlib.sha256(repr((_CACHE_VERSION, key, file, segment)).encode()).hexdigest()
    return folder / name[:2] / f"{name[2:32]}.npy"


def cached_array(
    folder: Path, utterance: Utterance, key: object, compute: Callable[[], np.ndarray]
) -> np.ndarray:
    """Return the cached array. If it is missing or damaged, call `compute` and store the result."""
    path = cache_path(folder, utterance, key)
    try:
        return np.load(path)
    except (OSError, ValueError, EOFError):
        array = compute()
    store_array(path, array)
    return array


def store_array(path: Path, array: np.ndarray) -> None:
    """Write an array to `path` atomically."""
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.save(file, array)


def speed_perturb(samples: np.ndarray, sample_rate: int, speed: float) -> np.ndarray:
    """Return the audio with speed perturbation (Ko et al., 2015), which scales tempo and pitch together."""
    return resample(samples, sample_rate * speed, sample_rate)


class AudioCache:
    """A disk cache of decoded and resampled audio, stored as 16-bit samples.

    Each utterance is peak-normalised, unless `keep_gain` is set for a frontend that is sensitive to level.
    Audio beyond full scale is scaled down in either case.
    """

    def __init__(self, folder: Path, sample_rate: int, keep_gain: bool = False) -> None:
        self.folder = folder
        self.sample_rate = sample_rate
        self.keep_gain = keep_gain

    def samples(self, utterance: Utterance, speed: float = 1.0) -> np.ndarray:
        """Return an utterance's float samples, speed-perturbed by the factor `speed`."""

        def decode() -> np.ndarray:
            samples = read_clip(utterance, self.sample_rate).samples
            peak = np.abs(samples).max(initial=1.0 if self.keep_gain else 1e-10)
            return np.round(samples * (_INT16_FULL_SCALE / peak)).astype(np.int16)

        stored = cached_array(self.folder, utterance, (self.sample_rate, self.keep_gain), decode)
        return speed_perturb(stored * np.float32(1 / _INT16_FULL_SCALE), self.sample_rate, speed)
