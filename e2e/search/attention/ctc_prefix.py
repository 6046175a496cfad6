"""CTC's probability that the transcript starts with a hypothesis, as a scorer of the attention search."""

import torch
from torch import Tensor

from e2e.frontend.padding import valid_mask
from e2e.search.attention.stepping import Selection

_NEVER = -1e30  # stands in for minus infinity where two are subtracted


class CtcPrefixScorer:
    """With y[t, c] the probability of label c at frame t, and h a hypothesis::

        blank[t], label[t]  the probability that t frames spell h, ending in a blank or in h's last token
        ready[t] = blank[t] + label[t], or blank[t] alone if c repeats that token
        prefix(h c) = sum over t of ready[t] y[t, c]

    That sum is a matrix product, so every token is scored and none is pruned beforehand. Only the
    hypotheses that survive need the recurrences, and cumulative sums solve those without a loop::

        label'[t + 1] = (label'[t] + ready[t]) y[t, c]
        blank'[t + 1] = (blank'[t] + label'[t]) y[t, blank]
    """

    def __init__(self, log_probs: Tensor, frames: Tensor, blank: int = 0) -> None:
        """`log_probs` is [batch, frames, labels]."""
        self.blank_token = blank
        self.frames, self.padding = frames, ~valid_mask(frames, log_probs.shape[1])[:, None]
        self.log_probs = log_probs.clamp(min=-200).mT.contiguous()  # [batch, labels, frames]
        self.probs = self.log_probs.double().exp()

    def start(self, batch: int) -> None:
        # Both are [batch, beam, frames + 1] logs.
        self.blank = torch.nn.functional.pad(
            self.log_probs[:, None, self.blank_token].double().cumsum(-1), (1, 0)
        )
        self.label = torch.full_like(self.blank, -torch.inf)
        self.last = torch.full((batch, 1), self.blank_token)
        self.prefix = torch.zeros(batch, 1, dtype=torch.float64)

    def score(self, so_far: Tensor) -> Tensor:
        self.either = torch.logaddexp(self.blank, self.label)
        ready = self.either[..., :-1].masked_fill(self.padding, -torch.inf)
        scale = ready.amax(-1, keepdim=True).clamp(min=_NEVER)
        sums = (ready - scale).exp() @ self.probs.mT
        repeating = (self.blank[..., :-1].masked_fill(self.padding, -torch.inf) - scale).exp()
        repeated = (repeating * _rows(self.probs, self.last)).sum(-1, keepdim=True)
        self.extended = sums.scatter_(-1, self.last[..., None], repeated).log() + scale
        return self.extended - self.prefix[..., None]

    def finish(self) -> Tensor:
        ends = self.frames[:, None, None].expand(-1, self.either.shape[1], 1)
        return self.either.gather(-1, ends).squeeze(-1) - self.prefix

    def reorder(self, selection: Selection) -> None:
        shared = (self.frames, self.padding, self.log_probs, self.probs)
        self.frames, self.padding, self.log_probs, self.probs = map(selection.of_utterances, shared)
        tokens = selection.tokens
        repeats = (selection.of_beams(self.last) == tokens)[..., None]
        ready = torch.where(repeats, selection.of_beams(self.blank), selection.of_beams(self.either))
        self.prefix = (
            selection.of_beams(self.extended).gather(-1, tokens[..., None]).squeeze(-1).clamp(min=_NEVER)
        )
        self.label = _recurrence(ready, _rows(self.log_probs, tokens))
        self.blank = _recurrence(self.label, self.log_probs[:, None, self.blank_token])
        self.last = tokens


def _rows(values: Tensor, tokens: Tensor) -> Tensor:
    """From [batch, labels, frames], the row of each of `tokens` [batch, beam]."""
    return values[torch.arange(len(tokens))[:, None], tokens]


def _recurrence(inflow: Tensor, log_probs: Tensor) -> Tensor:
    """In logs, x[t + 1] = (x[t] + inflow[t]) y[t] from x[0] = 0."""
    through = log_probs.double().cumsum(-1)
    solved = through + (inflow[..., :-1] - (through - log_probs)).logcumsumexp(-1)
    return torch.nn.functional.pad(solved, (1, 0), value=-torch.inf)
