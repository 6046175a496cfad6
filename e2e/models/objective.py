"""The training objective: CTC, the decoder's cross-entropy, or a mix of the two."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from e2e.data.tokenizer import EOS
from e2e.frontend.padding import valid_mask
from e2e.models.heads.ctc_loss import ctc_loss
from e2e.models.network import Network
from e2e.models.parts import Decoder
from lm.errors import InputError

NO_STATE = -1


@dataclass(frozen=True)
class Objective:
    """What training minimises.

    Args:
        ctc_weight: CTC's share of the loss when there is a decoder. At 0 the model gets no CTC head.
        keep_ctc: If false, CTC only helps to train the encoder, and the saved model has no CTC head.
        label_smoothing: Probability that the decoder's target spreads over all tokens.
        scheduled_sampling: By the end of training, this share of the tokens that the decoder reads are its
            own guesses and not the transcript's. The share starts at 0, which is pure teacher forcing.
        guided_attention: Weight of a penalty on attention far from the diagonal, which helps a decoder
            find the alignment. It fades out over the first half of training.
        frame_weight: With data.hmm, the weight of the cross-entropy of its states, for each 40 ms. It
            falls to a fifth of that by the end of training.
    """

    ctc_weight: float = 0.3
    keep_ctc: bool = True
    label_smoothing: float = 0.1
    scheduled_sampling: float = 0.0
    guided_attention: float = 0.0
    frame_weight: float = 0.5

    def __post_init__(self) -> None:
        if not all(
            0 <= share < 1 for share in (self.ctc_weight, self.label_smoothing, self.scheduled_sampling)
        ):
            raise InputError(
                "ctc_weight, label_smoothing and scheduled_sampling are at least 0 and below 1. "
                "For CTC alone, set the decoder to null."
            )

    def losses(
        self,
        network: Network,
        memory: Tensor,
        frames: Tensor,
        tokens: Tensor,
        counts: Tensor,
        progress: float,
    ) -> Tensor:
        """[batch] losses, each summed over its utterance. `progress` runs from 0 to 1 through training."""
        if network.decoder is None:
            return _ctc(network.ctc_log_probs(memory), frames, tokens, counts)
        attention = self._attention(network.decoder, memory, frames, tokens, counts, progress)
        if network.ctc is None:
            return attention
        return attention.lerp(_ctc(network.ctc_log_probs(memory), frames, tokens, counts), self.ctc_weight)

    def frame_losses(
        self, network: Network, memory: Tensor, frames: Tensor, states: Tensor, steps: Tensor, progress: float
    ) -> Tensor:
        """[batch] losses against `states` [batch, steps], which span each utterance evenly at any tempo."""
        assert network.frame_head is not None
        log_probs = network.frame_head(memory).float().log_softmax(-1)
        share = (torch.arange(states.shape[1], device=states.device) + 0.5) / steps[:, None]
        frame = (share * frames[:, None]).long().minimum(frames[:, None] - 1)
        found = log_probs.flatten(1).gather(1, frame * log_probs.shape[2] + states.clamp(min=0))
        known = (share < 1) & (states != NO_STATE)
        weight = self.frame_weight * (1 - 0.8 * progress) * network.frame_seconds / 0.04
        return -weight * (found * known).sum(1) * frames / steps.clamp(min=1)

    def _attention(
        self,
        decoder: Decoder,
        memory: Tensor,
        frames: Tensor,
        tokens: Tensor,
        counts: Tensor,
        progress: float,
    ) -> Tensor:
        valid = valid_mask(frames, memory.shape[1])
        previous, targets = teacher_forcing(tokens, counts)
        if decoder.training and self.scheduled_sampling:
            with torch.no_grad():
                logits = decoder(memory, valid, previous)[0][:, :-1].float().nan_to_num()
                guesses = (logits - torch.empty_like(logits).exponential_().log()).argmax(-1)
                swapped = (
                    torch.rand(guesses.shape, device=guesses.device) < self.scheduled_sampling * progress
                )
                previous[:, 1:] = torch.where(swapped, guesses, tokens)
        logits, weights = decoder(memory, valid, previous)
        losses = functional.cross_entropy(
            logits.float().flatten(0, 1),
            targets.flatten(),
            reduction="none",
            label_smoothing=self.label_smoothing,
        ).view_as(targets)
        if decoder.training and self.guided_attention:
            weight = self.guided_attention * max(0.0, 1 - 2 * progress)
            losses = losses + weight * _off_diagonal(weights, frames, counts + 1)
        return (losses * valid_mask(counts + 1, targets.shape[1])).sum(1)


def teacher_forcing(tokens: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """What a decoder reads and what it should predict, both [batch, tokens + 1]."""
    targets = functional.pad(tokens, (0, 1)).scatter(1, counts[:, None], EOS)
    return functional.pad(tokens, (1, 0), value=EOS), targets


def fits_ctc(frames: Tensor, tokens: Tensor, counts: Tensor) -> Tensor:
    """[batch]: CTC needs a frame for each token, and a blank between equal neighbours."""
    repeats = (tokens[:, 1:] == tokens[:, :-1]) & valid_mask(counts, tokens.shape[1])[:, 1:]
    return counts + repeats.sum(1) <= frames


def _ctc(log_probs: Tensor, frames: Tensor, tokens: Tensor, counts: Tensor) -> Tensor:
    """Transcripts that do not fit are left out; the training module counts and names them."""
    fits = fits_ctc(frames, tokens, counts)
    return fits * ctc_loss(log_probs, frames, tokens, counts * fits)


def _off_diagonal(weights: Tensor, frames: Tensor, counts: Tensor) -> Tensor:
    """[batch, tokens]: how much attention falls far from where an even speaking rate would put it."""
    _, most_tokens, most_frames = weights.shape
    text = (torch.arange(most_tokens, device=weights.device) + 0.5) / counts[:, None]
    time = (torch.arange(most_frames, device=weights.device) + 0.5) / frames[:, None]
    distance = text[:, :, None] - time[:, None, :]
    return (weights * (1 - (-0.5 * (distance / 0.2) ** 2).exp())).sum(-1)
