"""The networks of the LSTM and Transformer LMs. Each scores whole sentences, or steps from cached states."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention

from lm.neural.layers import (
    Attend,
    Dropout,
    FeedForward,
    SelfAttention,
    attend_causally,
    head_size,
    rotations,
)
from lm.neural.small_batch_linear import Linear, linear
from lm.support.errors import InputError

_FEED_FORWARD_EXPANSION = 4


@dataclass(frozen=True)
class NetworkConfig:
    """The language model's network.

    Args:
        kind: An LSTM is cheaper to search with; a Transformer learns faster.
        width: The model dimension of each layer.
        layers: Number of layers.
        heads: Attention heads, in a Transformer.
        dropout: Applied to the embeddings and to each layer's output.
    """

    kind: Literal["lstm", "transformer"] = "transformer"
    width: int = 128
    layers: int = 3
    heads: int = 4
    dropout: float = 0.0

    def __post_init__(self) -> None:
        if self.width < 1 or self.layers < 1:
            raise InputError("A language model's width and layers are at least 1.")

    def build(self, vocabulary: int) -> "LmNetwork":
        return {"lstm": LstmNetwork, "transformer": TransformerNetwork}[self.kind](self, vocabulary)


class LmNetwork(nn.Module):
    """The base class of the LM networks, with the embedding and the output layer."""

    reads_ancestors: bool
    """Whether `grow` needs the states of all of a node's ancestors, or only its parent's."""

    def __init__(self, config: NetworkConfig, vocabulary: int) -> None:
        super().__init__()
        self.config = config
        self.vocabulary = vocabulary
        self.state_size = 2 * config.layers * config.width  # hidden and cell state, or key and value
        self.embedding = nn.Embedding(vocabulary, config.width)
        self.dropout = Dropout(config.dropout)
        self.output = nn.Sequential(nn.LayerNorm(config.width), Linear(config.width, vocabulary))

    def forward(self, previous: Tensor) -> Tensor:
        """Return the next-token logits [batch, tokens, vocabulary] for the tokens [batch, tokens]."""
        raise NotImplementedError

    def grow(self, tokens: Tensor, paths: Tensor, states: Tensor) -> Tensor:
        """Step n new prefix-tree nodes: fill their rows of `states` [nodes, state_size], and return logits.

        `paths` [n, 2 or more] lists each new node, its parent, and so on up to the root. It is padded with
        row 0, which is all zeros.
        """
        raise NotImplementedError


class LstmNetwork(LmNetwork):
    """A stack of LSTM layers with residual connections."""

    reads_ancestors = False

    def __init__(self, config: NetworkConfig, vocabulary: int) -> None:
        super().__init__(config, vocabulary)
        self.layers = nn.ModuleList(
            nn.LSTM(config.width, config.width, batch_first=True) for _ in range(config.layers)
        )

    def forward(self, previous: Tensor) -> Tensor:
        outputs = self.dropout(self.embedding(previous))
        for layer in self.layers:
            outputs = outputs + self.dropout(layer(outputs)[0])
        return self.output(outputs)

    def grow(self, tokens: Tensor, paths: Tensor, states: Tensor) -> Tensor:
        outputs = self.embedding(tokens)
        parent_states = states[paths[:, 1]].split(self.config.width, 1)
        new_states: list[Tensor] = []
        for number, layer in enumerate(self.layers):
            new_states += _lstm_step(layer, outputs, *parent_states[2 * number : 2 * number + 2])
            outputs = outputs + new_states[-2]
        states[paths[:, 0]] = torch.cat(new_states, dim=1)
        return self.output(outputs)


class TransformerNetwork(LmNetwork):
    """A pre-norm, decoder-only Transformer with rotary position embeddings."""

    reads_ancestors = True

    def __init__(self, config: NetworkConfig, vocabulary: int) -> None:
        super().__init__(config, vocabulary)
        self.head_size = head_size(config.width, config.heads)
        self.attentions = nn.ModuleList(
            SelfAttention(config.width, config.heads) for _ in range(config.layers)
        )
        self.feed_forwards = nn.ModuleList(
            FeedForward(config.width, _FEED_FORWARD_EXPANSION) for _ in range(config.layers)
        )

    def forward(self, previous: Tensor) -> Tensor:
        positions = torch.arange(previous.shape[1], device=previous.device)
        return self._run(previous, positions, [attend_causally] * self.config.layers)

    def grow(self, tokens: Tensor, paths: Tensor, states: Tensor) -> Tensor:
        kv_caches = states.split(2 * self.config.width, 1)
        attends = [partial(_attend_to_path, kv_cache, paths) for kv_cache in kv_caches]
        return self._run(tokens[:, None], (paths > 0).sum(1, keepdim=True) - 1, attends)[:, 0]

    def _run(self, tokens: Tensor, positions: Tensor, attends: Sequence[Attend]) -> Tensor:
        states = self.dropout(self.embedding(tokens))
        rotation = rotations(positions, self.head_size)
        for attention, feed_forward, attend in zip(self.attentions, self.feed_forwards, attends, strict=True):
            states = states + self.dropout(attention(states, rotation, attend))
            states = states + self.dropout(feed_forward(states))
        return self.output(states)


def _lstm_step(layer: nn.Module, inputs: Tensor, hidden: Tensor, cell: Tensor) -> tuple[Tensor, Tensor]:
    """Return the new hidden and cell states. For one step this is faster than nn.LSTM, which repacks."""
    input_weights, recurrent_weights, *biases = layer.parameters()
    gates = linear(inputs, input_weights, biases[0]) + linear(hidden, recurrent_weights, biases[1])
    input_gate, forget_gate, _, output_gate = gates.sigmoid().chunk(4, 1)
    candidate = gates.chunk(4, 1)[2].tanh()
    cell = forget_gate * cell + input_gate * candidate
    return output_gate * cell.tanh(), cell


def _attend_to_path(kv_cache: Tensor, paths: Tensor, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """Write each new node's key and value to `kv_cache` [nodes, 2 * width], and attend over its prefix."""
    kv_cache[paths[:, 0]] = torch.cat([key, value], dim=1).flatten(1)
    stored = kv_cache[paths].unflatten(-1, (2, query.shape[1], -1)).permute(2, 0, 3, 1, 4)
    return scaled_dot_product_attention(query, stored[0], stored[1], (paths > 0)[:, None, None])
