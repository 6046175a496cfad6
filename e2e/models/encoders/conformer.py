"""The Conformer encoder: self-attention for context, depthwise convolution for local detail."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from e2e.frontend.padding import shape_padding, valid_mask
from e2e.frontend.streaming import StreamingCache
from e2e.models.encoders.horizons import Horizon, StreamHorizon
from e2e.models.encoders.stems import Patches, Splice
from e2e.models.parts import Encoder
from lm.neural.layers import Dropout, FeedForward, SelfAttention, head_size
from lm.support.errors import InputError

_STRIDES = {1: [1], 2: [2], 3: [3], 4: [2, 2], 6: [2, 3], 8: [2, 2, 2]}
_ROUND_FRAMES = 8
_WHOLE_SHARE = 0.3  # of a streaming model's batches, which have no chunks
_CHUNKS = (3, 4, 6, 8, 8, 12, 12, 16, 16, 24)  # frames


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
        reach: int = 0,
        streaming: bool = False,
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
            reach: Frames on either side that a frame attends to; 0 for all, or 64 when streaming.
            streaming: Learn from chunks of random sizes, so as to recognise live at any latency.
        """
        super().__init__()
        if subsampling not in _STRIDES or kernel % 2 == 0:
            raise InputError("A Conformer's subsampling is 1, 2, 3, 4, 6 or 8, and its kernel is odd.")
        if attend_every < 1 or patch_filters < 0 or reach < 0:
            raise InputError("A Conformer's attend_every is at least 1; patch_filters and reach at least 0.")
        self.streams, self.reach = streaming, reach or 64 * streaming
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
        chunk = 0
        if self.training:
            padding = shape_padding(features, _ROUND_FRAMES * self.subsampling)
            features = functional.pad(features, (0, 0, 0, padding))
            if self.streams and torch.rand(()) > _WHOLE_SHARE:
                chunk = _CHUNKS[torch.randint(len(_CHUNKS), ())]
        return self.in_chunks(features, lengths, chunk)

    def in_chunks(self, features: Tensor, lengths: Tensor, chunk: int) -> tuple[Tensor, Tensor]:
        states, lengths = self._stem(features, lengths, StreamingCache() if self.streams else None)
        valid = valid_mask(lengths, states.shape[1])
        return self._blocks(states, Horizon(valid, states.dtype, self.head_size, self.reach, chunk)), lengths

    def step(self, features: Tensor, lengths: Tensor, past: StreamingCache) -> Tensor:
        states, lengths = self._stem(features, lengths, past)
        valid = valid_mask(lengths, states.shape[1])
        return self._blocks(states, StreamHorizon(valid, states.dtype, self.head_size, self.reach, past))

    def _stem(self, states: Tensor, lengths: Tensor, past: StreamingCache | None) -> tuple[Tensor, Tensor]:
        for layer in self.stem:
            states, lengths = layer(states, lengths, past)
        return self.stem_norm(states), lengths

    def _blocks(self, states: Tensor, horizon: Horizon) -> Tensor:
        for block in self.blocks:
            states = block(states, horizon)
        return self.norm(states)


class _Convolution(nn.Module):
    def __init__(self, width: int, kernel: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.gate = nn.Linear(width, 2 * width, bias=False)
        self.depthwise = nn.Parameter(torch.empty(width, 1, kernel).uniform_(-1, 1) / kernel**0.5)
        self.output = nn.Sequential(nn.LayerNorm(width), nn.SiLU(), nn.Linear(width, width, bias=False))

    def forward(self, states: Tensor, horizon: Horizon) -> Tensor:
        return self.output(horizon.convolve(functional.glu(self.gate(self.norm(states))), self.depthwise))


class _Block(nn.Module):
    def __init__(self, width: int, heads: int, kernel: int, dropout: float, expansion: int, macaron: bool):
        super().__init__()
        self.first = FeedForward(width, expansion) if macaron else None
        self.attention = SelfAttention(width, heads) if heads else None
        self.convolution = _Convolution(width, kernel)
        self.last = FeedForward(width, expansion)
        self.dropout = Dropout(dropout)

    def forward(self, states: Tensor, horizon: Horizon) -> Tensor:
        if self.first is not None:
            states = states.add(self.dropout(self.first(states)), alpha=0.5)
        if self.attention is not None:
            states = states + self.dropout(horizon.attend(self.attention, states))
        states = states + self.dropout(self.convolution(states, horizon))
        return states.add(self.dropout(self.last(states)), alpha=1 if self.first is None else 0.5)
