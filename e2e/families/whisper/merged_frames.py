"""Running Whisper on fewer frames, by letting one frame stand for a run of similar ones.

Attention stays nearly the same if the logarithm of the run's length is added to that frame's scores. This is
the proportional attention of token merging (Bolya et al., 2023). It has two uses here:

- In recognition, the padding of a clip to 30 s. Whisper loops if the padding is cut off, because its
  attention expects much of its weight to fall there. But those frames differ only by their positions.
- In fine-tuning, silences and steady sounds, so that the same time trains on more speech.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

# With these, whisper-base's token probabilities change about half as much as they do in int8.
_PADDING_RUN_FRAMES = 7
_FRAMES_AFTER_CLIP = 25  # are not merged, since they still attend strongly to the speech
_FRAMES_AT_END = 8  # are not merged, since language detection attends to them

_MAX_SIMILAR_RUN_FRAMES = 6


@dataclass(frozen=True)
class Runs:
    """A division of a clip's frames into runs, given by the `lengths` of the runs."""

    lengths: Tensor

    @classmethod
    def starting_at(cls, is_start: Tensor) -> "Runs":
        """Return the runs that begin at the first frame, and at each later one that `is_start` marks."""
        ends = torch.cat([is_start, is_start.new_ones(1)]).nonzero()[:, 0] + 1
        return cls(torch.diff(ends, prepend=ends.new_zeros(1)))

    @property
    def middles(self) -> Tensor:
        return self.lengths.cumsum(0) - 1 - self.lengths // 2

    @property
    def attention_bias(self) -> Tensor:
        return self.lengths.log()

    def means(self, frames: Tensor) -> Tensor:
        """Return the mean of each run of `frames` [frames, width]."""
        sums = frames.new_zeros(len(self.lengths), frames.shape[1])
        return sums.index_add(0, self._run_numbers(frames.device), frames) / self.lengths[:, None].to(frames)

    def expand(self, merged: Tensor) -> Tensor:
        """Return all the frames, by repeating each of the `merged` ones for the length of its run."""
        return merged.index_select(0, self._run_numbers(merged.device))

    def _run_numbers(self, device: torch.device) -> Tensor:
        return torch.repeat_interleave(self.lengths).to(device)


def unpadded_lengths(features: Tensor) -> Tensor:
    """Return the length of each row of `features` [batch, frames, size] without its constant end."""
    differs = (features != features[:, -1:]).any(-1)
    return (differs * torch.arange(1, features.shape[1] + 1, device=features.device)).amax(1)


def padding_runs(clip_frames: int, window_frames: int) -> Runs | None:
    """Return runs that merge the padding of a window, or None if it has too little."""
    count = (window_frames - clip_frames - _FRAMES_AFTER_CLIP - _FRAMES_AT_END) // _PADDING_RUN_FRAMES
    if count < 1:
        return None
    before = window_frames - _FRAMES_AT_END - count * _PADDING_RUN_FRAMES
    return Runs(torch.tensor([1] * before + [_PADDING_RUN_FRAMES] * count + [1] * _FRAMES_AT_END))


def similar_runs(frames: Tensor, merged_share: float) -> Runs:
    """Return runs in which that share of the `frames` [frames, width] joins the frame before it.

    The frames that differ least from the one before them are the first to join.
    """
    distances = torch.diff(frames.detach().float(), dim=0).norm(dim=-1).cpu()
    distances[_MAX_SIMILAR_RUN_FRAMES - 1 :: _MAX_SIMILAR_RUN_FRAMES] = torch.inf
    is_start = torch.ones(len(distances), dtype=torch.bool)
    is_start[distances.argsort(stable=True)[: int(merged_share * len(distances))]] = False
    return Runs.starting_at(is_start | distances.isinf())


def equal_runs(frames: Tensor) -> Runs:
    """Return the runs of equal `frames` [frames, width], such as `Runs.expand` makes."""
    return Runs.starting_at((frames[1:] != frames[:-1]).any(-1))
