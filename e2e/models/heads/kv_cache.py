"""Transformer decoders in a beam search, with a KV cache that is never reordered."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad, scaled_dot_product_attention

from e2e.models.parts import Decoder, Selection, Stepper
from lm.neural.layers import attend_causally

_CACHE_GROWTH_STEPS = 16  # a full KV cache grows by this many decoding steps at once

BlockAttend = Callable[[int, Tensor, Tensor, Tensor], Tensor]
"""Self-attention of one block: (the block's number, query, key, value) to the attended values."""


class CachedDecoder(Decoder):
    """A decoder whose tokens see each other only through self-attention, so that a KV cache serves it."""

    @abstractmethod
    def sources(self, memory: Tensor, valid: Tensor) -> list[Tensor]:
        """Return the inputs of cross-attention, which are computed once. Each is [batch, ...]."""

    @abstractmethod
    def run_blocks(
        self, tokens: Tensor, positions: Tensor, sources: Sequence[Tensor], attend: BlockAttend
    ) -> tuple[Tensor, list[Tensor]]:
        """Run `tokens` [batch, n] at `positions` [n] through the blocks, with `attend` as self-attention.

        Returns the final hidden states, and each block's cross-attention weights [batch, heads, n, frames].
        """

    @abstractmethod
    def logits(self, states: Tensor) -> Tensor:
        """Apply the output layer to hidden states."""

    @abstractmethod
    def alignment(self, weights: Sequence[Tensor]) -> Tensor:
        """Average the cross-attention heads that follow the speech, into [batch, n, frames]."""

    def forward_tokens(
        self, memory: Tensor, valid: Tensor, tokens: Tensor, skipped: int = 0
    ) -> tuple[Tensor, Tensor]:
        """Return the logits and the alignment after each of `tokens`, except for the first `skipped`."""
        positions = torch.arange(tokens.shape[1], device=tokens.device)
        states, weights = self.run_blocks(
            tokens, positions, self.sources(memory, valid), lambda _, *heads: attend_causally(*heads)
        )
        return self.logits(states[:, skipped:]), self.alignment(weights)[:, skipped:]

    def stepper(self, memory: Tensor, valid: Tensor) -> Stepper[Tensor]:
        return KvCacheStepper(self, memory, valid)

    follow = forward_tokens  # its released name


class KvCacheStepper:
    """The state of a beam search, in which an utterance's beams share one KV cache.

    At every step each beam appends its key and value to the utterance's cache, and `ancestor_mask` marks
    the entries that belong to each beam's own history. Reordering the beams moves only that mask.
    """

    ancestor_mask: Tensor
    """[batch, beam, cached entries]"""

    def __init__(self, decoder: CachedDecoder, memory: Tensor, valid: Tensor) -> None:
        self.decoder = decoder
        self.sources = decoder.sources(memory, valid)
        self.position = 0
        self._caches: dict[int, Tensor] = {}  # by block, each [batch, 2, heads, capacity, head size]

    def step(self, tokens: Tensor) -> Tensor:
        batch, new = tokens.shape
        if self.position:  # one token for each beam
            itself = torch.eye(new, dtype=torch.bool, device=tokens.device).expand(batch, -1, -1)
            self.ancestor_mask = self._attention_mask = torch.cat([self.ancestor_mask, itself], dim=-1)
            positions = tokens.new_full((new,), self.position)
            self.position += 1
        else:  # the prompt of the only beam
            self._attention_mask = torch.ones(batch, new, new, dtype=torch.bool, device=tokens.device).tril()
            self.ancestor_mask = self._attention_mask[:, -1:]
            positions = torch.arange(new, device=tokens.device)
            self.position = new
        states, _ = self.decoder.run_blocks(tokens, positions, self.sources, self._attend)
        return self.decoder.logits(states[:, -self.ancestor_mask.shape[1] :])

    def _attend(self, block: int, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        batch, heads, new, size = key.shape
        entries = self.ancestor_mask.shape[2]
        cache = self._caches[block] if block in self._caches else key.new_zeros(batch, 2, heads, 0, size)
        if entries > cache.shape[3]:
            cache = self._caches[block] = pad(cache, (0, 0, 0, _CACHE_GROWTH_STEPS * new))
        keys, values = cache[..., :entries, :].unbind(1)
        keys[:, :, -new:] = key
        values[:, :, -new:] = value
        return scaled_dot_product_attention(query, keys, values, self._attention_mask[:, None])

    def reorder(self, selection: Selection) -> None:
        self.ancestor_mask = selection.of_beams(self.ancestor_mask)
        self.sources = list(map(selection.of_utterances, self.sources))
        self._caches = {block: selection.of_utterances(cache) for block, cache in self._caches.items()}
