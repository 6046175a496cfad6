"""The layers that turn log-Mel frames into an encoder's fewer, wider frames. All are matrix products.

Given a `past`, they are causal: an output frame ends where its stride of input frames ends.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from e2e.frontend.padding import valid_mask
from e2e.frontend.streaming import StreamingCache

_PATCH_BANDS, _BAND_STRIDE = 8, 4


class Splice(nn.Module):
    """A strided convolution over three frames."""

    def __init__(self, input_size: int, width: int, stride: int) -> None:
        super().__init__()
        self.stride = stride
        self.linear = nn.Linear(3 * input_size, width)

    def forward(
        self, states: Tensor, lengths: Tensor, past: StreamingCache | None = None
    ) -> tuple[Tensor, Tensor]:
        padded = _in_context(states, lengths, 3, self.stride, past)
        starts = padded.shape[1] - 2
        spliced = torch.cat([padded[:, shift : shift + starts : self.stride] for shift in range(3)], dim=-1)
        return functional.silu(self.linear(spliced)), (lengths - 1) // self.stride + 1


class Patches(nn.Module):
    """One bank of filters for every patch of the spectrogram, so a formant looks alike at any frequency.

    This is a two-dimensional convolution, with strides so long that it costs less than one block.
    """

    def __init__(self, mels: int, width: int, stride: int, filters: int) -> None:
        super().__init__()
        self.blank_bands = max(_PATCH_BANDS - mels, -mels % _BAND_STRIDE)  # to fill the highest patch
        patches = (mels + self.blank_bands - _PATCH_BANDS) // _BAND_STRIDE + 1
        self.stride, self.span = stride, stride + 2 * max(1, stride // 3)
        self.filters = nn.Linear(_PATCH_BANDS * self.span, filters)
        self.merge = nn.Linear(filters * patches, width)

    def forward(
        self, features: Tensor, lengths: Tensor, past: StreamingCache | None = None
    ) -> tuple[Tensor, Tensor]:
        padded = _in_context(features, lengths, self.span, self.stride, past)
        padded = functional.pad(padded, (0, self.blank_bands))
        patches = padded.unfold(2, _PATCH_BANDS, _BAND_STRIDE).unfold(1, self.span, self.stride)
        responses = self.filters(patches.flatten(3)).relu()  # [batch, frames, patches, filters]
        return self.merge(responses.flatten(2)), (lengths - 1) // self.stride + 1


def _in_context(
    states: Tensor, lengths: Tensor, span: int, stride: int, past: StreamingCache | None
) -> Tensor:
    """[batch, frames, size] with zeros for its padding, and all that windows of `span` reach beyond it."""
    states = states * valid_mask(lengths, states.shape[1])[..., None]
    if past is None:
        return functional.pad(states, (0, 0, span // 2, (span - 1) // 2))
    return past.before(functional.pad(states, (0, 0, 0, -states.shape[1] % stride)), span - stride)
