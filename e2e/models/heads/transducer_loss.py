"""The RNN-T loss (Graves, 2012), and its pruned form (Kuang et al., 2022).

Both reduce to a lattice with two log-probabilities at each frame t and number of tokens u: `stay` for the
blank, and `emit` for the next token. The forward-backward sum over that lattice is cheap beside the joiner,
so it always runs on the CPU, and the rest runs on any device.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from e2e.search.transducer.lattice import LOG_ZERO, rnnt_forward_backward

Join = Callable[[Tensor, Tensor], Tensor]


class Targets(NamedTuple):
    """A batch's transcripts, each of which must fit its frames.

    With `token_a_frame` the loss is that of a monotonic RNN-T, in which a token also advances one frame.
    """

    tokens: Tensor  # [batch, tokens]
    counts: Tensor
    frames: Tensor
    blank: int = 0
    token_a_frame: bool = False

    @property
    def next_tokens(self) -> Tensor:
        """The token that follows each prefix of a transcript, [batch, tokens + 1]."""
        return functional.pad(self.tokens, (0, 1), value=self.blank)

    def max_tokens_per_frame(self, prune_range: int) -> int:
        """Return the most tokens for each frame that a path can emit within the prune range."""
        return 1 if self.token_a_frame else prune_range - 1


def transducer_loss(log_probs: Tensor, targets: Targets) -> Tensor:
    """Return the unpruned losses [batch] from the joiner's output [batch, frames, tokens + 1, vocabulary]."""
    next_tokens = targets.next_tokens[:, None].expand(log_probs.shape[:3])
    return _LatticeLoss.apply(*_blank_and_token_scores(log_probs, next_tokens, targets.blank), targets)[0]


def simple_loss(encoded: Tensor, predicted: Tensor, targets: Targets) -> tuple[Tensor, Tensor]:
    """Return the losses [batch] of the simple joiner, and the occupancy [batch, frames, tokens + 1].

    The simple joiner adds the logits `encoded` [batch, frames, vocabulary] and `predicted`
    [batch, tokens + 1, vocabulary], so the denominators of its softmax are one matrix product.
    """
    with torch.autocast(encoded.device.type, enabled=False):
        encoded, predicted = (
            each.float() - each.detach().amax(2, keepdim=True) for each in (encoded, predicted)
        )
        totals = (encoded.exp() @ predicted.exp().mT + 1e-35).log()
    next_tokens, blank = targets.next_tokens, targets.blank
    stay = encoded[:, :, blank, None] + predicted[:, None, :, blank]
    emit = (
        encoded.gather(2, next_tokens[:, None].expand_as(totals))
        + predicted.gather(2, next_tokens[..., None]).mT
    )
    return _LatticeLoss.apply(stay - totals, emit - totals, targets)


def pruned_loss(
    join: Join, encoded: Tensor, predicted: Tensor, occupancy: Tensor, prune_range: int, targets: Targets
) -> Tensor:
    """Return the losses [batch] of the paths within `prune_range` tokens of the simple loss's `occupancy`.

    `join` gets [batch, frames, 1, size] of `encoded`, and [batch, frames, prune_range, size] of `predicted`.
    """
    batch, frames, prefixes = occupancy.shape
    prune_range, max_tokens_per_frame = min(prune_range, prefixes), targets.max_tokens_per_frame(prune_range)
    places = _pruning_bounds(occupancy, prune_range, max_tokens_per_frame, targets)[..., None] + torch.arange(
        prune_range, device=occupancy.device
    )
    rows = (places + prefixes * torch.arange(batch, device=occupancy.device)[:, None, None]).flatten()
    log_probs = join(
        encoded[:, :, None], predicted.flatten(0, 1).index_select(0, rows).view(*places.shape, -1)
    )
    next_tokens = targets.next_tokens.flatten()[rows].view_as(places)
    inside = _blank_and_token_scores(log_probs, next_tokens, targets.blank)
    outside = log_probs.new_full((batch, frames, prefixes), LOG_ZERO)
    return _LatticeLoss.apply(*(outside.scatter(2, places, each) for each in inside), targets)[0]


def _blank_and_token_scores(log_probs: Tensor, next_tokens: Tensor, blank: int) -> tuple[Tensor, ...]:
    return log_probs.gather(3, torch.stack([torch.full_like(next_tokens, blank), next_tokens], dim=3)).unbind(
        3
    )


def _pruning_bounds(
    occupancy: Tensor, prune_range: int, max_tokens_per_frame: int, targets: Targets
) -> Tensor:
    """Return where the prune range starts at each frame, [batch, frames].

    It covers the most occupancy, but rises from 0 to the end by at most `max_tokens_per_frame` at a time.
    """
    last = (targets.counts + 1 - prune_range).clamp(min=0)[:, None]
    middle = 1 - 0.01 * torch.linspace(-1, 1, prune_range, device=occupancy.device).abs()  # settles ties
    starts = (occupancy.unfold(2, prune_range, 1) * middle).sum(3).argmax(2).cummax(1).values.minimum(last)
    times = torch.arange(occupancy.shape[1], device=occupancy.device)
    starts = torch.where(times >= targets.frames[:, None] - 1, last, starts)
    ahead = (starts - max_tokens_per_frame * times).flip(1).cummax(1).values.flip(1)
    return ahead.clamp(max=0) + max_tokens_per_frame * times


class _LatticeLoss(torch.autograd.Function):
    """Minus the log of the sum over all paths of the lattice, and the occupancy of each of its nodes."""

    @staticmethod
    def forward(context: Any, stay: Tensor, emit: Tensor, targets: Targets) -> tuple[Tensor, Tensor]:
        grids = torch.stack([stay, emit], dim=1).detach().float().cpu().numpy()
        losses, posteriors = torch.empty(len(grids)), torch.zeros(grids.shape)
        for row, (frames, count) in enumerate(
            zip(targets.frames.tolist(), targets.counts.tolist(), strict=True)
        ):
            total, shares = rnnt_forward_backward(
                grids[row, :, :frames, : count + 1].copy(), targets.token_a_frame
            )
            losses[row], posteriors[row, :, :frames, : count + 1] = -total, torch.from_numpy(shares)
        context.posteriors = posteriors = posteriors.to(stay.device)
        context.mark_non_differentiable(occupancy := posteriors.sum(1))
        return losses.to(stay.device), occupancy

    @staticmethod
    def backward(context: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor, Tensor, None]:
        stay, emit = (context.posteriors * -gradient[:, None, None, None]).unbind(1)
        return stay, emit, None
