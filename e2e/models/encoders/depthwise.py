"""Depthwise convolution, with a backward pass that is several times cheaper on a CPU."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from lm.support.jit import fast_kernel


def depthwise(states: Tensor, weight: Tensor) -> Tensor:
    """Convolve each channel of [batch, frames, width] over time with `weight` [width, 1, odd kernel]."""
    weight = weight.to(states.dtype)
    return _DepthwiseFunction.apply(states, weight) if states.is_cpu else _convolve(states, weight)


def _convolve(states: Tensor, weight: Tensor) -> Tensor:
    width, _, kernel = weight.shape
    padded = functional.pad(states, (0, 0, kernel // 2, kernel // 2))
    if states.is_cpu:  # for some shapes, oneDNN never finishes generating its bfloat16 kernel
        padded, weight = padded.float(), weight.float()
    # As a channels-last image of height one, [batch, frames, width] needs no copy.
    with torch.autocast("cpu", enabled=False):
        filtered = functional.conv2d(padded[:, None].permute(0, 3, 1, 2), weight[:, None], groups=width)
    return filtered.permute(0, 2, 3, 1).squeeze(1).to(states.dtype)


class _DepthwiseFunction(torch.autograd.Function):
    """A depthwise convolution whose weight gradient a compiled kernel computes."""

    @staticmethod
    def forward(context: Any, states: Tensor, weight: Tensor) -> Tensor:
        context.save_for_backward(states, weight)
        return _convolve(states, weight)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        states, weight = context.saved_tensors
        inputs, to_outputs = (each.detach().float().contiguous().numpy() for each in (states, gradient))
        to_taps = torch.from_numpy(_tap_gradients(inputs, to_outputs, weight.shape[2]))
        return _convolve(gradient, weight.flip(2)), to_taps.T[:, None].to(weight.dtype)


@fast_kernel
def _tap_gradients(states: np.ndarray, gradient: np.ndarray, kernel: int) -> np.ndarray:
    """Return the weights' gradient [kernel, width], in one pass over [batch, frames, width]."""
    batch, frames, width = states.shape
    sums = np.zeros((kernel, width), np.float32)
    for row in range(batch):
        for frame in range(frames):
            first = frame - kernel // 2
            for tap in range(max(0, -first), min(kernel, frames - first)):
                inputs, to_outputs, total = states[row, first + tap], gradient[row, frame], sums[tap]
                for channel in range(width):
                    total[channel] += inputs[channel] * to_outputs[channel]
    return sums
