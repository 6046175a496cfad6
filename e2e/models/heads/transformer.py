"""A Transformer decoder."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from e2e.frontend.padding import bucket_padding
from e2e.models.heads.kv_cache import BlockAttend, CachedDecoder
from lm.neural.layers import Attend, Dropout, FeedForward, SelfAttention, head_size, rotations
from lm.neural.small_batch_linear import Linear

_LENGTH_MULTIPLE = 16  # training pads the tokens to it, so that the CPU meets few shapes


class TransformerDecoder(CachedDecoder):
    """A Transformer decoder (Vaswani et al., 2017) with rotary position embeddings."""

    def __init__(
        self,
        memory_size: int,
        vocabulary: int,
        width: int = 96,
        blocks: int = 2,
        heads: int = 2,
        dropout: float = 0.1,
        expansion: int = 4,
    ) -> None:
        """Blocks of causal self-attention with rotary positions, cross-attention, and a feed-forward layer.

        Args:
            width: Channels in each block.
            blocks: Number of blocks.
            heads: Attention heads.
            dropout: Applied to each layer's output.
            expansion: The feed-forward layer's size, in widths.
        """
        super().__init__()
        self.head_size = head_size(width, heads)
        self.embedding = nn.Embedding(vocabulary, width)
        self.blocks = nn.ModuleList(
            _DecoderBlock(memory_size, width, heads, dropout, expansion) for _ in range(blocks)
        )
        self.norm = nn.LayerNorm(width)
        self.output = Linear(width, vocabulary)

    def forward(self, memory: Tensor, valid: Tensor, previous: Tensor) -> tuple[Tensor, Tensor]:
        length = previous.shape[1]
        if self.training and length > _LENGTH_MULTIPLE:  # short sentences have few shapes as they are
            previous = nn.functional.pad(previous, (0, bucket_padding(previous, _LENGTH_MULTIPLE)))
        logits, weights = self.forward_tokens(memory, valid, previous)
        return logits[:, :length], weights[:, :length]

    def sources(self, memory: Tensor, valid: Tensor) -> list[Tensor]:
        """Return the padding's attention bias, and each block's cross-attention keys and values.

        Those are [batch, heads, frames, size]. Positions are added to the frames, which may lack them.
        """
        positions = rotations(torch.arange(memory.shape[1], device=memory.device), memory.shape[2])
        memory = memory + torch.view_as_real(positions).flatten(1)[:, : memory.shape[2]].to(memory.dtype)
        bias = torch.where(valid, 0, -torch.inf).to(memory.dtype)[:, None, None]
        projected = (block.source(memory).unflatten(-1, (2, -1, self.head_size)) for block in self.blocks)  # type: ignore[operator]
        return [bias, *(each.transpose(1, 2).contiguous() for both in projected for each in both.unbind(2))]

    def run_blocks(
        self, tokens: Tensor, positions: Tensor, sources: Sequence[Tensor], attend: BlockAttend
    ) -> tuple[Tensor, list[Tensor]]:
        states = self.embedding(tokens)
        rotation = rotations(positions, self.head_size)
        weights = []
        for number, block in enumerate(self.blocks):
            keys, values = sources[2 * number + 1 : 2 * number + 3]
            states, cross_attention = block(
                states, rotation, partial(attend, number), keys, values, sources[0]
            )
            weights.append(cross_attention)
        return self.norm(states), weights

    read = run_blocks  # its released name

    def logits(self, states: Tensor) -> Tensor:
        return self.output(states)

    def alignment(self, weights: Sequence[Tensor]) -> Tensor:
        return weights[-1].mean(1)


class _DecoderBlock(nn.Module):
    def __init__(self, memory_size: int, width: int, heads: int, dropout: float, expansion: int) -> None:
        super().__init__()
        self.heads = heads
        self.attention = SelfAttention(width, heads)
        self.query = nn.Sequential(nn.LayerNorm(width), Linear(width, width, bias=False))
        self.source = Linear(memory_size, 2 * width, bias=False)
        self.merge = Linear(width, width, bias=False)
        self.feed_forward = FeedForward(width, expansion)
        self.dropout = Dropout(dropout)

    def forward(
        self, states: Tensor, rotation: Tensor, attend: Attend, keys: Tensor, values: Tensor, bias: Tensor
    ) -> tuple[Tensor, Tensor]:
        states = states + self.dropout(self.attention(states, rotation, attend))
        query = self.query(states).unflatten(-1, (self.heads, -1)).transpose(1, 2)
        weights = ((query * query.shape[-1] ** -0.5) @ keys.mT + bias).softmax(-1)
        states = states + self.dropout(self.merge((weights @ values).transpose(1, 2).flatten(2)))
        return states + self.dropout(self.feed_forward(states)), weights
