"""The FastConformer encoder (Rekesh et al., 2023). The layers have the names that transformers gives them.

A batch's clips go through the linear layers end to end, so that no time is spent on padding.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from e2e.frontend.padding import pad
from e2e.models.parts import Encoder

_DROPOUT = 0.1


class _Subsampling(nn.Module):
    """Depthwise separable convolutions, each of which halves the frame rate."""

    def __init__(self, mels: int, channels: int, width: int, halvings: int) -> None:
        super().__init__()
        layers: list[nn.Module] = [nn.Conv2d(1, channels, 3, 2, 1), nn.ReLU(inplace=True)]
        for _ in range(halvings - 1):
            depthwise = nn.Conv2d(channels, channels, 3, 2, 1, groups=channels)
            layers += [depthwise, nn.Conv2d(channels, channels, 1), nn.ReLU(inplace=True)]
        self.layers = nn.Sequential(*layers)
        self.linear = nn.Linear(channels * (mels >> halvings), width)

    def forward(self, features: Tensor) -> Tensor:
        """Map one clip's [frames, mels] to [fewer frames, width]."""
        return self.linear(self.layers(features[None, None])[0].transpose(0, 1).flatten(1))


class _FeedForward(nn.Module):
    def __init__(self, width: int, hidden: int, bias: bool) -> None:
        super().__init__()
        self.linear1 = nn.Linear(width, hidden, bias)
        self.linear2 = nn.Linear(hidden, width, bias)

    def forward(self, states: Tensor) -> Tensor:
        return self.linear2(
            functional.dropout(functional.silu(self.linear1(states)), _DROPOUT, self.training)
        )


class _RelativeAttention(nn.Module):
    """Self-attention with the relative positions of Transformer-XL (Dai et al., 2019)."""

    def __init__(self, width: int, heads: int, bias: bool) -> None:
        super().__init__()
        self.heads = heads
        self.scale = (width // heads) ** -0.5
        self.q_proj, self.k_proj, self.v_proj, self.o_proj = (nn.Linear(width, width, bias) for _ in range(4))
        self.relative_k_proj = nn.Linear(width, width, bias=False)
        self.bias_u = nn.Parameter(torch.zeros(heads, width // heads))
        self.bias_v = nn.Parameter(torch.zeros(heads, width // heads))

    def forward(self, states: Tensor, frames: Sequence[int], distances: Tensor) -> Tensor:
        """`distances` embeds each distance in the longest clip, from the greatest to the most negative."""
        relative_keys = self._by_head(self.relative_k_proj(distances))
        zero = distances.shape[0] // 2
        projected = (
            self._by_head(layer(states)).split(frames, 1) for layer in (self.q_proj, self.k_proj, self.v_proj)
        )
        attended = []
        for query, key, value in zip(*projected, strict=True):
            count = query.shape[1]
            by_distance = (query + self.bias_v[:, None]) @ relative_keys[
                :, zero - count + 1 : zero + count
            ].mT
            # Row i needs the columns from count - 1 - i on. Reading the rows one shorter shifts each by one.
            flat = functional.pad(by_distance.flatten(1), (0, 1))[
                :, count - 1 : count - 1 + count * (2 * count - 2)
            ]
            by_position = flat.reshape(self.heads, count, -1)[:, :, :count]
            scores = ((query + self.bias_u[:, None]) @ key.mT + by_position) * self.scale
            attended.append((scores.softmax(-1) @ value).transpose(0, 1).flatten(1))
        return self.o_proj(torch.cat(attended))

    def _by_head(self, states: Tensor) -> Tensor:
        return states.unflatten(1, (self.heads, -1)).transpose(0, 1)


class _Convolution(nn.Module):
    """The Conformer's convolution module. Its pointwise convolutions are stored as linear layers."""

    def __init__(self, width: int, kernel: int, bias: bool) -> None:
        super().__init__()
        self.pointwise_conv1 = nn.Linear(width, 2 * width, bias)
        self.depthwise_conv = nn.Conv1d(width, width, kernel, padding=kernel // 2, groups=width, bias=bias)
        self.norm = nn.BatchNorm1d(width)
        self.pointwise_conv2 = nn.Linear(width, width, bias)

    def forward(self, states: Tensor, frames: Sequence[int]) -> Tensor:
        gated = functional.glu(self.pointwise_conv1(states))
        convolved = torch.cat([self.depthwise_conv(clip.T[None])[0].T for clip in gated.split(frames)])
        norm = self.norm  # keeps its statistics in fine-tuning, whose batches are too small to estimate them
        normalized = functional.batch_norm(
            convolved, norm.running_mean, norm.running_var, norm.weight, norm.bias
        )
        return self.pointwise_conv2(functional.silu(normalized))


class _FastConformerBlock(nn.Module):
    def __init__(
        self, width: int, heads: int, hidden: int, kernel: int, linear_bias: bool, conv_bias: bool
    ) -> None:
        super().__init__()
        self.norm_feed_forward1 = nn.LayerNorm(width)
        self.feed_forward1 = _FeedForward(width, hidden, linear_bias)
        self.norm_self_att = nn.LayerNorm(width)
        self.self_attn = _RelativeAttention(width, heads, linear_bias)
        self.norm_conv = nn.LayerNorm(width)
        self.conv = _Convolution(width, kernel, conv_bias)
        self.norm_feed_forward2 = nn.LayerNorm(width)
        self.feed_forward2 = _FeedForward(width, hidden, linear_bias)
        self.norm_out = nn.LayerNorm(width)

    def forward(self, states: Tensor, frames: Sequence[int], distances: Tensor) -> Tensor:
        states = states + 0.5 * self.feed_forward1(self.norm_feed_forward1(states))
        states = states + self.self_attn(self.norm_self_att(states), frames, distances)
        states = states + self.conv(self.norm_conv(states), frames)
        return self.norm_out(states + 0.5 * self.feed_forward2(self.norm_feed_forward2(states)))


class FastConformer(Encoder):
    """Parakeet's encoder, which gives a frame every 80 ms."""

    def __init__(
        self,
        input_size: int,
        width: int,
        blocks: int,
        heads: int,
        hidden: int,
        kernel: int,
        subsampling: int,
        channels: int,
        scales_input: bool,
        linear_bias: bool,
        conv_bias: bool,
    ) -> None:
        super().__init__()
        self.width = self.output_size = width
        self.subsampling = subsampling
        self.input_scale = math.sqrt(width) if scales_input else 1.0
        self.stem = _Subsampling(input_size, channels, width, int(math.log2(subsampling)))
        self.layers = nn.ModuleList(
            _FastConformerBlock(width, heads, hidden, kernel, linear_bias, conv_bias) for _ in range(blocks)
        )

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        stems = [self.stem(row[:length]) for row, length in zip(features, lengths.tolist(), strict=True)]
        frames = [stem.shape[0] for stem in stems]
        states = torch.cat(stems).float() * self.input_scale
        distances = self._embedded_distances(max(frames), states.device)
        for block in self.layers:
            states = block(states, frames, distances)
        return pad(states.split(frames))

    def _embedded_distances(self, frames: int, device: torch.device) -> Tensor:
        """Return sinusoids [2 * frames - 1, width] of the distances from frames - 1 down to 1 - frames."""
        frequencies = 10_000 ** (torch.arange(0, self.width, 2, device=device) / -self.width)
        angles = (frames - 1 - torch.arange(2 * frames - 1, device=device))[:, None] * frequencies
        return torch.stack([angles.sin(), angles.cos()], dim=-1).flatten(1)
