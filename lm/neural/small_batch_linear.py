"""A linear layer that is fast on the CPU for small batches, such as the hypotheses of one beam.

A BLAS matrix product first repacks the weights, which for ten rows takes longer than the multiplication.
"""

from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from torch import Tensor, nn
from torch.nn import functional

from lm.support.jit import fast_kernel, intrinsic

# The custom kernel is used only within these limits.
_MAX_ROWS = 20
_MIN_WEIGHTS = 1 << 16
_MAX_THREADS = 2

_PREFETCH_DISTANCE_BYTES = 8192
_CACHE_LINE_BYTES = 64


class Linear(nn.Linear):
    """An `nn.Linear` that uses the small-batch kernel in inference, where that is faster."""

    def forward(self, input: Tensor) -> Tensor:
        return linear(input, self.weight, self.bias)


def linear(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """Compute `torch.nn.functional.linear`, with the small-batch kernel where that is faster."""
    if not (torch.is_inference_mode_enabled() and _kernel_is_faster(inputs, weight)):
        return functional.linear(inputs, weight, bias)
    outputs = _multiply(inputs.contiguous().numpy(), weight.numpy())
    return torch.from_numpy(outputs if bias is None else outputs + bias.numpy())


def _kernel_is_faster(inputs: Tensor, weight: Tensor) -> bool:
    outputs, width = weight.shape
    return (
        outputs * width >= _MIN_WEIGHTS
        and 2 * width < inputs.numel() <= _MAX_ROWS * width
        and inputs.shape[-1] == width
        and inputs.is_cpu
        and weight.is_contiguous()
        and inputs.dtype is weight.dtype is torch.float32
        and torch.get_num_threads() <= _MAX_THREADS
        and not torch.is_autocast_enabled("cpu")
    )


@intrinsic
def _prefetch(context: Any, address: Any) -> Any:
    """Ask the processor to load an address into its cache. An address past an array's end does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, int32, int32, int32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [builder.inttoptr(arguments[0], pointer), int32(0), int32(2), int32(1)])

    return types.void(address), generate


@fast_kernel
def _multiply(inputs: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return ``inputs @ weight.T``, in tiles of five rows by two outputs, whose sums fit in registers.

    The weights come from main memory, so those that are needed soon are prefetched.
    """
    rows = inputs.reshape(-1, weight.shape[1])
    outputs = np.empty((len(rows), len(weight)), np.float32)
    last = len(rows) - 1
    prefetch_address = np.int64(weight.ctypes.data) + _PREFETCH_DISTANCE_BYTES
    prefetch_bytes = 2 * weight.strides[0] // (last // 5 + 1)
    for first in range(0, len(weight), 2):
        second = min(first + 1, len(weight) - 1)
        u, v = weight[first], weight[second]
        for a in range(0, len(rows), 5):
            b, c, d, e = min(a + 1, last), min(a + 2, last), min(a + 3, last), min(a + 4, last)
            for line in range(0, prefetch_bytes, _CACHE_LINE_BYTES):
                _prefetch(prefetch_address + line)
            prefetch_address += prefetch_bytes
            # xy is the dot product of input row x with weight row y.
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
