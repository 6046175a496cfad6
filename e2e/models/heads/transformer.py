"""A Transformer decoder."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from e2e.frontend.padding import shape_padding
from e2e.models.heads.beam_cache import BeamCache
from e2e.models.parts import Decoder, Selection
from lm.neural.layers import (
    Attend,
    Dropout,
    FeedForward,
    SelfAttention,
    attend_causally,
    head_size,
    rotations,
)

_ROUND_TOKENS = 16


class TransformerDecoder(Decoder):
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
        """Blocks of causal self-attention with rotary positions, attention to the audio, and feed-forward.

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
            _Block(memory_size, width, heads, dropout, expansion) for _ in range(blocks)
        )
        self.norm = nn.LayerNorm(width)
        self.output = nn.Linear(width, vocabulary)

    def forward(self, memory: Tensor, valid: Tensor, previous: Tensor) -> tuple[Tensor, Tensor]:
        length = previous.shape[1]
        if self.training and length > _ROUND_TOKENS:  # short sentences have few shapes as they are
            previous = nn.functional.pad(previous, (0, shape_padding(previous, _ROUND_TOKENS)))
        states = self.embedding(previous)
        rotation = rotations(torch.arange(previous.shape[1], device=previous.device), self.head_size)
        for block, source in zip(self.blocks, self.sources(memory, valid), strict=True):
            states, weights = block(states, rotation, attend_causally, source)
        return self.output(self.norm(states))[:, :length], weights.mean(1)[:, :length]

    def stepper(self, memory: Tensor, valid: Tensor) -> "_Stepper":
        return _Stepper(self, memory, valid)

    def sources(self, memory: Tensor, valid: Tensor) -> list["_Source"]:
        """The audio as each block reads it. Frames carry their position, which an encoder need not keep."""
        positions = rotations(torch.arange(memory.shape[1], device=memory.device), memory.shape[2])
        memory = memory + torch.view_as_real(positions).flatten(1)[:, : memory.shape[2]].to(memory.dtype)
        bias = torch.where(valid, 0, -torch.inf).to(memory.dtype)[:, None, None]
        projected = (block.source(memory).unflatten(-1, (2, -1, self.head_size)) for block in self.blocks)  # type: ignore[operator]
        return [_Source(*both.permute(2, 0, 3, 1, 4).contiguous(), bias) for both in projected]  # type: ignore[call-arg]


@dataclass(frozen=True)
class _Source:
    keys: Tensor  # [batch, heads, frames, size]
    values: Tensor
    bias: Tensor  # [batch, 1, 1, frames], minus infinity on padding


class _Block(nn.Module):
    def __init__(self, memory_size: int, width: int, heads: int, dropout: float, expansion: int) -> None:
        super().__init__()
        self.heads = heads
        self.attention = SelfAttention(width, heads)
        self.query = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width, bias=False))
        self.source = nn.Linear(memory_size, 2 * width, bias=False)
        self.merge = nn.Linear(width, width, bias=False)
        self.feed_forward = FeedForward(width, expansion)
        self.dropout = Dropout(dropout)

    def forward(
        self, states: Tensor, rotation: Tensor, attend: Attend, source: _Source
    ) -> tuple[Tensor, Tensor]:
        states = states + self.dropout(self.attention(states, rotation, attend))
        query = self.query(states).unflatten(-1, (self.heads, -1)).transpose(1, 2)
        weights = ((query * query.shape[-1] ** -0.5) @ source.keys.mT + source.bias).softmax(-1)
        states = states + self.dropout(self.merge((weights @ source.values).transpose(1, 2).flatten(2)))
        return states + self.dropout(self.feed_forward(states)), weights


class _Stepper:
    def __init__(self, decoder: TransformerDecoder, memory: Tensor, valid: Tensor) -> None:
        self.decoder = decoder
        self.sources = decoder.sources(memory, valid)
        self.cache = BeamCache(len(memory), memory.device)

    def step(self, tokens: Tensor) -> Tensor:
        decoder = self.decoder
        rotation = rotations(tokens.new_full((1,), self.cache.position), decoder.head_size)
        self.cache.advance(tokens.shape[1])
        states = decoder.embedding(tokens)
        for number, (block, source) in enumerate(zip(decoder.blocks, self.sources, strict=True)):
            states, _ = block(states, rotation, partial(self.cache.attend, number), source)
        return decoder.output(decoder.norm(states))

    def reorder(self, selection: Selection) -> None:
        self.cache.reorder(selection)
        keep = selection.of_utterances
        self.sources = [_Source(keep(old.keys), keep(old.values), keep(old.bias)) for old in self.sources]
