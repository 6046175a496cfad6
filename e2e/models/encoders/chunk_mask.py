"""Chunk masks, which limit the context of a Conformer's self-attention and convolution."""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from e2e.frontend.streaming import StreamingCache
from e2e.models.encoders.depthwise import depthwise
from lm.neural.layers import SelfAttention, attend, rotations

_MASKED_LOGIT = -1e4  # not -inf, which would give NaN for a padding frame whose keys are all masked


class ChunkMask:
    """Self-attention and convolution over whole utterances, under padding, context and chunk masks.

    Args:
        valid: The padding mask [batch, frames].
        context: The attention context: a frame attends to this many frames on either side. 0 is unlimited.
        chunk: The chunk size in frames. No frame sees past the end of its chunk. 0 is the whole utterance.
    """

    def __init__(self, valid: Tensor, dtype: torch.dtype, head_size: int, context: int, chunk: int) -> None:
        self.chunk = chunk
        self._valid = valid[..., None].to(dtype)
        keys = torch.arange(valid.shape[1], device=valid.device)
        visible = valid[:, None, None]
        queries = keys[:, None]
        if context:
            visible = visible & ((keys - queries).abs() <= context)
        if chunk:
            visible = visible & (keys // chunk <= queries // chunk)
        self._rotation = rotations(keys, head_size)
        self._attend = partial(attend, torch.where(visible, 0.0, _MASKED_LOGIT).to(dtype))

    def attend(self, attention: SelfAttention, states: Tensor) -> Tensor:
        """Run masked self-attention with rotary position embeddings on [batch, frames, width]."""
        return attention(states, self._rotation, self._attend)

    def convolve(self, states: Tensor, weight: Tensor) -> Tensor:
        """Run a depthwise convolution on [batch, frames, width] that does not look past a chunk's end."""
        states = states * self._valid
        batch, frames, width = states.shape
        half_kernel = weight.shape[2] // 2
        if not 0 < self.chunk < frames:
            return depthwise(states, weight)
        # Each chunk is convolved on its own, with real frames as left context and zeros on its right.
        padded = functional.pad(states, (0, 0, half_kernel, -frames % self.chunk))
        chunks = padded.unfold(1, half_kernel + self.chunk, self.chunk).mT.flatten(0, 1)
        return depthwise(chunks, weight)[:, half_kernel:].reshape(batch, -1, width)[:, :frames]


class StreamingChunkMask(ChunkMask):
    """The mask for one chunk of a stream, which takes its left context from a `StreamingCache`.

    The result equals that of a `ChunkMask` over the whole stream.
    """

    def __init__(
        self, valid: Tensor, dtype: torch.dtype, head_size: int, context: int, cache: StreamingCache
    ) -> None:
        super().__init__(cache.before(valid.to(dtype), context) > 0, dtype, head_size, context, chunk=0)
        self.context = context
        self.cache = cache

    def attend(self, attention: SelfAttention, states: Tensor) -> Tensor:
        return super().attend(attention, self.cache.before(states, self.context))[:, self.context :]

    def convolve(self, states: Tensor, weight: Tensor) -> Tensor:
        half_kernel = weight.shape[2] // 2
        return depthwise(self.cache.before(states, half_kernel), weight)[:, half_kernel:]
