"""Padding and masks for batches of sequences of unequal length."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

_LINEAR_BUCKETS = 8
_BUCKETS_PER_OCTAVE = 6


def pad(sequences: Sequence[Tensor | np.ndarray], value: float = 0) -> tuple[Tensor, Tensor]:
    """Return the sequences as one padded tensor [batch, longest, ...], and their lengths."""
    tensors = [torch.as_tensor(item) for item in sequences]
    if torch.is_grad_enabled() and tensors[0].requires_grad:
        # The backward pass of pad_sequence copies the whole batch once for each sequence.
        longest = max(map(len, tensors))
        other_axes = (0, 0) * (tensors[0].dim() - 1)
        padded = torch.stack(
            [functional.pad(each, (*other_axes, 0, longest - len(each)), value=value) for each in tensors]
        )
    else:
        padded = pad_sequence(tensors, batch_first=True, padding_value=value)
    return padded, torch.tensor([item.shape[0] for item in sequences], device=padded.device)


def valid_mask(lengths: Tensor, size: int) -> Tensor:
    """Return a mask [batch, size] that is true where a position is not padding."""
    return torch.arange(size, device=lengths.device) < lengths[:, None]


def bucket_padding(batch: Tensor, multiple: int) -> int:
    """Return how many steps to pad [batch, length, ...] by, so that training meets few distinct shapes.

    Only CPU autocast needs this, since it compiles bfloat16 kernels for each new shape. A length is rounded
    up to a bucket: the first buckets are multiples of `multiple`, and the later ones grow geometrically.
    """
    if not (batch.is_cpu and torch.is_autocast_enabled("cpu")):
        return 0
    units = -(-batch.shape[1] // multiple)
    if units > _LINEAR_BUCKETS:
        units = math.ceil(2 ** (math.ceil(_BUCKETS_PER_OCTAVE * math.log2(units)) / _BUCKETS_PER_OCTAVE))
    return units * multiple - batch.shape[1]
