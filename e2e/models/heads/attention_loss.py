"""An attention decoder's loss: label-smoothed cross-entropy, scheduled sampling and guided attention."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from e2e.frontend.padding import valid_mask
from e2e.models.objective import LossInputs, Objective

_DIAGONAL_WIDTH = 0.2  # as a share of the utterance's length


def attention_loss(
    decoder: nn.Module, valid: Tensor, previous: Tensor, inputs: LossInputs, objective: Objective
) -> Tensor:
    """Return each utterance's loss [batch], summed over its tokens and its end token.

    `valid` [batch, frames] masks the encoder's output. `previous` [batch, tokens + 1] is what the decoder
    reads under teacher forcing: the start token, and then the transcript.
    """
    targets = functional.pad(inputs.tokens, (0, 1)).scatter(1, inputs.counts[:, None], inputs.end)
    if decoder.training and objective.scheduled_sampling:
        with torch.no_grad():
            logits, _ = decoder(inputs.memory, valid, previous)
            share = objective.scheduled_sampling * inputs.progress
            previous[:, 1:] = _scheduled_sampling(logits[:, :-1], inputs.tokens, share)
    logits, weights = decoder(inputs.memory, valid, previous)
    losses = functional.cross_entropy(
        logits.float().flatten(0, 1),
        targets.flatten(),
        reduction="none",
        label_smoothing=objective.label_smoothing,
    ).view_as(targets)
    if decoder.training and objective.guided_attention:
        weight = objective.guided_attention * max(0.0, 1 - 2 * inputs.progress)
        losses = losses + weight * _guided_attention_loss(weights, inputs.frames, inputs.counts + 1)
    return (losses * valid_mask(inputs.counts + 1, targets.shape[1])).sum(1)


def _scheduled_sampling(logits: Tensor, tokens: Tensor, share: float) -> Tensor:
    """Replace a `share` of the tokens by samples of the decoder's own output (Bengio et al., 2015)."""
    logits = logits.float().nan_to_num()
    sampled = (logits - torch.empty_like(logits).exponential_().log()).argmax(-1)  # the Gumbel-max trick
    is_replaced = torch.rand(sampled.shape, device=sampled.device) < share
    return torch.where(is_replaced, sampled, tokens)


def _guided_attention_loss(weights: Tensor, frames: Tensor, counts: Tensor) -> Tensor:
    """Return how much attention [batch, tokens] falls far from the diagonal (Tachibana et al., 2018)."""
    _, max_tokens, max_frames = weights.shape
    text = (torch.arange(max_tokens, device=weights.device) + 0.5) / counts[:, None]
    time = (torch.arange(max_frames, device=weights.device) + 0.5) / frames[:, None]
    distance = text[:, :, None] - time[:, None, :]
    return (weights * (1 - (-0.5 * (distance / _DIAGONAL_WIDTH) ** 2).exp())).sum(-1)
