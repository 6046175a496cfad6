"""The keys and values of Whisper's cross-attention in int16, for a long search on a CPU.

Each decoding step reads all of them from main memory, for only two or three queries. So their size sets the
speed, and a matrix product would spend its time on repacking them.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from e2e.recognizers.backends.torch.cpu_kernels import largest_magnitude
from e2e.recognizers.backends.torch.openmp import on_all_threads, openmp_address, take_number
from lm.support.jit import fast_kernel

_INT16_MAX = 32767
_CHANNELS_AT_ONCE = 4
_NEGLIGIBLE_SCORE = np.float32(-30)  # behind the best. Lower ones would give slow, subnormal weights.


def can_cache(head_size: int) -> bool:
    """Whether `CrossAttentionCache` runs on this machine, for heads of that size."""
    return head_size % _CHANNELS_AT_ONCE == 0 and openmp_address() is not None


class CrossAttentionCache:
    """One block's keys and values for each clip of a batch. The values lack their layer's bias."""

    def __init__(self, matrices: Sequence[Tensor], heads: int, memories: Sequence[Tensor]) -> None:
        """`matrices` are the weights of the keys and of the values, and each memory is [frames, width]."""
        self._frames = np.array([len(memory) for memory in memories])
        shape = len(memories), len(matrices), heads, len(matrices[0]) // heads
        self._quantized = np.empty((*shape, self._frames.max()), np.int16)
        self._scales = np.empty(shape, np.float32)
        for clip, kind in np.ndindex(shape[:2]):
            channels = (matrices[kind].detach() @ memories[clip].T).view(*shape[2:], -1)
            _quantize(channels.numpy(), self._quantized[clip, kind], self._scales[clip, kind])

    def attend(
        self, queries: Tensor, clips: np.ndarray, counts: np.ndarray, biases: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the attended values [rows, heads, size], and the weights [heads, rows, frames].

        The `queries` [rows, heads, size] are `counts[n]` rows for each of the `clips` in turn. `biases`
        [all clips, frames] are added to the scores.
        """
        rows, heads, _ = queries.shape
        outputs = np.empty(queries.shape, np.float32)
        weights = np.zeros((heads, rows, biases.shape[1]), np.float32)
        bounds = np.concatenate([[0], counts.cumsum()])
        arguments = (
            np.zeros(1, np.int64),
            (queries.contiguous().numpy(), clips, bounds),
            (self._quantized, self._scales, self._frames, biases.numpy()),
            outputs,
            weights,
        )
        if not _attend_on_all_threads(openmp_address() or 0, torch.get_num_threads(), arguments):
            raise MemoryError
        return torch.from_numpy(outputs), torch.from_numpy(weights)


@fast_kernel
def _quantize(channels: np.ndarray, quantized: np.ndarray, scales: np.ndarray) -> None:
    """Fill `quantized` from `channels` [heads, size, frames], with a scale for each channel."""
    for head, channel in np.ndindex(scales.shape):
        values, own_quantized = channels[head, channel], quantized[head, channel]
        scales[head, channel] = largest_magnitude(values) / _INT16_MAX
        factor = np.float32(1) / scales[head, channel]
        for frame in range(len(values)):
            own_quantized[frame] = np.int32(np.rint(values[frame] * factor))


@fast_kernel
def _attend_on_all_threads(openmp: int, threads: int, arguments: tuple) -> bool:
    return on_all_threads(openmp, threads, _attend, arguments)


@fast_kernel
def _attend(
    counter: np.ndarray, query_batch: tuple, cached: tuple, outputs: np.ndarray, weights: np.ndarray
) -> None:
    """Take one head of one clip at a time, so that its keys and values are fetched once for all its rows."""
    queries, clips, bounds = query_batch
    quantized, scales, frames, biases = cached
    while True:
        number, head = divmod(take_number(counter), len(weights))
        if number >= len(clips):
            return
        clip = clips[number]
        for row in range(bounds[number], bounds[number + 1]):
            scores = weights[head, row, : frames[clip]]
            scores[:] = biases[clip, : frames[clip]]
            _add_scores(queries[row, head], quantized[clip, 0, head], scales[clip, 0, head], scores)
            _softmax(scores)
            _sum_values(scores, quantized[clip, 1, head], scales[clip, 1, head], outputs[row, head])


@fast_kernel
def _add_scores(query: np.ndarray, keys: np.ndarray, scales: np.ndarray, scores: np.ndarray) -> None:
    for n in range(0, len(query), _CHANNELS_AT_ONCE):
        a, b = query[n] * scales[n], query[n + 1] * scales[n + 1]
        c, d = query[n + 2] * scales[n + 2], query[n + 3] * scales[n + 3]
        for t in range(len(scores)):
            scores[t] += (
                a * np.float32(keys[n, t])
                + b * np.float32(keys[n + 1, t])
                + c * np.float32(keys[n + 2, t])
                + d * np.float32(keys[n + 3, t])
            )


@fast_kernel
def _softmax(scores: np.ndarray) -> None:
    best, total = scores.max(), np.float32(0)
    for t in range(len(scores)):
        shifted = scores[t] - best
        scores[t] = np.exp(shifted) if shifted > _NEGLIGIBLE_SCORE else np.float32(0)
        total += scores[t]
    for t in range(len(scores)):
        scores[t] /= total


@fast_kernel
def _sum_values(weights: np.ndarray, values: np.ndarray, scales: np.ndarray, outputs: np.ndarray) -> None:
    for n in range(0, len(outputs), _CHANNELS_AT_ONCE):
        a = b = c = d = np.float32(0)
        for t in range(len(weights)):
            a += weights[t] * np.float32(values[n, t])
            b += weights[t] * np.float32(values[n + 1, t])
            c += weights[t] * np.float32(values[n + 2, t])
            d += weights[t] * np.float32(values[n + 3, t])
        outputs[n], outputs[n + 1] = a * scales[n], b * scales[n + 1]
        outputs[n + 2], outputs[n + 3] = c * scales[n + 2], d * scales[n + 3]
