"""Moonshine's encoder and decoder (Jeffries et al., 2024), with the layer names that transformers gives."""

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, linear, scaled_dot_product_attention, silu

from e2e.frontend.padding import pad
from e2e.models.heads.kv_cache import BlockAttend, CachedDecoder
from e2e.models.objective import LossInputs
from e2e.models.parts import Encoder
from lm.neural.layers import Attend

Rotation = tuple[Tensor, Tensor]
"""The cosines and sines [positions, pairs] of a rotary position embedding (RoPE; Su et al., 2021)."""


def _rotation(positions: Tensor, size: int, base: float) -> Rotation:
    angles = positions[:, None] * base ** (torch.arange(0, size, 2, device=positions.device) / -size)
    return angles.cos(), angles.sin()


def _rotated(states: Tensor, rotation: Rotation) -> Tensor:
    """Rotate the first pairs of neighbouring channels of [batch, heads, positions, size]."""
    cos, sin = rotation
    size = 2 * int(cos.shape[1])
    even, odd = states[..., 0:size:2], states[..., 1:size:2]
    turned = torch.stack([even * cos - odd * sin, odd * cos + even * sin], dim=-1).flatten(-2)
    return torch.cat([turned.to(states.dtype), states[..., size:]], dim=-1)


class _Attention(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.scale = (width // heads) ** -0.5
        self.q_proj, self.k_proj, self.v_proj, self.o_proj = (
            nn.Linear(width, width, False) for _ in range(4)
        )

    def forward(self, states: Tensor, rotation: Rotation, attend: Attend) -> Tensor:
        key, value = self.keys_and_values(states)
        query = _rotated(self._by_head(self.q_proj(states)), rotation)
        return self.o_proj(attend(query, _rotated(key, rotation), value).transpose(1, 2).flatten(2))

    def keys_and_values(self, states: Tensor) -> tuple[Tensor, Tensor]:
        return self._by_head(self.k_proj(states)), self._by_head(self.v_proj(states))

    def cross_attend(self, states: Tensor, bias: Tensor, key: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        """Return the cross-attention to the audio, and its weights [batch, heads, tokens, frames]."""
        weights = (self._by_head(self.q_proj(states)) @ key.mT * self.scale + bias).softmax(-1)
        return self.o_proj((weights @ value).transpose(1, 2).flatten(2)), weights

    def _by_head(self, states: Tensor) -> Tensor:
        return states.unflatten(-1, (self.heads, -1)).transpose(1, 2)


class _FeedForward(nn.Module):
    """With `is_gated` it is a SwiGLU, as in the decoder."""

    def __init__(self, width: int, hidden: int, is_gated: bool) -> None:
        super().__init__()
        self.is_gated = is_gated
        self.fc1 = nn.Linear(width, 2 * hidden if is_gated else hidden)
        self.fc2 = nn.Linear(hidden, width)

    def forward(self, states: Tensor) -> Tensor:
        if not self.is_gated:
            return self.fc2(gelu(self.fc1(states)))
        values, gates = self.fc1(states).chunk(2, dim=-1)
        return self.fc2(silu(gates) * values)


class _MoonshineBlock(nn.Module):
    def __init__(self, width: int, heads: int, hidden: int, is_decoder: bool) -> None:
        super().__init__()
        self.input_layernorm = nn.LayerNorm(width, bias=False)
        self.self_attn = _Attention(width, heads)
        self.post_attention_layernorm = nn.LayerNorm(width, bias=False)
        if is_decoder:
            self.encoder_attn = _Attention(width, heads)
            self.final_layernorm = nn.LayerNorm(width, bias=False)
        self.mlp = _FeedForward(width, hidden, is_gated=is_decoder)

    def forward(
        self, states: Tensor, rotation: Rotation, attend: Attend, *audio: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        states = states + self.self_attn(self.input_layernorm(states), rotation, attend)
        if not audio:
            return states + self.mlp(self.post_attention_layernorm(states)), None
        attended, weights = self.encoder_attn.cross_attend(self.post_attention_layernorm(states), *audio)
        states = states + attended
        return states + self.mlp(self.final_layernorm(states)), weights


class MoonshineEncoder(Encoder):
    """Three convolutions over the samples, and a Transformer. `rotary_size` channels of each head rotate."""

    subsampling = 384

    def __init__(
        self, width: int, blocks: int, heads: int, hidden: int, rotary_size: int, rotary_base: float
    ) -> None:
        super().__init__()
        self.width = self.output_size = width
        self.rotary = rotary_size, rotary_base
        self.conv1 = nn.Conv1d(1, width, 127, stride=64, bias=False)
        self.groupnorm = nn.GroupNorm(1, width)
        self.conv2 = nn.Conv1d(width, 2 * width, 7, stride=3)
        self.conv3 = nn.Conv1d(2 * width, width, 3, stride=2)
        self.layers = nn.ModuleList(
            _MoonshineBlock(width, heads, hidden, is_decoder=False) for _ in range(blocks)
        )
        self.layer_norm = nn.LayerNorm(width, bias=False)

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Encode a clip at a time, since the group norm would take in a batch's padding."""
        return pad([self._clip(row[:length]) for row, length in zip(features, lengths.tolist(), strict=True)])

    def _clip(self, samples: Tensor) -> Tensor:
        states = self.groupnorm(self.conv1(samples.T[None]).tanh())
        states = gelu(self.conv3(gelu(self.conv2(states)))).transpose(1, 2)
        rotation = _rotation(torch.arange(states.shape[1], device=states.device), *self.rotary)
        for block in self.layers:
            states, _ = block(states, rotation, scaled_dot_product_attention)
        return self.layer_norm(states)[0]


class MoonshineDecoder(CachedDecoder):
    """Moonshine's decoder, whose output layer is its token embedding. A sentence begins with `start`."""

    head_kind = "written form"

    def __init__(
        self,
        memory_size: int,
        vocabulary: int,
        blocks: int,
        heads: int,
        hidden: int,
        rotary_size: int,
        rotary_base: float,
        start: int,
    ) -> None:
        super().__init__()
        self.rotary = rotary_size, rotary_base
        self.start = start
        self.embed_tokens = nn.Embedding(vocabulary, memory_size)
        self.layers = nn.ModuleList(
            _MoonshineBlock(memory_size, heads, hidden, is_decoder=True) for _ in range(blocks)
        )
        self.norm = nn.LayerNorm(memory_size, bias=False)

    def forward(self, memory: Tensor, valid: Tensor, previous: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_tokens(memory, valid, previous)

    def start_token_for(self, inputs: LossInputs) -> int:
        return self.start

    def search_metadata(self) -> dict[str, Any]:
        return {"start": self.start}

    def sources(self, memory: Tensor, valid: Tensor) -> list[Tensor]:
        bias = torch.where(valid, 0, -torch.inf).to(memory.dtype)[:, None, None]
        attentions = (cast(_Attention, block.encoder_attn) for block in self.layers)
        return [
            bias,
            *(each.contiguous() for attention in attentions for each in attention.keys_and_values(memory)),
        ]

    def run_blocks(
        self, tokens: Tensor, positions: Tensor, sources: Sequence[Tensor], attend: BlockAttend
    ) -> tuple[Tensor, list[Tensor]]:
        states = self.embed_tokens(tokens)
        rotation = _rotation(positions, *self.rotary)
        weights = []
        for number, block in enumerate(self.layers):
            audio = sources[0], *sources[1 + 2 * number : 3 + 2 * number]
            states, cross_attention = block(states, rotation, partial(attend, number), *audio)
            weights.append(cross_attention)
        return self.norm(states), weights

    def alignment(self, weights: Sequence[Tensor]) -> Tensor:
        """Average the upper half of the blocks, since no alignment heads are published."""
        return torch.cat(list(weights[len(weights) // 2 :]), dim=1).mean(1)

    def logits(self, states: Tensor) -> Tensor:
        return linear(states.contiguous(), self.embed_tokens.weight)
