"""The search itself. It knows scorers only by their weights."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from e2e.hypothesis import Hypothesis
from e2e.search.attention.scorers import Scorer
from e2e.search.attention.stepping import Selection

Choices = Callable[[], Tensor]
"""The token in each column of this step's scores, [columns] or [batch, beam, columns]; -1 if it is barred."""


@dataclass(frozen=True)
class BeamSearch:
    """
    Args:
        beam: Unfinished hypotheses kept for each utterance. Finished ones take no place in the beam.
        nbest: Finished hypotheses returned for each utterance.
        patience: An utterance is done once its unfinished hypotheses trail the finished by this much.
            Zero loses nothing if no step can raise a score.
        end_margin: A hypothesis may end only if the first scorer puts the end at most this far below its
            best token. Without CTC to account for the audio, short hypotheses would otherwise win.
        end_lag: And only if it then trails the best that goes on by at most this. Whisper gives "I" and an
            end a chance whatever it hears, and that would beat a long sentence.
    """

    beam: int
    nbest: int = 1
    patience: float = 0.0
    end_margin: float = torch.inf
    end_lag: float = torch.inf

    def __call__(
        self, scorers: Mapping[str, tuple[float, Scorer]], limits: Tensor, choices: Choices
    ) -> list[list[Hypothesis]]:
        """The best hypotheses (tokens and scores, no text) of at most `limits` [batch] tokens."""
        batch = len(limits)
        finished: list[list[Hypothesis]] = [[] for _ in range(batch)]
        active = torch.arange(batch)
        bar = torch.full((batch,), -torch.inf, dtype=torch.float64)  # the score to beat for the n-best list
        history = torch.zeros(batch, 1, 0, dtype=torch.long)
        parts = torch.zeros(batch, 1, len(scorers), dtype=torch.float64)
        for _, scorer in scorers.values():
            scorer.start(batch)

        while True:
            at_limit = (limits[active] <= history.shape[2])[:, None]
            tokens = choices().expand(*parts.shape[:2], -1)
            steps, total, ends, may_end = self._score(scorers, parts, tokens < 0)
            endings, leading = (parts + ends).sum(-1), total.amax((1, 2))[:, None]
            may_end &= ~(endings < leading - self.end_lag)
            endings.masked_fill_(~(may_end | at_limit | (leading == -torch.inf)), -torch.inf)
            for row, beam in (endings > bar[active, None]).nonzero().tolist():
                utterance = int(active[row])
                named = dict(zip(scorers, (parts[row, beam] + ends[row, beam]).tolist(), strict=True))
                ending = Hypothesis("", sum(named.values()), named, tokens=tuple(history[row, beam].tolist()))
                finished[utterance] = sorted([*finished[utterance], ending], key=lambda h: -h.score)[
                    : self.nbest
                ]
                if len(finished[utterance]) == self.nbest:
                    bar[utterance] = finished[utterance][-1].score

            best, places = total.flatten(1).topk(min(self.beam, total[0].numel()))
            going = (best[:, 0] + self.patience > bar[active]) & ~at_limit[:, 0]
            if not going.any():
                return finished
            best, places, active = best[going], places[going], active[going]
            kept = None if going.all() else going.nonzero()[:, 0]
            chosen = tokens[going].flatten(1).gather(1, places).clamp(min=0)
            selection = Selection(kept, places // tokens.shape[2], chosen)
            gains = [selection.of_utterances(step).flatten(1).gather(1, places) for step in steps]
            parts = selection.of_beams(parts) + torch.stack(gains, dim=-1)
            parts[best == -torch.inf] = -torch.inf  # a beam that is wider than the choices has empty places
            history = torch.cat([selection.of_beams(history), selection.tokens[..., None]], dim=-1)
            for _, scorer in scorers.values():
                scorer.reorder(selection)

    def _score(
        self, scorers: Mapping[str, tuple[float, Scorer]], parts: Tensor, barred: Tensor
    ) -> tuple[list[Tensor], Tensor, Tensor, Tensor]:
        """Each scorer's weighted step, the extensions' totals, the weighted ends, and which beams may end."""
        total = torch.where(barred, -torch.inf, parts.sum(-1, keepdim=True))
        steps: list[Tensor] = []
        ends: list[Tensor] = []
        for weight, scorer in scorers.values():
            step, end = scorer.score(total), scorer.finish()
            if not steps:
                may_end = ~(end < step.masked_fill(barred, -torch.inf).amax(-1) - self.end_margin)
            steps.append(weight * step)
            ends.append(weight * end.double())
            total += steps[-1]
        return steps, total, torch.stack(ends, dim=-1), may_end
