"""The encoder of Listen, Attend and Spell (LAS; Chan et al., 2016)."""

import torch
from torch import Tensor, nn

from e2e.frontend.padding import valid_mask
from e2e.models.parts import Encoder
from lm.neural.layers import Dropout
from lm.support.errors import InputError


class Listener(Encoder):
    """A pyramidal bidirectional LSTM (pBLSTM). Its lowest layers each halve the frame rate."""

    def __init__(
        self, input_size: int, hidden: int = 96, layers: int = 3, subsampling: int = 8, dropout: float = 0.1
    ) -> None:
        """Build the BLSTM layers.

        Args:
            hidden: The LSTM's hidden size in each direction.
            layers: The number of BLSTM layers.
            subsampling: The subsampling factor: a power of two, at most two to the power of `layers`.
            dropout: The dropout rate on each layer's output.
        """
        super().__init__()
        if subsampling not in [2**halvings for halvings in range(layers + 1)]:
            raise InputError(f"A listener of {layers} layers subsamples by a power of two up to {2**layers}.")
        self.output_size = 2 * hidden
        self.subsampling = subsampling
        self.layers = nn.ModuleList(
            _BlstmLayer(
                2 * hidden if layer else input_size, hidden, stride=2 if 2**layer < subsampling else 1
            )
            for layer in range(layers)
        )
        self.dropout = Dropout(dropout)

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        states = features
        for layer in self.layers:
            states, lengths = layer(states, lengths)
            states = self.dropout(states)
        return states, lengths


class _BlstmLayer(nn.Module):
    """A bidirectional LSTM layer that stacks `stride` input frames into one.

    It runs two one-way LSTMs on the padded batch, since packed sequences miss the CPU's fused LSTM kernel.
    """

    def __init__(self, input_size: int, hidden: int, stride: int) -> None:
        super().__init__()
        self.stride = stride
        self.onward = nn.LSTM(stride * input_size, hidden, batch_first=True)
        self.backward = nn.LSTM(stride * input_size, hidden, batch_first=True)
        self.norm = nn.LayerNorm(2 * hidden)

    def forward(self, states: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        batch, frames, size = states.shape
        states = states * valid_mask(lengths, frames)[..., None]
        states = nn.functional.pad(states, (0, 0, 0, -frames % self.stride))
        states = states.view(batch, -1, self.stride * size)
        lengths = (lengths - 1) // self.stride + 1
        backward = _reverse_valid_frames(self.backward(_reverse_valid_frames(states, lengths))[0], lengths)
        return self.norm(torch.cat([self.onward(states)[0], backward], dim=-1)), lengths


def _reverse_valid_frames(states: Tensor, lengths: Tensor) -> Tensor:
    """Reverse each row's valid frames in time, and keep its padding at the end."""
    batch, frames, size = states.shape
    order = (lengths[:, None] - 1 - torch.arange(frames, device=states.device)) % frames
    order = order + frames * torch.arange(batch, device=states.device)[:, None]
    return states.reshape(-1, size).index_select(0, order.flatten()).view(batch, frames, size)
