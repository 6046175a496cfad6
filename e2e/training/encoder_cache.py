"""A frozen encoder's output, computed once and kept on disk."""

import shutil
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from e2e.data.batching import batch_ends
from e2e.data.cache import cache_path, cached_array, speed_perturb, store_array
from e2e.data.clips import read_clip
from e2e.data.manifest import Utterance
from e2e.evaluation.dataset import digest
from e2e.evaluation.progress import ProgressLogger
from e2e.frontend.padding import pad
from e2e.models.network import Network
from e2e.training.cpu_kernels import training_kernels
from e2e.training.finetuning import weights_digest
from e2e.training.hardware import parallel_map
from lm.support.errors import InputError

_BATCH_SECONDS = 30
_LENGTH_MARGIN_SECONDS = 0.01  # kept free at the end of the model's input window
_FLOAT16_BYTES = 2
_FLOAT16_MAX = float(np.finfo(np.float16).max)


class PerturbedUtterance(NamedTuple):
    """An utterance with its speed-perturbation factor."""

    utterance: Utterance
    speed: float = 1.0

    @property
    def seconds(self) -> float:
        return (self.utterance.duration or 0) / self.speed


def perturbed_utterances(
    utterances: Sequence[Utterance], speeds: Sequence[float], max_seconds: float
) -> list[PerturbedUtterance]:
    """Return each utterance at each speed, except where it would be longer than `max_seconds`."""
    clips = (PerturbedUtterance(utterance, speed) for speed in speeds for utterance in utterances)
    return [clip for clip in clips if clip.seconds <= max_seconds - _LENGTH_MARGIN_SECONDS]


def process_in_batches(
    work: Callable[[Sequence[PerturbedUtterance]], int],
    clips: Sequence[PerturbedUtterance],
    batch_seconds: float,
    device: torch.device,
    progress_format: str,
) -> None:
    """Call `work` on batches of clips of similar length, and log the progress.

    The longest come first, so that each batch fits into the memory that earlier ones have freed.
    `work` returns the number of clips that it has done. `progress_format` takes that count and the total.
    """
    progress = ProgressLogger()
    by_length = sorted(clips, key=lambda clip: clip.seconds)
    ends = batch_ends(np.array([clip.seconds for clip in by_length]), batch_seconds)
    batches = [by_length[start:end] for start, end in pairwise([0, *ends])]
    for done in accumulate(parallel_map(work, reversed(batches), device)):
        progress(progress_format.format(done, len(clips)))


class EncoderOutputCache:
    """A frozen encoder's output for each clip, as float16 files in a folder.

    The files are keyed by the encoder's weights and config, so another model's are never read. The encoder
    runs as it does in training: in the mixed `precision`, or with `int16_products`.
    """

    def __init__(
        self, folder: Path, network: Network, precision: str = "float32", int16_products: bool = False
    ) -> None:
        self.folder = folder
        self.int16_products = int16_products
        self.dtype = getattr(torch, precision)
        self.network = network.without(*network.heads)
        self.key = digest([self.network.blueprint(), weights_digest(self.network.state_dict().values())])

    def encoder_output(self, clip: PerturbedUtterance) -> np.ndarray:
        """Return the encoder's output [frames, size], computing it if it is not cached."""
        return cached_array(
            self.folder, clip.utterance, self._clip_key(clip), lambda: self._encode([clip])[0]
        )

    def fill(self, clips: Sequence[PerturbedUtterance], shard: slice = slice(None)) -> None:
        """Encode the uncached clips of a rank's `shard`, after checking that the disk has room for all."""
        self.check_disk_space(clips)
        missing = self._missing(clips[shard])
        process_in_batches(
            self._store,
            missing,
            _BATCH_SECONDS,
            self.device,
            "Cached the encoder's output for {:,} of {:,} clips.",
        )

    def check_disk_space(self, clips: Sequence[PerturbedUtterance]) -> None:
        """Raise InputError if the output for the uncached clips would not fit on the disk."""
        frontend = self.network.frontend
        frame_bytes = _FLOAT16_BYTES * self.network.encoder.output_size
        # Whisper's frontend appends a tail of silence, or with None pads every clip to its whole window.
        tail = getattr(frontend, "tail", 0.0)
        input_seconds = (
            frontend.longest_seconds if tail is None else clip.seconds + tail for clip in self._missing(clips)
        )
        needed_bytes = sum(input_seconds) / self.network.frame_seconds * frame_bytes
        self.folder.mkdir(parents=True, exist_ok=True)
        if needed_bytes > (free_bytes := shutil.disk_usage(self.folder).free):
            raise InputError(
                f"{self.folder}: the encoder's output needs {needed_bytes / 1e9:.2f} GB, and the disk has "
                f"{free_bytes / 1e9:.2f} GB free. Make room, or name a folder on another disk "
                "with --data.cache."
            )

    @property
    def device(self) -> torch.device:
        return next(self.network.parameters()).device

    def _store(self, clips: Sequence[PerturbedUtterance]) -> int:
        for clip, output in zip(clips, self._encode(clips), strict=True):
            store_array(self._path(clip), output)
        return len(clips)

    def _missing(self, clips: Sequence[PerturbedUtterance]) -> list[PerturbedUtterance]:
        return [clip for clip in clips if not self._path(clip).exists()]

    def _clip_key(self, clip: PerturbedUtterance) -> object:
        return self.key, float(clip.speed)

    def _path(self, clip: PerturbedUtterance) -> Path:
        return cache_path(self.folder, clip.utterance, self._clip_key(clip))

    @torch.inference_mode()
    def _encode(self, clips: Sequence[PerturbedUtterance]) -> list[np.ndarray]:
        rate = self.network.frontend.sample_rate
        device = self.device
        waveforms = [
            np.array(speed_perturb(read_clip(each, rate).samples, rate, speed)) for each, speed in clips
        ]
        is_mixed = self.dtype != torch.float32
        with (
            torch.autocast(device.type, self.dtype) if is_mixed else nullcontext(),
            training_kernels(device, self.int16_products),
        ):
            encoded, frames = self.network.eval()(*(tensor.to(device) for tensor in pad(waveforms)))
        in_float16 = encoded.float().clamp(-_FLOAT16_MAX, _FLOAT16_MAX).half().cpu().numpy()
        return [row[:count] for row, count in zip(in_float16, frames.tolist(), strict=True)]
