"""The Conformer encoder: self-attention for context, depthwise convolution for local detail."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from e2e.frontend.padding import shape_padding, valid_mask
from e2e.models.encoders.depthwise import depthwise
from e2e.models.encoders.stems import Patches, Splice
from e2e.models.parts import Encoder
from lm.neural.layers import Attend, Dropout, FeedForward, SelfAttention, attend, head_size, rotations
from lm.support.errors import InputError

_STRIDES = {1: [1], 2: [2], 3: [3], 4: [2, 2], 6: [2, 3], 8: [2, 2, 2]}
_ROUND_FRAMES = 8


class Conformer(Encoder):
    def __init__(
        self,
        input_size: int,
        width: int = 96,
        blocks: int = 4,
        heads: int = 2,
        kernel: int = 15,
        subsampling: int = 4,
        dropout: float = 0.1,
        expansion: int = 4,
        macaron: bool = False,
        attend_every: int = 1,
        patch_filters: int = 0,
    ) -> None:
        """A Conformer with rotary positions, and layer norms only, so that a batch's clips never mix.

        Args:
            width: Channels in each block.
            blocks: Number of blocks.
            heads: Attention heads.
            kernel: Frames that the depthwise convolution spans; odd.
            subsampling: Input frames to one output frame: 1, 2, 3, 4, 6 or 8.
            dropout: Applied to each layer's output.
            expansion: The feed-forward layer's size, in widths.
            macaron: Start each block with a second feed-forward layer.
            attend_every: One block in so many has self-attention, counting back from the last.
            patch_filters: Read the spectrogram in small patches, with so many filters; 0 reads whole frames.
        """
        super().__init__()
        if subsampling not in _STRIDES or kernel % 2 == 0:
            raise InputError("A Conformer's subsampling is 1, 2, 3, 4, 6 or 8, and its kernel is odd.")
        if attend_every < 1 or patch_filters < 0:
            raise InputError("A Conformer's attend_every is at least 1, and its patch_filters at least 0.")
        self.output_size, self.subsampling, self.head_size = width, subsampling, head_size(width, heads)
        self.stem = nn.ModuleList()
        if patch_filters:
            self.stem.append(Patches(input_size, width, subsampling, patch_filters))
        else:
            for layer, stride in enumerate(_STRIDES[subsampling]):
                self.stem.append(Splice(width if layer else input_size, width, stride))
        self.stem_norm = nn.LayerNorm(width)
        self.blocks = nn.ModuleList(
            _Block(width, 0 if left % attend_every else heads, kernel, dropout, expansion, macaron)
            for left in reversed(range(blocks))
        )
        self.norm = nn.LayerNorm(width)

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        states = features
        if self.training:
            padding = shape_padding(states, _ROUND_FRAMES * self.subsampling)
            states = functional.pad(states, (0, 0, 0, padding))
        for layer in self.stem:
            states, lengths = layer(states, lengths)
        states = self.stem_norm(states)
        valid = valid_mask(lengths, states.shape[1])
        rotation = rotations(torch.arange(states.shape[1], device=states.device), self.head_size)
        # This mask alone says which frames attend to which: chunked or causal attention is another mask.
        attend_valid = partial(attend, torch.where(valid, 0, -torch.inf).to(states.dtype)[:, None, None])
        keep = valid[..., None].to(states.dtype)
        for block in self.blocks:
            states = block(states, keep, rotation, attend_valid)
        return self.norm(states), lengths


class _Convolution(nn.Module):
    def __init__(self, width: int, kernel: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.gate = nn.Linear(width, 2 * width, bias=False)
        self.depthwise = nn.Parameter(torch.empty(width, 1, kernel).uniform_(-1, 1) / kernel**0.5)
        self.output = nn.Sequential(nn.LayerNorm(width), nn.SiLU(), nn.Linear(width, width, bias=False))

    def forward(self, states: Tensor, keep: Tensor) -> Tensor:
        gated = functional.glu(self.gate(self.norm(states))) * keep
        return self.output(depthwise(gated, self.depthwise))


class _Block(nn.Module):
    def __init__(self, width: int, heads: int, kernel: int, dropout: float, expansion: int, macaron: bool):
        super().__init__()
        self.first = FeedForward(width, expansion) if macaron else None
        self.attention = SelfAttention(width, heads) if heads else None
        self.convolution = _Convolution(width, kernel)
        self.last = FeedForward(width, expansion)
        self.dropout = Dropout(dropout)

    def forward(self, states: Tensor, keep: Tensor, rotation: Tensor, attend: Attend) -> Tensor:
        if self.first is not None:
            states = states.add(self.dropout(self.first(states)), alpha=0.5)
        if self.attention is not None:
            states = states + self.dropout(self.attention(states, rotation, attend))
        states = states + self.dropout(self.convolution(states, keep))
        return states.add(self.dropout(self.last(states)), alpha=1 if self.first is None else 0.5)
