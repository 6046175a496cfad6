"""A frozen encoder's output, computed once and kept on disk."""

import shutil
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from e2e.data.batching import batch_ends
from e2e.data.cache import at_speed, cache_path, cached_array, store_array
from e2e.data.clips import read_clip
from e2e.data.manifest import Utterance
from e2e.evaluation.dataset import digest
from e2e.evaluation.progress import Progress
from e2e.frontend.padding import pad
from e2e.models.network import Network
from e2e.training.finetuning import weights_digest
from e2e.training.hardware import side_by_side
from lm.support.errors import InputError

_BATCH_SECONDS = 30
_LARGEST = float(np.finfo(np.float16).max)


class PerturbedUtterance(NamedTuple):
    """An utterance, played at a speed."""

    utterance: Utterance
    speed: float = 1.0

    @property
    def seconds(self) -> float:
        return (self.utterance.duration or 0) / self.speed


def perturbed_utterances(
    utterances: Sequence[Utterance], speeds: Sequence[float], longest: float
) -> list[PerturbedUtterance]:
    takes = (PerturbedUtterance(utterance, speed) for speed in speeds for utterance in utterances)
    return [take for take in takes if take.seconds <= longest - 0.01]


def in_batches(
    work: Callable[[Sequence[PerturbedUtterance]], int],
    takes: Sequence[PerturbedUtterance],
    seconds: float,
    device: torch.device,
    said: str,
) -> None:
    """The longest come first, so that each batch fits into the memory that earlier ones have freed.

    `work` returns how many takes it has done. Progress is `said` with the count so far and the total.
    """
    rising, progress = sorted(takes, key=lambda take: take.seconds), Progress()
    ends = batch_ends(np.array([take.seconds for take in rising]), seconds)
    batches = [rising[start:end] for start, end in pairwise([0, *ends])]
    for done in accumulate(side_by_side(work, reversed(batches), device)):
        progress(said.format(done, len(takes)))


class EncoderOutputCache:
    """Files go by the encoder's weights and settings, so no other model's are ever read."""

    def __init__(self, folder: Path, network: Network) -> None:
        self.folder, self.network = folder, network.without(*network.heads)
        self.key = digest([self.network.blueprint(), weights_digest(self.network.state_dict().values())])

    def states(self, take: PerturbedUtterance) -> np.ndarray:
        """[frames, size], in half precision."""
        return cached_array(self.folder, take.utterance, self._how(take), lambda: self._encode([take])[0])

    def fill(self, takes: Sequence[PerturbedUtterance], share: slice = slice(None)) -> None:
        """Encode a `share` of the takes, in batches, once it is clear that all will fit the disk."""
        self.check_room(takes)
        missing = self._missing(takes[share])
        in_batches(self._store, missing, _BATCH_SECONDS, self.device, "Encoded {:,} of {:,} clips.")

    def check_room(self, takes: Sequence[PerturbedUtterance]) -> None:
        frontend, frame_bytes = self.network.frontend, 2 * self.network.encoder.output_size
        tail = getattr(frontend, "tail", 0.0)
        heard = (
            frontend.longest_seconds if tail is None else take.seconds + tail for take in self._missing(takes)
        )
        needed = sum(heard) / self.network.frame_seconds * frame_bytes
        self.folder.mkdir(parents=True, exist_ok=True)
        if needed > (free := shutil.disk_usage(self.folder).free):
            raise InputError(
                f"{self.folder}: the encoder's output needs {needed / 1e9:.2f} GB, and the disk has "
                f"{free / 1e9:.2f} GB free. Make room, or name a folder on another disk with --data.cache."
            )

    @property
    def device(self) -> torch.device:
        return next(self.network.parameters()).device

    def _store(self, takes: Sequence[PerturbedUtterance]) -> int:
        for take, states in zip(takes, self._encode(takes), strict=True):
            store_array(self._path(take), states)
        return len(takes)

    def _missing(self, takes: Sequence[PerturbedUtterance]) -> list[PerturbedUtterance]:
        return [take for take in takes if not self._path(take).exists()]

    def _how(self, take: PerturbedUtterance) -> object:
        return self.key, float(take.speed)

    def _path(self, take: PerturbedUtterance) -> Path:
        return cache_path(self.folder, take.utterance, self._how(take))

    @torch.inference_mode()
    def _encode(self, takes: Sequence[PerturbedUtterance]) -> list[np.ndarray]:
        rate, device = self.network.frontend.sample_rate, self.device
        clips = [np.array(at_speed(read_clip(each, rate).samples, rate, speed)) for each, speed in takes]
        memory, frames = self.network.eval()(*(tensor.to(device) for tensor in pad(clips)))
        halves = memory.clamp(-_LARGEST, _LARGEST).half().cpu().numpy()
        return [row[:count] for row, count in zip(halves, frames.tolist(), strict=True)]
