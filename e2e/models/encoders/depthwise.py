"""Depthwise convolution, with a backward pass that is several times cheaper on a CPU."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional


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
    """A depthwise convolution whose weight gradient is one multiply-and-sum for each kernel tap."""

    @staticmethod
    def forward(context: Any, states: Tensor, weight: Tensor) -> Tensor:
        context.save_for_backward(states, weight)
        return _convolve(states, weight)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        states, weight = context.saved_tensors
        frames = states.shape[1]
        kernel = weight.shape[2]
        padded = functional.pad(states, (0, 0, kernel // 2, kernel // 2))
        tap_gradients = [(padded[:, tap : tap + frames] * gradient).sum((0, 1)) for tap in range(kernel)]
        return _convolve(gradient, weight.flip(2)), torch.stack(tap_gradients, dim=1)[:, None]
