"""Dynamic int8 quantisation of linear layers, with per-channel weight scales and per-frame input scales.

No frame's scale depends on another's, so a result depends neither on the batch nor on a loud frame nearby.
Large embeddings are stored in float16.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from e2e.recognizers.backends.torch.cpu_kernels import INT8_MAX, quantize_rows
from e2e.recognizers.backends.torch.overrides import Rules

_MIN_WEIGHTS = 1 << 14  # a smaller layer gains no time
_OUTPUT_LAYER_RATIO = 16  # outputs for each input, in a layer that scores a large vocabulary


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


def _linear(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if weight.numel() < _MIN_WEIGHTS:
        return functional.linear(inputs, weight, bias)
    values = weight.detach().numpy()
    if len(values) > _OUTPUT_LAYER_RATIO * values.shape[1]:
        # A few channels dwarf the others. A rotation spreads them out, and costs this layer next to nothing.
        gaussian = np.random.default_rng(0).standard_normal((values.shape[1],) * 2, np.float32)
        rotation, _ = np.linalg.qr(gaussian)
        inputs, values = inputs @ torch.from_numpy(rotation), values @ rotation
    levels, scales = quantize_rows(values)
    peaks = inputs.abs().amax(-1, keepdim=True).clamp(min=1e-12)
    stored = torch.from_numpy(levels.T.copy()), torch.from_numpy(scales / np.float32(INT8_MAX))
    outputs = _QuantizedMatMul.apply(inputs / peaks, *stored) * peaks
    return outputs if bias is None else outputs + bias


def _embedding(tokens: Tensor, weight: Tensor, *args: Any, **options: Any) -> Tensor:
    if weight.numel() < 64 * _MIN_WEIGHTS:
        return functional.embedding(tokens, weight, *args, **options)
    return torch.from_numpy(weight.detach().numpy().astype(np.float16))[tokens].float()


INT8: Rules = {functional.linear: _linear, functional.embedding: _embedding}
