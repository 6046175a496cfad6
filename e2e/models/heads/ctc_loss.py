"""The CTC loss (Graves et al., 2006). On a CPU a vectorised forward-backward kernel computes it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from e2e.frontend.padding import valid_mask
from e2e.text.tokenizer import BLANK
from lm.support.jit import fast_kernel

_LOG_ZERO = np.float32(-1e30)  # a log-probability of zero that can be subtracted from itself
_ROOT_3 = np.float32(3**0.5)


def ctc_loss(log_probs: Tensor, frames: Tensor, tokens: Tensor, counts: Tensor) -> Tensor:
    """Return the losses [batch] of `tokens` [batch, n] under float32 `log_probs` [batch, frames, labels].

    Token 0 is the blank. Every transcript must fit its frames: see `fits_ctc`.
    """
    if not log_probs.is_cpu and not _has_native_loss(log_probs.device):
        return ctc_loss(log_probs.cpu(), frames.cpu(), tokens.cpu(), counts.cpu()).to(log_probs.device)
    if log_probs.is_cpu and log_probs.requires_grad:
        return _CtcLossOnCpu.apply(log_probs, frames, tokens, counts)
    return functional.ctc_loss(log_probs.transpose(0, 1), tokens, frames, counts, BLANK, "none")


def _has_native_loss(device: torch.device) -> bool:
    """Whether to use torch's loss there. MPS has none before torch 2.14, and CUDA's is not deterministic."""
    return device.type == "cuda" and not torch.are_deterministic_algorithms_enabled()


class _CtcLossOnCpu(torch.autograd.Function):
    """The CTC loss, whose gradient is minus each label's occupancy at each frame."""

    @staticmethod
    def forward(context: Any, log_probs: Tensor, frames: Tensor, tokens: Tensor, counts: Tensor) -> Tensor:
        losses, context.occupancy = torch.empty(len(log_probs)), torch.zeros(log_probs.shape)
        rows, occupancy = log_probs.detach().contiguous().numpy(), context.occupancy.numpy()
        for row, (length, count) in enumerate(zip(frames.tolist(), counts.tolist(), strict=True)):
            states = np.full(2 * count + 1, BLANK, np.uint32)
            states[1::2] = tokens[row, :count].numpy()
            losses[row] = -_forward_backward(rows[row, :length], states, occupancy[row])
        return losses

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return context.occupancy * -gradient[:, None, None], None, None, None


@fast_kernel
def _forward_backward(log_probs: np.ndarray, states: np.ndarray, occupancy: np.ndarray) -> float:
    """Return the text's log-probability, and add each label's posterior to `occupancy` [frames, labels].

    The backward pass is the forward pass over the utterance reversed in time and in its states.
    """
    frames, size = len(log_probs), len(states)
    emitted = np.empty((frames + 1, size), np.float32)
    mirrored = np.empty((frames, size), np.float32)
    for t in range(frames):
        for s in range(size):
            emitted[t, s] = mirrored[frames - 1 - t, size - 1 - s] = log_probs[t, states[s]]
    # One frame past the end, the last blank is reached from both of the final states.
    alpha, beta = _forward_scores(emitted, states), _forward_scores(mirrored, states[::-1].copy())
    total, posteriors = alpha[frames, size - 1], np.empty(size, np.float32)
    for t in range(frames):
        for s in range(size):
            posteriors[s] = beta[frames - 1 - t, size - 1 - s]
        for s in range(size):
            posteriors[s] = _exp(alpha[t, s] + emitted[t, s] + posteriors[s] - total)
        for s in range(1, size, 2):
            occupancy[t, states[s]] += posteriors[s]
        occupancy[t, BLANK] += posteriors[::2].sum()
    return total


@fast_kernel
def _forward_scores(emitted: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return the log-probability of reaching each state at each frame, before that frame's label.

    With a = alpha + emitted, and the last term only between different tokens::

        alpha[t, s] = log(exp a[t-1, s] + exp a[t-1, s-1] + exp a[t-1, s-2])
    """
    frames, size = emitted.shape
    alpha, last = np.full((frames, size), _LOG_ZERO), np.full(size + 2, _LOG_ZERO)
    alpha[0, :2] = 0
    skip_mask = np.full(size, _LOG_ZERO)
    for s in range(3, size, 2):
        if states[s] != states[s - 2]:
            skip_mask[s] = 0
    for t in range(1, frames):
        for s in range(size):
            last[s + 2] = alpha[t - 1, s] + emitted[t - 1, s]
        row = alpha[t]
        for s in range(size):
            stay, step, skip = last[s + 2], last[s + 1], last[s] + skip_mask[s]
            best = max(stay, step, skip)
            row[s] = best + _log(_exp(stay - best) + _exp(step - best) + _exp(skip - best))
    return alpha


@fast_kernel
def _exp(x: Any) -> Any:
    """Return exp(x) for x <= 0 within 2e-6, as the 16th power of a Taylor series, which vectorises."""
    one, y = np.float32(1), max(x, np.float32(-20)) * np.float32(1 / 16)
    tail = np.float32(1 / 6) + y * (np.float32(1 / 24) + y * (np.float32(1 / 120) + y * np.float32(1 / 720)))
    y = one + y * (one + y * (np.float32(0.5) + y * tail))
    for _ in range(4):
        y *= y
    return y


@fast_kernel
def _log(x: Any) -> Any:
    """Return log(x) for 1 <= x <= 3 within 2e-7, by the series of artanh about the root of 3."""
    z = (x - _ROOT_3) / (x + _ROOT_3)
    w = z * z
    tail = np.float32(2 / 5) + w * (np.float32(2 / 7) + w * np.float32(2 / 9))
    return np.float32(np.log(3) / 2) + z * (np.float32(2) + w * (np.float32(2 / 3) + w * tail))


def fits_ctc(frames: Tensor, tokens: Tensor, counts: Tensor) -> Tensor:
    """Return which transcripts fit, [batch]. CTC needs a frame for each token and a blank between repeats."""
    repeats = (tokens[:, 1:] == tokens[:, :-1]) & valid_mask(counts, tokens.shape[1])[:, 1:]
    return counts + repeats.sum(1) <= frames
