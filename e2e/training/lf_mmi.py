"""Lattice-free maximum mutual information (LF-MMI; Povey et al., 2016), the sequence loss of a hybrid HMM.

The numerator is the senone sequence of the forced alignment, whose boundaries may move a little. The
denominator sums over all senone sequences under a bigram. The senones are context-dependent phones, so that
is a phone LM of a higher order. The forward-backward recursions run on the CPU.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array
from torch import Tensor

from e2e.baselines.hmm.hybrid import ACOUSTIC_SCALE
from e2e.baselines.hmm.low_frame_rate import LowFrameRateStates
from e2e.baselines.hmm.mmi import ActiveStates, Transitions, leaky_forward_backward
from e2e.training.hmm_targets import UNALIGNED

_TOLERANCE_FRAMES = 2  # how far the numerator's boundaries may move from the alignment
_LEAK_SHARE = 0.01  # the probability of a jump to any senone, which smooths the bigram
_SKIP_PROB = 1e-7  # of a jump in the numerator, which fast speech needs if it has more phones than frames
_LOG_PROB_FLOOR = -60.0
_MAX_UNALIGNED_SHARE = 0.1  # of an utterance's frames. With more, it has no loss.


class LfMmiLoss:
    """The loss log p(audio) - log p(audio, senone sequence), with the network's scaled likelihoods."""

    def __init__(self, states: LowFrameRateStates) -> None:
        self.bigram = states.bigram / np.maximum(states.bigram.sum(axis=1, keepdims=True), 1)
        self.leak = _LEAK_SHARE / len(self.bigram)
        self.transitions = Transitions.of_matrix(
            csr_array(self.bigram.astype(np.float64)) + diags_array(np.ones(len(self.bigram)))
        )
        self.prior_factors = torch.from_numpy(np.exp(-ACOUSTIC_SCALE * states.log_priors))

    def __call__(self, log_probs: Tensor, frames: Tensor, senones: Tensor, hmm_frames: Tensor) -> Tensor:
        """Return each utterance's loss. The arguments are those of `frame_cross_entropy`."""
        likelihoods = log_probs.detach().cpu().clamp(min=_LOG_PROB_FLOOR).mul_(ACOUSTIC_SCALE).exp_()
        likelihoods *= self.prior_factors
        gradients = torch.zeros_like(likelihoods)

        def row_loss(row: int, count: int, alignment: np.ndarray, aligned: int) -> float:
            return self._loss(
                likelihoods.numpy()[row, :count], alignment[:aligned], gradients.numpy()[row, :count]
            )

        rows = range(len(frames)), frames.tolist(), senones.cpu().numpy(), hmm_frames.tolist()
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            losses = torch.tensor(list(pool.map(row_loss, *rows)), dtype=log_probs.dtype)
        return _KnownGradient.apply(log_probs, losses.to(log_probs.device), gradients.to(log_probs.device))

    def _loss(self, likelihoods: np.ndarray, alignment: np.ndarray, gradient: np.ndarray) -> float:
        """Return one utterance's loss, and write its gradient [frames, senones] into `gradient`."""
        aligned = np.flatnonzero(alignment != UNALIGNED)
        if len(aligned) <= (1 - _MAX_UNALIGNED_SHARE) * len(alignment):
            return 0.0
        frames, senone_count = likelihoods.shape
        starts = aligned[np.diff(alignment[aligned], prepend=UNALIGNED) != 0]
        sequence = alignment[starts]

        # Frame t may be in the states that the alignment has from t - tolerance to t + 1 + tolerance.
        start_frames = starts * frames / len(alignment)
        times = np.arange(frames)
        firsts = (np.searchsorted(start_frames, times - _TOLERANCE_FRAMES, "right") - 1).clip(0)
        lasts = (np.searchsorted(start_frames, times + 1 + _TOLERANCE_FRAMES, "left") - 1).clip(0)
        allowed = ActiveStates.between(firsts, lasts, np.uint32)
        cells = allowed.frames, sequence[allowed.states]
        numerator, log_numerator = leaky_forward_backward(
            _chain(len(sequence)), allowed, likelihoods[cells], _SKIP_PROB
        )
        log_numerator += np.log(self.bigram[sequence[:-1], sequence[1:]] + self.leak).sum()

        denominator, log_denominator = leaky_forward_backward(
            self.transitions,
            ActiveStates.all(frames, senone_count, np.uint32),
            likelihoods.ravel(),
            self.leak,
        )
        np.multiply(denominator.reshape(gradient.shape), ACOUSTIC_SCALE, out=gradient)
        np.subtract.at(gradient, cells, ACOUSTIC_SCALE * numerator)
        return float(log_denominator - log_numerator)


def _chain(states: int) -> Transitions:
    """Return a left-to-right chain of states, in which staying and leaving both have the weight 1."""
    targets = (np.arange(1, 2 * states) // 2).astype(np.uint32)
    offsets = np.minimum(2 * np.arange(states + 1), len(targets)).astype(np.uint32)
    return Transitions(offsets, targets, np.ones(len(targets)))


class _KnownGradient(torch.autograd.Function):
    """Attaches losses [batch] to the inputs [batch, frames, senones], given their gradients."""

    @staticmethod
    def forward(context: Any, inputs: Tensor, losses: Tensor, gradients: Tensor) -> Tensor:
        context.save_for_backward(gradients)
        return losses.clone()

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return context.saved_tensors[0] * upstream[:, None, None], None, None
