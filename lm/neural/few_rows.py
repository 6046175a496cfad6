"""Linear layers for the few rows of one beam.

A library's matrix product first repacks the weights, which for ten rows takes longer than multiplying.
"""

from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from torch import Tensor, nn
from torch.nn import functional

from lm.support.jit import fast_kernel

_MOST_ROWS, _FEWEST_WEIGHTS, _MOST_THREADS = 20, 1 << 16, 2
_AHEAD, _CACHE_LINE = 8192, 64  # bytes


class Linear(nn.Linear):
    def forward(self, input: Tensor) -> Tensor:
        return linear(input, self.weight, self.bias)


def linear(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if not (torch.is_inference_mode_enabled() and _suits(inputs, weight)):
        return functional.linear(inputs, weight, bias)
    outputs = _multiply(inputs.contiguous().numpy(), weight.numpy())
    return torch.from_numpy(outputs if bias is None else outputs + bias.numpy())


def _suits(inputs: Tensor, weight: Tensor) -> bool:
    outputs, width = weight.shape
    return (
        outputs * width >= _FEWEST_WEIGHTS
        and 2 * width < inputs.numel() <= _MOST_ROWS * width
        and inputs.shape[-1] == width
        and inputs.is_cpu
        and weight.is_contiguous()
        and inputs.dtype is weight.dtype is torch.float32
        and torch.get_num_threads() <= _MOST_THREADS
        and not torch.is_autocast_enabled("cpu")
    )


@intrinsic
def _prefetch(context: Any, address: Any) -> Any:
    """A hint, which does no harm past an array's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [builder.inttoptr(arguments[0], pointer), number(0), number(2), number(1)])

    return types.void(address), generate


@fast_kernel
def _multiply(inputs: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """``inputs @ weight.T``, five rows by two outputs at a time: ten sums fill a processor's registers.

    The weights come from main memory, so those that are due soon are asked for meanwhile.
    """
    rows = inputs.reshape(-1, weight.shape[1])
    outputs = np.empty((len(rows), len(weight)), np.float32)
    last, ahead = len(rows) - 1, np.int64(weight.ctypes.data) + _AHEAD
    share = 2 * weight.strides[0] // (last // 5 + 1)
    for first in range(0, len(weight), 2):
        second = min(first + 1, len(weight) - 1)
        u, v = weight[first], weight[second]
        for a in range(0, len(rows), 5):
            b, c, d, e = min(a + 1, last), min(a + 2, last), min(a + 3, last), min(a + 4, last)
            for line in range(0, share, _CACHE_LINE):
                _prefetch(ahead + line)  # type: ignore[call-arg]
            ahead += share
            au = bu = cu = du = eu = av = bv = cv = dv = ev = np.float32(0)
            for k in range(len(u)):
                au, av = au + rows[a, k] * u[k], av + rows[a, k] * v[k]
                bu, bv = bu + rows[b, k] * u[k], bv + rows[b, k] * v[k]
                cu, cv = cu + rows[c, k] * u[k], cv + rows[c, k] * v[k]
                du, dv = du + rows[d, k] * u[k], dv + rows[d, k] * v[k]
                eu, ev = eu + rows[e, k] * u[k], ev + rows[e, k] * v[k]
            outputs[a, first], outputs[a, second] = au, av
            outputs[b, first], outputs[b, second] = bu, bv
            outputs[c, first], outputs[c, second] = cu, cv
            outputs[d, first], outputs[d, second] = du, dv
            outputs[e, first], outputs[e, second] = eu, ev
    return outputs.reshape((*inputs.shape[:-1], len(weight)))
