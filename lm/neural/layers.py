"""Transformer layers, shared by the Transformer LM and by the encoders and decoders of speech models."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention

from lm.neural.small_batch_linear import Linear
from lm.support.errors import InputError

Attend = Callable[[Tensor, Tensor, Tensor], Tensor]
"""An attention function: from query, key and value, each [batch, heads, positions, size], to the output.

It applies its own attention mask, and may keep a KV cache between calls.
"""


_ROPE_BASE = 10_000


def attend(bias: Tensor, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """Compute scaled dot-product attention, adding `bias` [batch, 1, positions, positions] to the scores.

    With `bias` bound by `functools.partial`, this is an `Attend`.
    """
    if _fused_is_slow(query):
        return ((query * query.shape[-1] ** -0.5) @ key.mT).add_(bias).softmax(-1) @ value
    return scaled_dot_product_attention(query, key, value, bias)


def _fused_is_slow(query: Tensor) -> bool:
    """Whether to avoid the fused attention kernel, whose backward pass is slow in bfloat16 on the CPU."""
    return query.is_cpu and query.dtype == torch.bfloat16 and query.requires_grad


def attend_causally(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """Compute scaled dot-product attention with a causal mask. This is an `Attend`."""
    if _fused_is_slow(query):
        return attend(query.new_full((query.shape[2],) * 2, -torch.inf).triu(1), query, key, value)
    return scaled_dot_product_attention(query, key, value, is_causal=True)


def head_size(width: int, heads: int) -> int:
    """Return the size of one attention head. Rotary position embeddings need it to be even."""
    if heads < 1 or width < 1 or width % (2 * heads):
        raise InputError(f"width ({width}) must be a multiple of twice the number of heads ({heads}).")
    return width // heads


def rotations(positions: Tensor, size: int) -> Tensor:
    """Return rotary position embeddings (RoPE; Su et al., 2021) as complex numbers [..., size / 2]."""
    frequencies = _ROPE_BASE ** -(
        torch.arange(0, size, 2, device=positions.device, dtype=torch.float32) / size
    )
    angles = positions[..., None] * frequencies
    return torch.polar(torch.ones_like(angles), angles)


def rotate(heads: Tensor, rotation: Tensor) -> Tensor:
    """Apply RoPE to [batch, positions, heads, size]: rotate each pair of channels by its position's angle."""
    pairs = torch.view_as_complex(heads.float().unflatten(-1, (-1, 2)))
    return torch.view_as_real(pairs * rotation[..., None, :]).flatten(-2).type_as(heads)


class SelfAttention(nn.Module):
    """Pre-norm multi-head self-attention with RoPE. The caller adds the residual connection."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.norm = nn.LayerNorm(width)
        self.project = Linear(width, 3 * width, bias=False)
        self.merge = Linear(width, width, bias=False)

    def forward(self, states: Tensor, rotation: Tensor, attend: Attend) -> Tensor:
        projected = self.project(self.norm(states)).unflatten(-1, (3 * self.heads, -1))
        query_and_key, value = projected.split([2 * self.heads, self.heads], dim=2)
        query, key = rotate(query_and_key, rotation).transpose(1, 2).chunk(2, dim=1)
        return self.merge(attend(query, key, value.transpose(1, 2)).transpose(1, 2).flatten(2))


class FeedForward(nn.Sequential):
    """A pre-norm position-wise feed-forward block with SiLU. The caller adds the residual connection."""

    def __init__(self, width: int, expansion: int) -> None:
        super().__init__(
            nn.LayerNorm(width),
            Linear(width, expansion * width, bias=False),
            nn.SiLU(),
            Linear(expansion * width, width, bias=False),
        )


class Dropout(nn.Dropout):
    """Dropout that is faster on the CPU, where drawing the random mask is most of the cost.

    One 64-bit draw gives a random byte for each of eight elements, so `p` is rounded to a multiple of
    1/256.
    """

    def forward(self, input: Tensor) -> Tensor:
        if not self.training or self.p == 0 or input.device.type != "cpu":
            return super().forward(input)
        random_bits = torch.empty(-(-input.numel() // 8), dtype=torch.int64).random_(-(2**63), None)
        drop_threshold = min(round(self.p * 256), 255)
        keep_mask = (
            random_bits.view(torch.uint8)[: input.numel()]
            .view(input.shape)
            .to(input.dtype)
            .ge_(drop_threshold)
        )
        return input * keep_mask.mul_(256 / (256 - drop_threshold))
