"""Faster linear layers and attention for inference on x86 CPUs, in float32, bfloat16 or int8.

torch's own float32 product runs at half of oneDNN's speed, it lays a layer's weights out anew at every call,
and its fused attention gains nothing from bfloat16. These kernels replace the two functions through
`FunctionOverrides`, so the network keeps its float32 weights, and they serve any architecture.
"""

import platform
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.weak import WeakTensorKeyDictionary

from e2e.recognizers.backends.torch.overrides import Rules
from lm.support.jit import fast_kernel

INT8_MAX = 127
_MIN_WEIGHTS = 1 << 14  # a smaller layer gains no time
_TYPICAL_ROWS = 256  # for which oneDNN lays the weights out
_MIN_OUTPUT_LAYER_SIZE = 1 << 14  # a layer with so many outputs scores a vocabulary
_EXACT_LOGITS = 16  # the best of each row's logits, which are computed again in float32
_TOP_K_BLOCK = 64
_MIN_ATTENTION_FRAMES = 128  # for fewer, the fused kernel is faster
_ATTENTION_QUERIES = 512  # at a time, so that their scores stay in the processor's cache

LinearKernel = Callable[[Tensor], Tensor]


@cache
def has_onednn() -> bool:
    """Whether these kernels can run here. On other processors torch's own are the fastest."""
    return torch.backends.mkldnn.is_available() and platform.machine().lower() in ("x86_64", "amd64")


class CpuKernels:
    """The kernels of one precision, with each layer's packed weights, which are made at its first call."""

    def __init__(self, precision: str) -> None:
        self.precision = precision
        self._packed: WeakTensorKeyDictionary = WeakTensorKeyDictionary()
        self.rules: Rules = {
            functional.linear: self._linear,
            functional.scaled_dot_product_attention: _attention,
        }

    def _linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        if weight.numel() < _MIN_WEIGHTS or not isinstance(weight, nn.Parameter) or not input.numel():
            return functional.linear(input, weight, bias)
        if self.precision == "float32":  # packing would be a second copy of the weights, for little gain
            if input.dtype != torch.float32 or torch.is_autocast_enabled(
                "cpu"
            ):  # as in mixed-precision training
                return functional.linear(input, weight, bias)
            return torch.ops.mkldnn._linear_pointwise(input.contiguous(), weight, bias, "none", [], "")
        outputs = self._kernel(weight, bias)(input)
        if len(weight) >= _MIN_OUTPUT_LAYER_SIZE:
            return _with_exact_top(outputs.float(), input, weight, bias)
        return outputs

    def _kernel(self, weight: Tensor, bias: Tensor | None) -> LinearKernel:
        version = [(each._version, each.data_ptr()) for each in (weight, bias) if each is not None]
        packed_version, kernel = self._packed.get(weight, (None, None))
        if packed_version != version:
            pack = _int8_kernel if self.precision == "int8" else _bfloat16_kernel
            kernel = pack(weight.detach(), None if bias is None else bias.detach())
            self._packed[weight] = version, kernel
        return kernel


def _bfloat16_kernel(weight: Tensor, bias: Tensor | None) -> LinearKernel:
    if not torch.ops.mkldnn._is_mkldnn_bf16_supported():  # with AVX2 alone, only the rounding is bfloat16's
        rounded = weight.bfloat16().float()

        def emulated(inputs: Tensor) -> Tensor:
            with torch.autocast("cpu", enabled=False):
                return functional.linear(inputs.bfloat16().float(), rounded, bias).bfloat16()

        return emulated
    packed = torch.ops.mkldnn._reorder_linear_weight(weight.bfloat16(), _TYPICAL_ROWS)

    def linear(inputs: Tensor) -> Tensor:
        return torch.ops.mkldnn._linear_pointwise(
            inputs.bfloat16().contiguous(), packed, bias, "none", [], ""
        )

    return linear


def _int8_kernel(weight: Tensor, bias: Tensor | None) -> LinearKernel:
    """Quantise dynamically, with a scale for each output's weights and one for each row of the input."""
    levels, scales = map(torch.from_numpy, quantize_rows(weight.numpy()))
    packed = torch.ops.onednn.qlinear_prepack(levels, [_TYPICAL_ROWS, weight.shape[1]])
    zero_points = torch.zeros(len(weight), dtype=torch.long)

    def linear(inputs: Tensor) -> Tensor:
        rows = inputs.detach().float().contiguous().numpy().reshape(-1, inputs.shape[-1])
        unsigned, steps = map(torch.from_numpy, _quantize_inputs(rows))
        sums = torch.ops.onednn.qlinear_pointwise(
            unsigned, 1.0, 128, packed, scales, zero_points, None, 1.0, 0, torch.float32, "none", [], ""
        )
        outputs = sums.mul_(steps) if bias is None else torch.addcmul(bias, sums, steps, out=sums)
        return outputs.view(*inputs.shape[:-1], -1)

    return linear


