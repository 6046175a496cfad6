"""Batches of sequences of unequal length."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence


def pad(sequences: Sequence[Tensor | np.ndarray], value: float = 0) -> tuple[Tensor, Tensor]:
    """The sequences as one [batch, longest, ...] tensor, and their lengths."""
    padded = pad_sequence(
        [torch.as_tensor(item) for item in sequences], batch_first=True, padding_value=value
    )
    return padded, torch.tensor([item.shape[0] for item in sequences], device=padded.device)


def valid_mask(lengths: Tensor, size: int) -> Tensor:
    """[batch, size], true where a position is not padding."""
    return torch.arange(size, device=lengths.device) < lengths[:, None]


def shape_padding(batch: Tensor, multiple: int) -> int:
    """How far to pad [batch, length, ...] in training. A CPU generates bfloat16 kernels for each new shape,
    so there a length becomes 1 to 8 times `multiple`, or from then on one of six steps an octave."""
    if not (batch.is_cpu and torch.is_autocast_enabled("cpu")):
        return 0
    units = -(-batch.shape[1] // multiple)
    if units > 8:
        units = math.ceil(2 ** (math.ceil(6 * math.log2(units)) / 6))
    return units * multiple - batch.shape[1]
