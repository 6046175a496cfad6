"""Which frames each frame of a Conformer sees, in attention and in convolution."""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from e2e.frontend.streaming import StreamingCache
from e2e.models.encoders.depthwise import depthwise
from lm.neural.layers import SelfAttention, attend, rotations

_UNSEEN = -1e4  # not -inf, since a frame of padding may see nothing at all


class Horizon:
    """For whole utterances, with the mask `valid` [batch, frames].

    A frame attends at most `reach` frames to either side, and sees nothing past the end of its `chunk`.
    Zero sets no limit.
    """

    def __init__(self, valid: Tensor, dtype: torch.dtype, head_size: int, reach: int, chunk: int) -> None:
        self.chunk, self.keep = chunk, valid[..., None].to(dtype)
        keys = torch.arange(valid.shape[1], device=valid.device)
        sees, queries = valid[:, None, None], keys[:, None]
        if reach:
            sees = sees & ((keys - queries).abs() <= reach)
        if chunk:
            sees = sees & (keys // chunk <= queries // chunk)
        self._rotation = rotations(keys, head_size)
        self._attend = partial(attend, torch.where(sees, 0.0, _UNSEEN).to(dtype))

    def attend(self, attention: SelfAttention, states: Tensor) -> Tensor:
        return attention(states, self._rotation, self._attend)

    def convolve(self, states: Tensor, weight: Tensor) -> Tensor:
        states = states * self.keep
        (batch, frames, width), side = states.shape, weight.shape[2] // 2
        if not 0 < self.chunk < frames:
            return depthwise(states, weight)
        padded = functional.pad(states, (0, 0, side, -frames % self.chunk))
        chunks = padded.unfold(1, side + self.chunk, self.chunk).mT.flatten(0, 1)
        return depthwise(chunks, weight)[:, side:].reshape(batch, -1, width)[:, :frames]


class StreamHorizon(Horizon):
    """For one chunk of a stream. It sees what a `Horizon` would show it of the whole stream."""

    def __init__(
        self, valid: Tensor, dtype: torch.dtype, head_size: int, reach: int, past: StreamingCache
    ) -> None:
        super().__init__(past.before(valid.to(dtype), reach) > 0, dtype, head_size, reach, chunk=0)
        self.reach, self.past = reach, past

    def attend(self, attention: SelfAttention, states: Tensor) -> Tensor:
        return super().attend(attention, self.past.before(states, self.reach))[:, self.reach :]

    def convolve(self, states: Tensor, weight: Tensor) -> Tensor:
        side = weight.shape[2] // 2
        return depthwise(self.past.before(states, side), weight)[:, side:]