@fast_kernel
def _quantize_inputs(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a matrix in uint8, where 128 means zero, and the scale [rows, 1] of each of its rows."""
    unsigned, steps = np.empty(rows.shape, np.uint8), np.empty((len(rows), 1), np.float32)
    for row in range(len(rows)):
        steps[row, 0] = largest_magnitude(rows[row]) / INT8_MAX
        factor = np.float32(1) / steps[row, 0]
        for column in range(rows.shape[1]):
            unsigned[row, column] = np.int32(rows[row, column] * factor + np.float32(128.5))  # rounds down
    return unsigned, steps


@fast_kernel
def largest_magnitude(values: np.ndarray) -> float:
    """Return the largest absolute value in a float32 vector, or a tiny one in place of zero."""
    # Without their signs, floats sort as their bits do, and a maximum of integers is vectorised.
    bits = values.view(np.int32)
    largest = np.int32(0)
    for place in range(len(bits)):
        largest = max(largest, np.int32(bits[place] & 0x7FFFFFFF))
    return max(float(np.int32(largest).view(np.float32)), 1e-12)


def quantize_rows(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a matrix in int8, and the scale of each of its rows.

    Processors without VNNI add two neighbouring products in 16 bits, so such a pair shares the range.
    """
    pairs = weights[:, :-1:2] + weights[:, 1::2]
    scales = np.maximum(np.abs(weights).max(1), np.abs(pairs).max(1)).clip(1e-12) / np.float32(INT8_MAX)
    return np.rint(weights / scales[:, None]).astype(np.int8), scales


def _with_exact_top(logits: Tensor, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """Compute the best logits again in float32. bfloat16 rounds a logit of 20 to the nearest eighth."""
    _, best = top_k(logits, _EXACT_LOGITS)
    exact = (functional.embedding(best, weight) * inputs[..., None, :]).sum(-1)
    return logits.scatter_(-1, best, exact if bias is None else exact + bias[best])


def top_k(scores: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return what `torch.topk` does along the last axis, several times faster on a CPU for long rows.

    The `count` best scores all lie in the `count` blocks that have the best maxima, or after the last block.
    """
    size = scores.shape[-1]
    whole = size - size % _TOP_K_BLOCK
    if not scores.is_cpu or whole < 4 * count * _TOP_K_BLOCK:
        return scores.topk(count)
    _, blocks = scores[..., :whole].unflatten(-1, (-1, _TOP_K_BLOCK)).amax(-1).topk(count)
    in_blocks = (_TOP_K_BLOCK * blocks[..., None] + torch.arange(_TOP_K_BLOCK)).flatten(-2)
    places = torch.cat([in_blocks, torch.arange(whole, size).expand(*scores.shape[:-1], -1)], dim=-1)
    best, chosen = scores.gather(-1, places).topk(count)
    return best, places.gather(-1, chosen)


def is_key_bias(mask: Tensor | None) -> bool:
    """Whether an attention mask is absent, or only adds a constant to the scores of each key."""
    return mask is None or (
        mask.is_floating_point() and not mask.requires_grad and mask.numel() == mask.shape[-1]
    )


def _attention(query: Tensor, key: Tensor, value: Tensor, *args: Any, **options: Any) -> Tensor:
    """Compute an encoder's self-attention in bfloat16 as plain products, a head at a time.

    It takes no mask, other than a bias for each key.
    """
    scale = options.get("scale") or query.shape[-1] ** -0.5
    bias = options.get("attn_mask")
    is_plain = not args and not any(
        each for name, each in options.items() if name not in ("scale", "attn_mask")
    )
    is_long = query.dim() == 4 and query.shape == key.shape and query.shape[2] >= _MIN_ATTENTION_FRAMES
    if not (is_plain and is_key_bias(bias) and is_long and torch.is_autocast_enabled("cpu")):
        return functional.scaled_dot_product_attention(query, key, value, *args, **options)
    batch, heads, frames, _ = query.shape
    # The softmax ignores the keys' mean, without which the scores are smaller and so are rounded less.
    key = (key - key.mean(2, keepdim=True)).bfloat16()
    query = (query * scale).bfloat16()
    outputs = query.new_empty(batch, frames, heads, value.shape[3]).transpose(1, 2)
    for head in np.ndindex(batch, heads):
        queries = query[head].contiguous()
        keys, values = key[head].T.contiguous(), value[head].bfloat16().contiguous()
        for start in range(0, frames, _ATTENTION_QUERIES):
            rows = slice(start, start + _ATTENTION_QUERIES)
            scores = queries[rows] @ keys
            outputs[head][rows] = (scores if bias is None else scores.add_(bias.flatten())).softmax(
                -1
            ) @ values
    return outputs
