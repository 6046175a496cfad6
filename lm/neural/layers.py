"""Transformer layers, shared by the Transformer LM and by the encoders and decoders of speech models."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention

from lm.neural.few_rows import Linear
from lm.support.errors import InputError

Attend = Callable[[Tensor, Tensor, Tensor], Tensor]
"""Query, key and value, each [batch, heads, positions, size], to the attended values.

It decides which positions see each other, and may remember keys and values between calls.
"""


def attend(bias: Tensor, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """An `Attend`, once it is given the `bias` [batch, 1, positions, positions] to add to the scores."""
    if _fused_is_slow(query):
        return ((query * query.shape[-1] ** -0.5) @ key.mT).add_(bias).softmax(-1) @ value
    return scaled_dot_product_attention(query, key, value, bias)


def _fused_is_slow(query: Tensor) -> bool:
    """The CPU's fused kernel saves memory, but its backward pass is slower in bfloat16 than in float32."""
    return query.is_cpu and query.dtype == torch.bfloat16 and query.requires_grad


def attend_causally(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    if _fused_is_slow(query):
        return attend(query.new_full((query.shape[2],) * 2, -torch.inf).triu(1), query, key, value)
    return scaled_dot_product_attention(query, key, value, is_causal=True)


def head_size(width: int, heads: int) -> int:
    if heads < 1 or width < 1 or width % (2 * heads):
        raise InputError(f"width ({width}) must be a multiple of twice the number of heads ({heads}).")
    return width // heads


def rotations(positions: Tensor, size: int) -> Tensor:
    """Rotary position codes, complex [..., size / 2], for heads of `size`."""
    rates = 10_000 ** -(torch.arange(0, size, 2, device=positions.device, dtype=torch.float32) / size)
    angles = positions[..., None] * rates
    return torch.polar(torch.ones_like(angles), angles)


def rotate(heads: Tensor, rotation: Tensor) -> Tensor:
    """Turn each pair of channels of [batch, positions, heads, size] by its position's angle."""
    pairs = torch.view_as_complex(heads.float().unflatten(-1, (-1, 2)))
    return torch.view_as_real(pairs * rotation[..., None, :]).flatten(-2).type_as(heads)


class SelfAttention(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.norm = nn.LayerNorm(width)
        self.project = Linear(width, 3 * width, bias=False)
        self.merge = Linear(width, width, bias=False)

    def forward(self, states: Tensor, rotation: Tensor, attend: Attend) -> Tensor:
        projected = self.project(self.norm(states)).unflatten(-1, (3 * self.heads, -1))
        turned, value = projected.split([2 * self.heads, self.heads], dim=2)
        query, key = rotate(turned, rotation).transpose(1, 2).chunk(2, dim=1)
        return self.merge(attend(query, key, value.transpose(1, 2)).transpose(1, 2).flatten(2))


class FeedForward(nn.Sequential):
    def __init__(self, width: int, expansion: int) -> None:
        super().__init__(
            nn.LayerNorm(width),
            Linear(width, expansion * width, bias=False),
            nn.SiLU(),
            Linear(expansion * width, width, bias=False),
        )


class Dropout(nn.Dropout):
    """On the CPU, drawing the mask is most of dropout's cost, so one 64-bit draw serves eight elements."""

    def forward(self, input: Tensor) -> Tensor:
        if not self.training or self.p == 0 or input.device.type != "cpu":
            return super().forward(input)
        words = torch.empty(-(-input.numel() // 8), dtype=torch.int64).random_(-(2**63), None)
        dropped = min(round(self.p * 256), 255)
        kept = words.view(torch.uint8)[: input.numel()].view(input.shape).to(input.dtype).ge_(dropped)
        return input * kept.mul_(256 / (256 - dropped))
