"""The subsampling layers at the input of a Conformer. Their convolutions are computed as matrix products.

Given a streaming `cache` they are causal: an output frame needs no input beyond the end of its stride.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from e2e.frontend.padding import valid_mask
from e2e.frontend.streaming import StreamingCache

_PATCH_BANDS = 8  # the height of a patch, in Mel bands
_BAND_STRIDE = 4  # Mel bands from one patch to the next


class Conv1dSubsampling(nn.Module):
    """A strided 1-D convolution over three frames, followed by SiLU."""

    def __init__(self, input_size: int, width: int, stride: int) -> None:
        super().__init__()
        self.stride = stride
        self.linear = nn.Linear(3 * input_size, width)

    def forward(
        self, states: Tensor, lengths: Tensor, cache: StreamingCache | None = None
    ) -> tuple[Tensor, Tensor]:
        padded = _pad_for_convolution(states, lengths, 3, self.stride, cache)
        starts = padded.shape[1] - 2
        spliced = torch.cat([padded[:, shift : shift + starts : self.stride] for shift in range(3)], dim=-1)
        return functional.silu(self.linear(spliced)), (lengths - 1) // self.stride + 1


class PatchSubsampling(nn.Module):
    """A strided 2-D convolution over time and frequency, followed by ReLU and a projection to `width`.

    The filters are shared across frequency, so a formant looks alike wherever it lies. The strides are so
    long that the layer costs less than one Conformer block.
    """

    def __init__(self, mels: int, width: int, stride: int, filters: int) -> None:
        super().__init__()
        self.padding_bands = max(_PATCH_BANDS - mels, -mels % _BAND_STRIDE)  # to fill the highest patch
        patches = (mels + self.padding_bands - _PATCH_BANDS) // _BAND_STRIDE + 1
        self.stride = stride
        self.span = stride + 2 * max(1, stride // 3)  # the width of a patch, in frames
        self.filters = nn.Linear(_PATCH_BANDS * self.span, filters)
        self.merge = nn.Linear(filters * patches, width)

    def forward(
        self, features: Tensor, lengths: Tensor, cache: StreamingCache | None = None
    ) -> tuple[Tensor, Tensor]:
        padded = _pad_for_convolution(features, lengths, self.span, self.stride, cache)
        padded = functional.pad(padded, (0, self.padding_bands))
        patches = padded.unfold(2, _PATCH_BANDS, _BAND_STRIDE).unfold(1, self.span, self.stride)
        responses = self.filters(patches.flatten(3)).relu()  # [batch, frames, patches, filters]
        return self.merge(responses.flatten(2)), (lengths - 1) // self.stride + 1


def _pad_for_convolution(
    states: Tensor, lengths: Tensor, span: int, stride: int, cache: StreamingCache | None
) -> Tensor:
    """Zero the padding of [batch, frames, size], and add the context that a kernel of `span` frames needs.

    That is zeros on both sides, or when streaming, the cached frames on the left.
    """
    states = states * valid_mask(lengths, states.shape[1])[..., None]
    if cache is None:
        return functional.pad(states, (0, 0, span // 2, (span - 1) // 2))
    return cache.before(functional.pad(states, (0, 0, 0, -states.shape[1] % stride)), span - stride)
