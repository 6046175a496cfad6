"""Dynamic int8 quantisation of linear layers, with per-channel weight scales and per-frame input scales.

No frame's scale depends on another's, so a result depends neither on the batch nor on a loud frame nearby.
A few outlier channels would set each scale, so inputs and weights are first rotated by a Hadamard matrix,
which spreads them out and leaves the product as it is (QuaRot, Ashkboos et al., 2024). Large embeddings are
stored in float16.
"""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.linalg import hadamard
from torch import Tensor
from torch.nn import functional

from e2e.recognizers.backends.torch.cpu_kernels import INT8_MAX, quantize_rows
from e2e.recognizers.backends.torch.overrides import Rules

_MIN_WEIGHTS = 1 << 14  # a smaller layer gains no time
_OUTPUT_LAYER_RATIO = 16  # outputs for each input, in a layer that scores a large vocabulary
_MIN_HALF_PRECISION_WEIGHTS = 1 << 20  # a smaller embedding stays in float32
_ROTATED_CHANNELS = 64  # at a time. Rotating all of them together would cost more than int8 saves.
_MIN_ROTATED_WIDTH = 384  # in a narrower layer, the rotation would take much of the time that int8 saves
_EXACT_LOGITS = 16  # the best of each row's logits, which are computed again in floating point


class _QuantizedMatMul(torch.autograd.Function):
    """An integer product of `inputs` between -1 and 1 and `weights` [inputs, outputs], times the `scales`."""

    @staticmethod
    def forward(context: Any, inputs: Tensor, weights: Tensor, scales: Tensor) -> Tensor:
        return inputs.new_zeros(*inputs.shape[:-1], len(scales))  # a trace needs only the shape

    @staticmethod
    def symbolic(graph: Any, inputs: Any, weights: Any, scales: Any) -> Any:
        step = graph.op("Constant", value_t=torch.tensor(1 / INT8_MAX))
        zero = graph.op("Constant", value_t=torch.tensor(128, dtype=torch.uint8))
        sums = graph.op("MatMulInteger", graph.op("QuantizeLinear", inputs, step, zero), weights, zero)
        return graph.op("Mul", graph.op("Cast", sums, to_i=1), scales)


def int8_rules() -> Rules:
    """Return the rules that trace one graph in int8."""
    # An embedding that is also the output layer is stored once. Tensors are hashed by their identity.
    in_float16 = cache(lambda weight: torch.from_numpy(weight.detach().numpy().astype(np.float16)))

    def embedding(tokens: Tensor, weight: Tensor, *args: Any, **options: Any) -> Tensor:
        if weight.numel() < _MIN_HALF_PRECISION_WEIGHTS:
            return functional.embedding(tokens, weight, *args, **options)
        return in_float16(weight)[tokens].float()

    def linear(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        if weight.numel() < _MIN_WEIGHTS:
            return functional.linear(inputs, weight, bias)
        outputs = _quantized_product(inputs, weight.detach().numpy())
        if len(weight) > _OUTPUT_LAYER_RATIO * weight.shape[1]:
            _, best = outputs.topk(_EXACT_LOGITS)
            outputs = outputs.scatter(-1, best, (embedding(best, weight) @ inputs[..., None])[..., 0])
        return outputs if bias is None else outputs + bias

    return {functional.linear: linear, functional.embedding: embedding}


def _quantized_product(inputs: Tensor, weights: np.ndarray) -> Tensor:
    """Multiply `inputs` [..., width] by `weights` [outputs, width] in int8."""
    if min(weights.shape) >= _MIN_ROTATED_WIDTH:
        rotation = _rotation(math.gcd(weights.shape[1], _ROTATED_CHANNELS))
        size = len(rotation)
        weights = (weights.reshape(-1, size) @ rotation.numpy()).reshape(weights.shape)
        inputs = (inputs.reshape(-1, size) @ rotation).reshape_as(inputs)
    levels, scales = quantize_rows(weights)
    peaks = inputs.abs().amax(-1, keepdim=True).clamp(min=1e-12)
    stored = torch.from_numpy(levels.T.copy()), torch.from_numpy(scales / np.float32(INT8_MAX))
    return _QuantizedMatMul.apply(inputs / peaks, *stored) * peaks


@cache  # layers that read the same input then share its rotation and its rounding
def _rotation(size: int) -> Tensor:
    """Return an orthogonal Hadamard matrix. Its random signs spread out a mean that all channels share."""
    signs = np.random.default_rng(0).choice([-1, 1], (size, 1))
    return torch.from_numpy((signs * hadamard(size) / math.sqrt(size)).astype(np.float32))
