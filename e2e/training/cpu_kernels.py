"""Faster linear layers and attention for training on a CPU, with their backward passes.

Without bfloat16, large matrix products are fastest in int16. With it, torch's fused attention is slower than
plain products. As in inference, `FunctionOverrides` replaces torch's functions, so any architecture gains.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from e2e.recognizers.backends.torch.cpu_kernels import is_key_bias
from e2e.recognizers.backends.torch.overrides import FunctionOverrides
from e2e.training.int16_product import product

# Below any of these sizes, packing the operands costs more than int16 saves.
_MIN_MATRIX_SIDE = 64
_MIN_MULTIPLICATIONS = 1 << 24
_MIN_ATTENTION_FRAMES = 64
_ATTENTION_SCORES = 1 << 20  # at a time, so that they stay in the processor's cache


def training_kernels(device: torch.device, int16_products: bool = False) -> AbstractContextManager[Any]:
    """Return a context for a forward pass, in which these kernels replace torch's where they apply."""
    if device.type == "cpu" and torch.is_autocast_enabled("cpu"):
        return FunctionOverrides({functional.scaled_dot_product_attention: _attention})
    if device.type == "cpu" and int16_products:
        return FunctionOverrides({functional.linear: _linear, Tensor.matmul: _batched_product})
    return nullcontext()


def _is_large(rows: int, inner: int, columns: int) -> bool:
    return min(rows, inner, columns) >= _MIN_MATRIX_SIDE and rows * inner * columns >= _MIN_MULTIPLICATIONS


def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    is_float32 = input.dtype == weight.dtype == torch.float32
    if is_float32 and weight.dim() == 2 and _is_large(input.shape[:-1].numel(), *weight.shape):
        return _Int16Linear.apply(input, weight, bias)
    return functional.linear(input, weight, bias)


def _batched_product(left: Tensor, right: Tensor) -> Tensor:
    """Return ``left @ right``. Whisper's cross-attention has such products of a few large matrices."""
    is_batch = left.dim() == right.dim() == 3 and len(left) == len(right)
    if is_batch and len(left) and _is_large(left.shape[1], left.shape[2], right.shape[2]):
        return torch.stack([_linear(rows, columns.T) for rows, columns in zip(left, right, strict=True)])
    return left @ right


class _Int16Linear(torch.autograd.Function):
    """A linear layer in float32, whose three matrix products are computed in int16."""

    @staticmethod
    def forward(context: Any, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        rows = inputs.flatten(0, -2)
        context.save_for_backward(rows if context.needs_input_grad[1] else None, weight)
        return torch.from_numpy(product(rows, weight, bias).reshape(*inputs.shape[:-1], -1))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        inputs, weight = context.saved_tensors
        needs_inputs, needs_weight, needs_bias = context.needs_input_grad
        rows = gradient.flatten(0, -2)
        to_inputs = to_weight = None
        if needs_inputs:
            to_inputs = torch.from_numpy(product(rows, weight.T).reshape(*gradient.shape[:-1], -1))
        if needs_weight:
            to_weight = torch.from_numpy(product(rows.T, inputs.T))
        return to_inputs, to_weight, rows.sum(0) if needs_bias else None


def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    **options: Any,
) -> Tensor:
    """Compute self-attention in plain bfloat16 products if its only mask is a bias, or else as torch does."""
    is_long = query.dim() == 4 and query.shape == key.shape and query.shape[2] >= _MIN_ATTENTION_FRAMES
    if not is_key_bias(attn_mask) or dropout_p or is_causal or options or not is_long:
        return functional.scaled_dot_product_attention(
            query, key, value, attn_mask, dropout_p, is_causal, scale=scale, **options
        )
    # The softmax ignores the keys' mean, without which the scores are smaller and so are rounded less.
    key = key - key.detach().mean(2, keepdim=True)
    query = query * (scale or query.shape[-1] ** -0.5)
    heads = (each.bfloat16().flatten(0, 1).contiguous() for each in (query, key, value))
    return _PlainAttention.apply(*heads, attn_mask).unflatten(0, query.shape[:2])


class _PlainAttention(torch.autograd.Function):
    """softmax(Q K' + bias) V for [heads, frames, size]. To save memory, the weights are not kept."""

    @staticmethod
    def forward(context: Any, query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None) -> Tensor:
        context.save_for_backward(query, key, value, bias)
        return torch.cat([weights @ value[heads] for heads, weights in _attention_weights(query, key, bias)])

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        query, key, value, bias = context.saved_tensors
        gradient = gradient.contiguous()
        to_query, to_key, to_value = map(torch.empty_like, (query, key, value))
        for heads, weights in _attention_weights(query, key, bias):
            to_weights = gradient[heads] @ value[heads].mT
            to_scores = torch._softmax_backward_data(to_weights, weights, -1, weights.dtype)
            to_query[heads] = to_scores @ key[heads]
            to_key[heads] = (query[heads].mT @ to_scores).mT
            to_value[heads] = (gradient[heads].mT @ weights).mT
        return to_query, to_key, to_value, None


def _attention_weights(query: Tensor, key: Tensor, bias: Tensor | None) -> Iterator[tuple[slice, Tensor]]:
    """Yield a few of the heads at a time, with their attention weights [heads, frames, frames]."""
    step = max(1, _ATTENTION_SCORES // query.shape[1] ** 2)
    for start in range(0, len(query), step):
        heads = slice(start, start + step)
        scores = query[heads] @ key[heads].mT
        yield heads, (scores if bias is None else scores.add_(bias.flatten())).softmax(-1)
