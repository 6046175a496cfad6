"""Transformer decoders in a search. Their keys and values are cached, and never reordered."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad, scaled_dot_product_attention

from e2e.models.parts import Decoder, Selection
from lm.neural.layers import attend_causally

_STEPS_AHEAD = 16

BlockAttend = Callable[[int, Tensor, Tensor, Tensor], Tensor]
"""An `Attend`, once it is given the number of the block."""


class CachedDecoder(Decoder):
    """A decoder whose tokens see each other only through self-attention."""

    @abstractmethod
    def sources(self, memory: Tensor, valid: Tensor) -> list[Tensor]:
        """All that `read` needs of the audio, each [batch, ...]."""

    @abstractmethod
    def read(
        self, tokens: Tensor, positions: Tensor, sources: Sequence[Tensor], attend: BlockAttend
    ) -> tuple[Tensor, list[Tensor]]:
        """The final states after `tokens` [batch, n] at `positions` [n], and each block's attention to the
        audio, [batch, heads, n, frames]."""

    @abstractmethod
    def logits(self, states: Tensor) -> Tensor: ...

    @abstractmethod
    def alignment(self, weights: Sequence[Tensor]) -> Tensor:
        """[batch, n, frames] from the blocks' attention: the part of it that follows the speech."""

    def follow(
        self, memory: Tensor, valid: Tensor, tokens: Tensor, skipped: int = 0
    ) -> tuple[Tensor, Tensor]:
        """The logits and the alignment after each of `tokens`, but for the first `skipped`."""
        positions, sources = torch.arange(tokens.shape[1], device=tokens.device), self.sources(memory, valid)
        states, weights = self.read(tokens, positions, sources, lambda _, *heads: attend_causally(*heads))
        return self.logits(states[:, skipped:]), self.alignment(weights)[:, skipped:]

    def stepper(self, memory: Tensor, valid: Tensor) -> "_Stepper":
        return _Stepper(self, memory, valid)


class _Stepper:
    """An utterance's beams take the place of positions in a sequence.

    Every beam of every step appends its key and value to the utterance's cache, and `sees` marks each
    beam's ancestors there. Reordering beams then moves only that mask.
    """

    sees: Tensor

    def __init__(self, decoder: CachedDecoder, memory: Tensor, valid: Tensor) -> None:
        self.decoder, self.sources, self.position = decoder, decoder.sources(memory, valid), 0
        self._blocks: dict[int, Tensor] = {}  # keys and values, [batch, 2, heads, capacity, size]

    def step(self, tokens: Tensor) -> Tensor:
        (batch, new), device = tokens.shape, tokens.device
        if self.position:
            itself = torch.eye(new, dtype=torch.bool, device=device).expand(batch, -1, -1)
            self.sees = self._mask = torch.cat([self.sees, itself], dim=-1)  # [batch, beam, cached]
            positions, self.position = tokens.new_full((new,), self.position), self.position + 1
        else:
            self._mask = torch.ones(batch, new, new, dtype=torch.bool, device=device).tril()
            self.sees, positions, self.position = self._mask[:, -1:], torch.arange(new, device=device), new
        states, _ = self.decoder.read(tokens, positions, self.sources, self._attend)
        return self.decoder.logits(states[:, -self.sees.shape[1] :])

    def _attend(self, block: int, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        (batch, heads, new, size), cached = key.shape, self.sees.shape[2]
        held = self._blocks[block] if block in self._blocks else key.new_zeros(batch, 2, heads, 0, size)
        if cached > held.shape[3]:
            held = self._blocks[block] = pad(held, (0, 0, 0, _STEPS_AHEAD * new))
        keys, values = held[..., :cached, :].unbind(1)
        keys[:, :, -new:], values[:, :, -new:] = key, value
        return scaled_dot_product_attention(query, keys, values, self._mask[:, None])

    def reorder(self, selection: Selection) -> None:
        self.sees = selection.of_beams(self.sees)
        self.sources = list(map(selection.of_utterances, self.sources))
        self._blocks = {block: selection.of_utterances(held) for block, held in self._blocks.items()}
