"""The transducer's loss, whole and pruned.

Both come down to a grid of two log-probabilities at each frame t and number of tokens u: `stay` for the
blank, and `emit` for token u. The sum over its paths is cheap beside the joiner, so it is always made on
the CPU, and any device will do for the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from e2e.search.transducer.grid import NEVER, occupancies

Join = Callable[[Tensor, Tensor], Tensor]


class Targets(NamedTuple):
    """With `token_a_frame`, a token moves on a frame as the blank does. Each text must fit its frames."""

    tokens: Tensor  # [batch, tokens]
    counts: Tensor
    frames: Tensor
    blank: int = 0
    token_a_frame: bool = False

    @property
    def following(self) -> Tensor:
        """[batch, tokens + 1]: the token that each prefix goes on with."""
        return functional.pad(self.tokens, (0, 1), value=self.blank)

    def pace(self, band: int) -> int:
        """The most tokens a frame that a band can follow."""
        return 1 if self.token_a_frame else band - 1


def transducer_loss(log_probs: Tensor, targets: Targets) -> Tensor:
    """[batch] losses from the joiner's whole output, [batch, frames, tokens + 1, vocabulary]."""
    following = targets.following[:, None].expand(log_probs.shape[:3])
    return _Paths.apply(*_stay_and_emit(log_probs, following, targets.blank), targets)[0]


def simple_loss(heard: Tensor, read: Tensor, targets: Targets) -> tuple[Tensor, Tensor]:
    """For the joiner that only adds logits, [batch, frames, vocabulary] and [batch, tokens + 1, vocabulary].

    Its softmax's denominators are one matrix product. Returns the losses, and how likely a path is to
    leave each point [batch, frames, tokens + 1].
    """
    with torch.autocast(heard.device.type, enabled=False):
        heard, read = (each.float() - each.detach().amax(2, keepdim=True) for each in (heard, read))
        totals = (heard.exp() @ read.exp().mT + 1e-35).log()
    following, blank = targets.following, targets.blank
    stay = heard[:, :, blank, None] + read[:, None, :, blank]
    emit = heard.gather(2, following[:, None].expand_as(totals)) + read.gather(2, following[..., None]).mT
    return _Paths.apply(stay - totals, emit - totals, targets)


def pruned_loss(
    join: Join, heard: Tensor, predicted: Tensor, visits: Tensor, band: int, targets: Targets
) -> Tensor:
    """[batch] losses of the paths within a `band` of tokens about those that `simple_loss` `visits`.

    `join` gets [batch, frames, 1, size] of `heard` and [batch, frames, band, size] of `predicted`.
    """
    batch, frames, prefixes = visits.shape
    band, pace = min(band, prefixes), targets.pace(band)
    places = _band_starts(visits, band, pace, targets)[..., None] + torch.arange(band, device=visits.device)
    rows = (places + prefixes * torch.arange(batch, device=visits.device)[:, None, None]).flatten()
    log_probs = join(heard[:, :, None], predicted.flatten(0, 1).index_select(0, rows).view(*places.shape, -1))
    following = targets.following.flatten()[rows].view_as(places)
    inside = _stay_and_emit(log_probs, following, targets.blank)
    outside = log_probs.new_full((batch, frames, prefixes), NEVER)
    return _Paths.apply(*(outside.scatter(2, places, each) for each in inside), targets)[0]


def _stay_and_emit(log_probs: Tensor, following: Tensor, blank: int) -> tuple[Tensor, ...]:
    return log_probs.gather(3, torch.stack([torch.full_like(following, blank), following], dim=3)).unbind(3)


def _band_starts(visits: Tensor, band: int, pace: int, targets: Targets) -> Tensor:
    """[batch, frames]: where most is visited, but rising from 0 to the end by at most `pace` a frame."""
    last = (targets.counts + 1 - band).clamp(min=0)[:, None]
    middle = 1 - 0.01 * torch.linspace(-1, 1, band, device=visits.device).abs()  # settles ties
    starts = (visits.unfold(2, band, 1) * middle).sum(3).argmax(2).cummax(1).values.minimum(last)
    times = torch.arange(visits.shape[1], device=visits.device)
    starts = torch.where(times >= targets.frames[:, None] - 1, last, starts)
    ahead = (starts - pace * times).flip(1).cummax(1).values.flip(1)
    return ahead.clamp(max=0) + pace * times


class _Paths(torch.autograd.Function):
    """Minus the log of the sum over all paths, and how likely a path is to leave each point."""

    @staticmethod
    def forward(context: Any, stay: Tensor, emit: Tensor, targets: Targets) -> tuple[Tensor, Tensor]:
        grids = torch.stack([stay, emit], dim=1).detach().float().cpu().numpy()
        losses, taken = torch.empty(len(grids)), torch.zeros(grids.shape)
        for row, (frames, count) in enumerate(
            zip(targets.frames.tolist(), targets.counts.tolist(), strict=True)
        ):
            total, shares = occupancies(grids[row, :, :frames, : count + 1].copy(), targets.token_a_frame)
            losses[row], taken[row, :, :frames, : count + 1] = -total, torch.from_numpy(shares)
        context.taken = taken = taken.to(stay.device)
        context.mark_non_differentiable(visits := taken.sum(1))
        return losses.to(stay.device), visits

    @staticmethod
    def backward(context: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor, Tensor, None]:
        stay, emit = (context.taken * -gradient[:, None, None, None]).unbind(1)
        return stay, emit, None
