"""Whisper's attention layer, for self-attention and for cross-attention to the audio."""

from collections.abc import Callable
from functools import partial

from torch import Tensor, nn

from lm.neural.layers import Attend

CrossAttend = Callable[["WhisperAttention", Tensor], tuple[Tensor, Tensor]]
"""A layer's cross-attention. From scaled queries [batch, tokens, heads, size], it returns the attended values
in that shape, without the layer's bias, and the weights [batch, heads, tokens, frames]."""
ReadMemory = Callable[[Tensor], tuple[Tensor, Tensor]]
"""The same for queries [batch, tokens, heads, width], with the encoder's output as both keys and values."""


class WhisperAttention(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.q_proj, self.k_proj = nn.Linear(width, width), nn.Linear(width, width, bias=False)
        self.v_proj, self.out_proj = nn.Linear(width, width), nn.Linear(width, width)

    def forward(self, states: Tensor, attend: Attend) -> Tensor:
        projected = (layer(states) for layer in (self.q_proj, self.k_proj, self.v_proj))
        query, key, value = (each.unflatten(-1, (self.heads, -1)).transpose(1, 2) for each in projected)
        return self.out_proj(attend(query, key, value).transpose(1, 2).flatten(2))

    def cross_attend(self, states: Tensor, attend: CrossAttend) -> tuple[Tensor, Tensor]:
        """Return the cross-attention to the audio, and its weights [batch, heads, tokens, frames]."""
        scale = (self.q_proj.out_features // self.heads) ** -0.5
        attended, weights = attend(self, self.q_proj(states).unflatten(-1, (self.heads, -1)) * scale)
        return self.out_proj(attended.flatten(2) + self.v_proj.bias), weights

    def key_value_weights(self) -> tuple[Tensor, Tensor]:
        return _adapted_weight(self.k_proj), _adapted_weight(self.v_proj)

    def attend_with_absorbed_projections(self, query: Tensor, read: ReadMemory) -> tuple[Tensor, Tensor]:
        """Attend to the audio without making its keys and values, since tokens are few and frames are many::

            q (memory K')' = (q K) memory'        weights (memory V' + b) = (weights memory) V' + b

        Every head of every block and every beam then reads the one `memory` [batch, frames, width].
        """
        keys, values = (each.unflatten(0, (self.heads, -1)) for each in self.key_value_weights())
        attended, weights = read(_by_head(query, keys))
        return _by_head(attended, values.mT), weights


def attend_to_batch(
    memory: Tensor, bias: Tensor, attention: WhisperAttention, query: Tensor
) -> tuple[Tensor, Tensor]:
    """The `CrossAttend` of a padded `memory` [batch, frames, width], with its `bias` [batch, 1, frames]."""
    return attention.attend_with_absorbed_projections(query, partial(_read_batch, memory, bias))


def _adapted_weight(layer: nn.Linear) -> Tensor:
    """Return a layer's weight, plus the update of its LoRA adapter if it has one."""
    lora_update = getattr(layer, "get_delta_weight", None)
    return layer.weight + lora_update("default") if lora_update else layer.weight


def _read_batch(memory: Tensor, bias: Tensor, queries: Tensor) -> tuple[Tensor, Tensor]:
    rows = queries.shape[2], queries.shape[1]
    weights = (queries.transpose(1, 2).flatten(1, 2) @ memory.mT + bias).softmax(-1)
    return (weights @ memory).unflatten(1, rows).transpose(1, 2), weights.unflatten(1, rows)


def _by_head(states: Tensor, matrices: Tensor) -> Tensor:
    """Multiply [batch, tokens, heads, a] by [heads, a, b]. For an einsum, ONNX Runtime would copy them."""
    return (states.flatten(0, 1).transpose(0, 1) @ matrices).transpose(0, 1).unflatten(0, states.shape[:2])
