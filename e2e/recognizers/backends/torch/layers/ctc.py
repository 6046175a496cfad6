"""A frame classifier that learns by CTC."""

from torch import Tensor

from e2e.decoding.base import LossInputs
from e2e.decoding.ctc import CtcHead
from e2e.frontend.padding import valid_mask
from e2e.models.heads.ctc_loss import ctc_loss
from e2e.models.objective import Objective
from e2e.models.parts import FrameClassifier
from e2e.recognizers.backends.torch.layers.base import Layers


class CtcLayers(Layers):
    part: FrameClassifier
    head = CtcHead

    def losses(self, lesson: LossInputs, objective: Objective) -> tuple[Tensor, Tensor]:
        """Transcripts that do not fit are left out; the training module counts and names them."""
        log_probs, frames = self.part(lesson.memory, lesson.frames)
        fits, tokens = fits_ctc(frames, lesson.tokens, lesson.counts), lesson.tokens
        if blank := self.vocabulary.blank:  # the loss takes token 0 for the blank
            log_probs, tokens = log_probs.roll(-blank, -1), (tokens - blank) % log_probs.shape[-1]
        return fits * ctc_loss(log_probs, frames, tokens, lesson.counts * fits), fits

    def hear(self, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        return self.part(memory, frames)


def fits_ctc(frames: Tensor, tokens: Tensor, counts: Tensor) -> Tensor:
    """[batch]: CTC needs a frame for each token, and a blank between equal neighbours."""
    repeats = (tokens[:, 1:] == tokens[:, :-1]) & valid_mask(counts, tokens.shape[1])[:, 1:]
    return counts + repeats.sum(1) <= frames
