"""The training objective: its settings, and the inputs and the result of each head's loss."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from lm.support.errors import InputError

_MMI_START = 0.03  # as a share of training


class LossInputs(NamedTuple):
    """One batch, as a head's loss takes it."""

    memory: Tensor
    """The encoder's output, [batch, frames, size]."""
    frames: Tensor
    """Each utterance's number of frames, [batch]."""
    tokens: Tensor
    """The transcripts in the head's vocabulary, [batch, tokens]."""
    counts: Tensor
    """Each transcript's number of tokens, [batch]."""
    blank: int
    """The id of the blank in the head's vocabulary."""
    end: int
    """The id of the end-of-sentence token."""
    progress: float = 0.0
    """The share of training that is done, from 0 to 1."""
    language: str | None = None


class HeadLoss(NamedTuple):
    """A head's loss for each utterance of a batch."""

    losses: Tensor
    """[batch], each summed over its utterance."""
    fits: Tensor
    """[batch]: whether the transcript fits its frames. One that does not has a loss of 0."""


@dataclass(frozen=True)
class Objective:
    """What training minimises.

    Args:
        ctc_weight: CTC's share of the loss when there is a decoder. At 0 the model gets no CTC head.
        keep_ctc: If false, CTC only helps to train the encoder, and the saved model has no CTC head.
        label_smoothing: The probability that label smoothing spreads over all tokens.
        scheduled_sampling: By the end of training, this share of the tokens that the decoder reads are its
            own guesses and not the transcript's. The share starts at 0, which is pure teacher forcing.
        guided_attention: Weight of a penalty on attention far from the diagonal, which helps a decoder
            find the alignment. It fades out over the first half of training.
        frame_weight: With data.hmm, the weight of the frame-level cross-entropy, for each 40 ms. It
            falls to a fifth of that by the end of training.
        mmi_weight: With data.hybrid_hmm, the weight of the LF-MMI loss. It starts after 3% of training.
        band: The prune range of the pruned RNN-T loss. The joiner is computed for so many tokens at each
            frame. With 0 it is computed for all.
        token_a_frame: A transducer writes at most one token a frame, as its search does. If false, it
            learns from the original RNN-T loss, which allows any number.
    """

    ctc_weight: float = 0.3
    keep_ctc: bool = True
    label_smoothing: float = 0.1
    scheduled_sampling: float = 0.0
    guided_attention: float = 0.0
    frame_weight: float = 0.5
    band: int = 5
    token_a_frame: bool = True
    mmi_weight: float = 2.0

    def __post_init__(self) -> None:
        if self.mmi_weight < 0:
            raise InputError("mmi_weight is at least 0.")
        if self.band < 0 or self.band == 1:
            raise InputError("band is at least 2 tokens, or 0 for all.")
        if not all(
            0 <= share < 1 for share in (self.ctc_weight, self.label_smoothing, self.scheduled_sampling)
        ):
            raise InputError(
                "ctc_weight, label_smoothing and scheduled_sampling are at least 0 and below 1. "
                "For CTC alone, set the decoder to null."
            )

    def head_weight(self, name: str, heads: int) -> float:
        """Return the weight of the loss of the head `name`, in a network with so many `heads`."""
        if heads == 1:
            return 1.0
        return self.ctc_weight if name == "ctc" else (1 - self.ctc_weight) / (heads - 1)

    def frame_loss_weight(self, progress: float, frame_seconds: float) -> float:
        """Return the weight of the cross-entropy against an HMM's alignment, at this point in training."""
        return self.frame_weight * (1 - 0.8 * progress) * frame_seconds / 0.04

    def mmi_loss_weight(self, progress: float) -> float:
        """Return the weight of LF-MMI. It waits until the posteriors are sharp enough to be pruned."""
        return self.mmi_weight if progress >= _MMI_START else 0.0
