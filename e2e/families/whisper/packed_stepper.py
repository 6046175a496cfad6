"""Whisper's decoder in a beam search on a CPU, where every hypothesis and every frame costs time.

The hypotheses that the search has not pruned are packed into one row, and each reads only its own clip.
"""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from e2e.families.whisper.attention import WhisperAttention
from e2e.families.whisper.cross_attention_cache import CrossAttentionCache, can_cache
from e2e.families.whisper.merged_frames import equal_runs
from e2e.frontend.padding import pad
from e2e.models.parts import Selection
from e2e.search.attention.trace import SearchTrace

if TYPE_CHECKING:
    from e2e.families.whisper.network import WhisperDecoder

_CACHE_GROWTH_ENTRIES = 32
_MIN_CACHED_FRAMES = 500  # a shorter clip has too few steps to amortise computing its keys and values
_MAX_CROSS_CACHE_BYTES = 300e6


class _Rows(NamedTuple):
    """The tokens that one step reads: for each, its place in [batch, beam] and its entry in the KV cache."""

    clips: Tensor
    columns: Tensor
    entries: Tensor
    counts: np.ndarray
    """How many of the tokens each clip has."""
    mask: Tensor
    """[batch, beam, entries]: the entries that each may attend to."""


class PackedStepper:
    """The state of a beam search. As in `KvCacheStepper`, a clip's hypotheses share one KV cache."""

    def __init__(self, decoder: "WhisperDecoder", memory: Tensor, valid: Tensor) -> None:
        self._decoder = decoder
        frames = [row[own, -decoder.width :] for row, own in zip(memory, valid, strict=True)]
        runs = list(map(equal_runs, frames))
        self._memories = [own[each.middles] for own, each in zip(frames, runs, strict=True)]
        self._biases, _ = pad([each.attention_bias for each in runs])
        self._cross_caches: dict[WhisperAttention, CrossAttentionCache] | None = None
        self.traces = [SearchTrace(each.lengths.numpy()) for each in runs]
        """What the search computes for each clip. They fill as it goes."""

        self._position = 0
        self._clips = np.arange(len(memory))  # that are still searched
        self._active = torch.ones(len(memory), 1, dtype=torch.bool)  # [batch, beam]
        self._ancestor_mask = torch.zeros(len(memory), 1, 0, dtype=torch.bool)  # [batch, beam, entries]
        self._entries = torch.zeros(len(memory), dtype=torch.long)  # that each clip has in the KV cache
        self._caches: dict[int, Tensor] = {}  # by block, each [batch, 2, heads, capacity, head size]

    def step(self, tokens: Tensor) -> Tensor:
        return self.unpack(self.step_active(tokens))

    def step_active(self, tokens: Tensor) -> Tensor:
        """Take a step, and return the logits [hypotheses, vocabulary] of only the active hypotheses."""
        if self._position:
            rows = self._next_rows(self._active)
            positions = torch.full_like(rows.columns, self._position)
            self._position += 1
            self._trace(rows, tokens[self._active])
            last = torch.arange(len(positions))
            if self._cross_caches is None:  # not sooner, since detecting the language takes only one step
                self._cross_caches = self._new_cross_caches()
        else:  # the prefill, with one hypothesis for each clip
            rows = self._next_rows(torch.ones_like(tokens, dtype=torch.bool))
            positions, self._position = rows.columns, tokens.shape[1]
            self._prefixes = list(map(tuple, tokens.tolist()))
            last = torch.from_numpy(rows.counts.cumsum() - 1)
        states, weights = self._decoder.run_blocks_with(
            tokens[rows.clips, rows.columns][None],
            positions,
            partial(self._self_attend, rows),
            partial(self._cross_attend, rows, last),
        )
        logits = self._decoder.logits(states[0, last]).float()
        self._log_probs = logits.log_softmax(-1)
        self._alignment = self._decoder.alignment(weights)[0].detach().float().numpy()
        return logits

    def unpack(self, values: Tensor) -> Tensor:
        """Return the active hypotheses' `values` as [batch, beam, ...], with zeros for the pruned ones."""
        unpacked = values.new_zeros(*self._active.shape, *values.shape[1:])
        unpacked[self._active] = values
        return unpacked

    def reorder(self, selection: Selection) -> None:
        packed_rows = selection.of_beams(self.unpack(torch.arange(len(self._prefixes))))
        all_active = torch.ones(packed_rows.shape, dtype=torch.bool)
        self._active = all_active if selection.active is None else torch.as_tensor(selection.active)
        self._parents = packed_rows[self._active]
        self._clips = self._clips[selection.rows(len(self._clips))]
        self._entries = selection.of_utterances(self._entries)
        self._ancestor_mask = selection.of_beams(self._ancestor_mask)[..., : int(self._entries.max())]
        self._caches = {block: selection.of_utterances(cache) for block, cache in self._caches.items()}

    def _next_rows(self, is_input: Tensor) -> _Rows:
        """Give the tokens that `is_input` [batch, beam] marks the next entries in the KV cache."""
        clips, columns = is_input.nonzero().unbind(1)
        entries = (self._entries[:, None] + is_input.cumsum(1) - 1)[is_input]
        self._entries = self._entries + is_input.sum(1)
        if self._position:
            new_entries = int(self._entries.max()) - self._ancestor_mask.shape[2]
            mask = self._ancestor_mask = functional.pad(self._ancestor_mask, (0, new_entries))
            mask[clips, columns, entries] = True
        else:
            mask = torch.ones(*is_input.shape, is_input.shape[1], dtype=torch.bool).tril()
            self._ancestor_mask = mask[:, -1:]
        return _Rows(clips, columns, entries, is_input.sum(1).numpy(), mask)

    def _trace(self, rows: _Rows, tokens: Tensor) -> None:
        """Extend the hypotheses by their `tokens`, and record what the last step computed for those."""
        log_probs = self._log_probs[self._parents, tokens].tolist()
        parents = self._parents.tolist()
        self._prefixes = [
            (*self._prefixes[n], token) for n, token in zip(parents, tokens.tolist(), strict=True)
        ]
        for row, clip in enumerate(self._clips.repeat(rows.counts)):
            self.traces[clip].add(self._prefixes[row], log_probs[row], self._alignment[parents[row]])

    def _self_attend(self, rows: _Rows, block: int, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        _, heads, _, size = key.shape
        batch, beam, entries = rows.mask.shape
        cache = self._caches[block] if block in self._caches else key.new_zeros(batch, 2, heads, 0, size)
        if (missing := entries - cache.shape[3]) > 0:
            cache = self._caches[block] = functional.pad(cache, (0, 0, 0, missing + _CACHE_GROWTH_ENTRIES))
        cache[rows.clips, :, :, rows.entries] = torch.cat([key, value]).permute(2, 0, 1, 3)
        queries = query.new_zeros(batch, heads, beam, size)
        queries[rows.clips, :, rows.columns] = query[0].transpose(0, 1)
        keys, values = cache[..., :entries, :].unbind(1)
        attended = functional.scaled_dot_product_attention(queries, keys, values, rows.mask[:, None])
        return attended[rows.clips, :, rows.columns].transpose(0, 1)[None]

    def _cross_attend(
        self, rows: _Rows, last: Tensor, attention: WhisperAttention, query: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the weights of only the `last` tokens, since those of a long prompt would take gigabytes."""
        if cache := (self._cross_caches or {}).get(attention):
            attended, weights = cache.attend(query[0].detach(), self._clips, rows.counts, self._biases)
            return attended[None], weights[None, :, last]
        read = partial(self._read_memories, rows)
        attended, weights = attention.attend_with_absorbed_projections(query, read)
        return attended, weights[:, :, last]

    def _read_memories(self, rows: _Rows, queries: Tensor) -> tuple[Tensor, Tensor]:
        heads = queries.shape[2]
        weights = queries.new_zeros(queries.shape[1] * heads, self._biases.shape[1])
        sizes = (heads * rows.counts).tolist()
        attended = []
        for clip, own, own_weights in zip(
            self._clips, queries.flatten(0, 2).split(sizes), weights.split(sizes), strict=True
        ):
            memory = self._memories[clip]
            found = ((memory @ own.T).T + self._biases[clip, : len(memory)]).softmax(-1)
            own_weights[:, : len(memory)] = found.detach()
            attended.append(found @ memory)
        weights = weights.unflatten(0, (-1, heads)).transpose(0, 1)
        return torch.cat(attended).view(queries.shape), weights[None]

    def _new_cross_caches(self) -> dict[WhisperAttention, CrossAttentionCache]:
        """Cache the keys and values of as many blocks as fit the limit, where that saves time.

        It does not in bfloat16, whose arithmetic is cheap beside reading them.
        """
        attentions = [cast(WhisperAttention, block.encoder_attn) for block in self._decoder.layers]
        width, heads = self._decoder.width, attentions[0].heads
        is_long = np.mean([len(memory) for memory in self._memories]) >= _MIN_CACHED_FRAMES
        if not (is_long and self._memories[0].dtype == torch.float32 and can_cache(width // heads)):
            return {}
        block_bytes = 2 * self._biases.numel() * width * np.dtype(np.int16).itemsize
        return {
            each: CrossAttentionCache(each.key_value_weights(), heads, self._memories)
            for each in attentions[: int(_MAX_CROSS_CACHE_BYTES / block_bytes)]
        }
