"""The Conformer encoder (Gulati et al., 2020), with dynamic chunk training for streaming."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from e2e.frontend.padding import bucket_padding, valid_mask
from e2e.frontend.streaming import StreamingCache
from e2e.models.encoders.chunk_mask import ChunkMask, StreamingChunkMask
from e2e.models.encoders.subsampling import Conv1dSubsampling, PatchSubsampling
from e2e.models.parts import Encoder
from lm.neural.layers import Dropout, FeedForward, SelfAttention, head_size
from lm.support.errors import InputError

# The stride of each subsampling layer, by the total subsampling factor.
_STRIDES = {1: [1], 2: [2], 3: [3], 4: [2, 2], 6: [2, 3], 8: [2, 2, 2]}
_PADDING_MULTIPLE_FRAMES = 8
_STREAMING_CONTEXT_FRAMES = 64
# Dynamic chunk training: a batch has either full context, or a chunk size that is drawn from this list.
_FULL_CONTEXT_SHARE = 0.3
_TRAINING_CHUNK_FRAMES = (3, 4, 6, 8, 8, 12, 12, 16, 16, 24)


class Conformer(Encoder):
    """A Conformer with rotary position embeddings.

    It has layer norms in place of batch norms, so that a clip's output does not depend on its batch.
    """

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
        """Build the subsampling layers and the Conformer blocks.

        Args:
            width: The model dimension.
            blocks: The number of Conformer blocks.
            heads: The number of attention heads.
            kernel: The kernel size of the depthwise convolution, in frames; odd.
            subsampling: The subsampling factor: 1, 2, 3, 4, 6 or 8.
            dropout: The dropout rate on each layer's output.
            expansion: The feed-forward dimension, as a multiple of the width.
            macaron: Start each block with a second feed-forward layer, as in the paper.
            attend_every: Only every n-th block has self-attention, counting back from the last.
            patch_filters: The filters of a 2-D convolutional subsampling layer; 0 uses 1-D convolutions.
            reach: The attention context, in frames on either side; 0 is unlimited, or 64 when streaming.
            streaming: Use dynamic chunk training, so that one model can stream at any latency.
        """
        super().__init__()
        if subsampling not in _STRIDES or kernel % 2 == 0:
            raise InputError("A Conformer's subsampling is 1, 2, 3, 4, 6 or 8, and its kernel is odd.")
        if attend_every < 1 or patch_filters < 0 or reach < 0:
            raise InputError("A Conformer's attend_every is at least 1; patch_filters and reach at least 0.")
        self.streams = streaming
        self.reach = _STREAMING_CONTEXT_FRAMES if streaming and not reach else reach
        self.output_size = width
        self.subsampling = subsampling
        self.head_size = head_size(width, heads)
        self.stem = nn.ModuleList()  # the subsampling layers
        if patch_filters:
            self.stem.append(PatchSubsampling(input_size, width, subsampling, patch_filters))
        else:
            for layer, stride in enumerate(_STRIDES[subsampling]):
                self.stem.append(Conv1dSubsampling(width if layer else input_size, width, stride))
        self.stem_norm = nn.LayerNorm(width)
        self.blocks = nn.ModuleList(
            _ConformerBlock(
                width, 0 if blocks_after % attend_every else heads, kernel, dropout, expansion, macaron
            )
            for blocks_after in reversed(range(blocks))
        )
        self.norm = nn.LayerNorm(width)

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        chunk = 0
        if self.training:
            padding = bucket_padding(features, _PADDING_MULTIPLE_FRAMES * self.subsampling)
            features = functional.pad(features, (0, 0, 0, padding))
            if self.streams and torch.rand(()) > _FULL_CONTEXT_SHARE:
                chunk = _TRAINING_CHUNK_FRAMES[torch.randint(len(_TRAINING_CHUNK_FRAMES), ())]
        return self.in_chunks(features, lengths, chunk)

    def in_chunks(self, features: Tensor, lengths: Tensor, chunk: int) -> tuple[Tensor, Tensor]:
        states, lengths = self._subsample(features, lengths, StreamingCache() if self.streams else None)
        valid = valid_mask(lengths, states.shape[1])
        mask = ChunkMask(valid, states.dtype, self.head_size, self.reach, chunk)
        return self._run_blocks(states, mask), lengths

    def step(self, features: Tensor, lengths: Tensor, past: StreamingCache) -> Tensor:
        states, lengths = self._subsample(features, lengths, past)
        valid = valid_mask(lengths, states.shape[1])
        mask = StreamingChunkMask(valid, states.dtype, self.head_size, self.reach, past)
        return self._run_blocks(states, mask)

    def _subsample(
        self, states: Tensor, lengths: Tensor, past: StreamingCache | None
    ) -> tuple[Tensor, Tensor]:
        for layer in self.stem:
            states, lengths = layer(states, lengths, past)
        return self.stem_norm(states), lengths

    def _run_blocks(self, states: Tensor, mask: ChunkMask) -> Tensor:
        for block in self.blocks:
            states = block(states, mask)
        return self.norm(states)


class _ConvolutionModule(nn.Module):
    """The convolution module: pointwise projection with a GLU, depthwise convolution, and projection."""

    def __init__(self, width: int, kernel: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.gate = nn.Linear(width, 2 * width, bias=False)
        self.depthwise = nn.Parameter(torch.empty(width, 1, kernel).uniform_(-1, 1) / kernel**0.5)
        self.output = nn.Sequential(nn.LayerNorm(width), nn.SiLU(), nn.Linear(width, width, bias=False))

    def forward(self, states: Tensor, mask: ChunkMask) -> Tensor:
        return self.output(mask.convolve(functional.glu(self.gate(self.norm(states))), self.depthwise))


class _ConformerBlock(nn.Module):
    """A Conformer block: optional macaron feed-forward, self-attention, convolution and feed-forward.

    With `heads` of 0 it has no self-attention.
    """

    def __init__(self, width: int, heads: int, kernel: int, dropout: float, expansion: int, macaron: bool):
        super().__init__()
        self.first = FeedForward(width, expansion) if macaron else None
        self.attention = SelfAttention(width, heads) if heads else None
        self.convolution = _ConvolutionModule(width, kernel)
        self.last = FeedForward(width, expansion)
        self.dropout = Dropout(dropout)

    def forward(self, states: Tensor, mask: ChunkMask) -> Tensor:
        if self.first is not None:
            states = states.add(self.dropout(self.first(states)), alpha=0.5)
        if self.attention is not None:
            states = states + self.dropout(mask.attend(self.attention, states))
        states = states + self.dropout(self.convolution(states, mask))
        return states.add(self.dropout(self.last(states)), alpha=1 if self.first is None else 0.5)
