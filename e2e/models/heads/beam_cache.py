"""A Transformer decoder's keys and values during a search. They are never reordered."""

import torch
from torch import Tensor
from torch.nn.functional import pad, scaled_dot_product_attention

from e2e.models.parts import Selection

_STEPS_AHEAD = 16


class BeamCache:
    """An utterance's beams take the place of positions in a sequence.

    Every beam of every step appends its key and value to the utterance's cache, and `sees` marks each
    beam's ancestors there. Reordering beams then moves only that mask.
    """

    def __init__(self, batch: int, device: torch.device) -> None:
        self.position = 0
        self.sees = torch.zeros(batch, 1, 0, dtype=torch.bool, device=device)  # [batch, beam, cached]
        self._mask = self.sees
        self._blocks: dict[int, Tensor] = {}  # keys and values, [batch, 2, heads, capacity, size]

    def advance(self, beam: int) -> None:
        """Make room for one more token in each beam."""
        itself = torch.eye(beam, dtype=torch.bool, device=self.sees.device).expand(len(self.sees), -1, -1)
        self._mask = self.sees = torch.cat([self.sees, itself], dim=-1)
        self.position += 1

    def prompt(self, length: int) -> None:
        """Make room for the first `length` tokens of the single beam that a search starts with."""
        self.sees = self.sees.new_ones(len(self.sees), 1, length)
        self._mask, self.position = self.sees.expand(-1, length, -1).tril(), length

    def attend(self, block: int, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        """An `Attend`, once it is given the number of the `block`."""
        (batch, heads, new, size), cached = key.shape, self.sees.shape[2]
        held = self._blocks.get(block, key.new_zeros(batch, 2, heads, 0, size))
        if cached > held.shape[3]:
            held = self._blocks[block] = pad(held, (0, 0, 0, _STEPS_AHEAD * new))
        keys, values = held[..., :cached, :].unbind(1)
        keys[:, :, -new:], values[:, :, -new:] = key, value
        return scaled_dot_product_attention(query, keys, values, self._mask[:, None])

    def reorder(self, selection: Selection) -> None:
        self.sees = selection.of_beams(self.sees)
        self._blocks = {block: selection.of_utterances(held) for block, held in self._blocks.items()}
