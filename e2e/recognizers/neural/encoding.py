"""What a network makes of one clip, before any search."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from e2e.frontend.padding import pad, valid_mask
from e2e.models.objective import teacher_forcing
from e2e.models.parts import Decoder


@dataclass(frozen=True)
class Encoding:
    log_probs: np.ndarray | None
    """CTC's output [frames, pieces], if the network has that head."""
    memory: Tensor | None
    """The encoder's output [frames, size], if there is a decoder to read it."""
    silent: bool = False

    @property
    def frames(self) -> int:
        return len(self.ctc if self.memory is None else self.memory)

    @property
    def ctc(self) -> np.ndarray:
        assert self.log_probs is not None
        return self.log_probs


def memories(encodings: Sequence[Encoding]) -> tuple[Tensor, Tensor]:
    """The padded memory [batch, frames, size] and its mask."""
    memory, frames = pad([encoding.memory for encoding in encodings if encoding.memory is not None])
    return memory, valid_mask(frames, memory.shape[1])


def force(decoder: Decoder, encoding: Encoding, sentences: Sequence[Sequence[int]]) -> tuple[Tensor, Tensor]:
    """Make the decoder write each of `sentences` and its end.

    Returns each token's log-probability [sentences, longest + 1], zero past the end, and its attention
    weights [sentences, longest + 1, frames].
    """
    memory, valid = memories([encoding] * len(sentences))
    tokens, counts = pad(
        [torch.tensor(sentence, dtype=torch.long, device=memory.device) for sentence in sentences]
    )
    previous, targets = teacher_forcing(tokens, counts)
    logits, weights = decoder(memory, valid, previous)
    log_probs = logits.float().log_softmax(-1).gather(-1, targets[..., None]).squeeze(-1)
    return (log_probs * valid_mask(counts + 1, targets.shape[1])).cpu(), weights.float().cpu()
