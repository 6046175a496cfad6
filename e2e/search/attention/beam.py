"""The search itself. It knows scorers only by their weights."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from e2e.hypothesis import Hypothesis
from e2e.search.attention.scorers import Scorer
from e2e.search.attention.stepping import Selection, largest

Choices = Callable[[], np.ndarray]
"""The token in each column of this step's scores, [columns] or [batch, beam, columns]; -1 if it is barred."""
_BASE = np.uint64(0x9E3779B97F4A7C15)  # of a polynomial hash


@dataclass(frozen=True)
class BeamSearch:
    """
    Args:
        beam: Unfinished hypotheses kept for each utterance. Finished ones take no place in the beam.
        nbest: Finished hypotheses returned for each utterance.
        stop_margin: An utterance is done once its unfinished hypotheses trail the finished by this much.
            Zero loses nothing if no step can raise a score.
        end_margin: A hypothesis may end only if the first scorer puts the end at most this far below its
            best token. Without CTC to account for the audio, short hypotheses would otherwise win.
        end_lag: And only if it then trails the best that goes on by at most this. Whisper gives "I" and an
            end a chance whatever it hears, and that would beat a long sentence.
        recombination_order: Hypotheses that end in so many equal tokens have the same future. In a full
            beam only the `nbest` of them go on, so that it is not spent on old doubts. Zero keeps all.
    """

    beam: int
    nbest: int = 1
    stop_margin: float = 0.0
    end_margin: float = np.inf
    end_lag: float = np.inf
    recombination_order: int = 0

    def __call__(
        self, scorers: Mapping[str, tuple[float, Scorer]], limits: np.ndarray, choices: Choices
    ) -> list[list[Hypothesis]]:
        """The best hypotheses (tokens and scores, no text) of at most `limits` [batch] tokens."""
        batch = len(limits)
        finished: list[list[Hypothesis]] = [[] for _ in range(batch)]
        active = np.arange(batch)
        bar = np.full(batch, -np.inf)  # the score to beat for the n-best list
        history = np.zeros((batch, 1, 0), np.int64)
        parts = np.zeros((batch, 1, len(scorers)))
        for _, scorer in scorers.values():
            scorer.start(batch)

        while True:
            at_limit = limits[active] <= history.shape[2]
            tokens = choices()
            steps, total, ends, may_end = self._score(scorers, parts, tokens < 0)
            places = largest(total.reshape(len(active), -1), self.beam)
            chosen = np.arange(len(active))[:, None], *np.divmod(places, total.shape[2])
            best, endings = total[chosen], (parts + ends).sum(-1)
            may_end &= ~(endings < best[:, :1] - self.end_lag)
            may_end |= at_limit[:, None] | (best[:, :1] == -np.inf)
            for row, beam in np.argwhere(may_end & (endings > bar[active, None])).tolist():
                found = finished[active[row]]
                named = dict(zip(scorers, (parts[row, beam] + ends[row, beam]).tolist(), strict=True))
                found.append(
                    Hypothesis("", sum(named.values()), named, tokens=tuple(history[row, beam].tolist()))
                )
                found[:] = sorted(found, key=lambda hypothesis: -hypothesis.score)[: self.nbest]
                if len(found) == self.nbest:
                    bar[active[row]] = found[-1].score

            going = (best[:, 0] + self.stop_margin > bar[active]) & ~at_limit
            if not going.any():
                return finished
            added = np.broadcast_to(tokens, total.shape)[chosen].clip(0)
            selection = Selection(
                None if going.all() else np.flatnonzero(going), chosen[1][going], added[going]
            )
            parts = selection.of_beams(parts) + np.stack([step[chosen] for step in steps], axis=-1)[going]
            parts[best[going] == -np.inf] = -np.inf  # a beam that is wider than the choices has empty places
            history = np.concatenate([selection.of_beams(history), selection.tokens[..., None]], axis=-1)
            if 0 < self.recombination_order < history.shape[2] and self.nbest < self.beam == history.shape[1]:
                parts[self._overtaken(history) & (best[going, -1:] > -np.inf)] = -np.inf
            active = active[going]
            for _, scorer in scorers.values():
                scorer.reorder(selection)

    def _overtaken(self, history: np.ndarray) -> np.ndarray:
        """[batch, beam]: which have `nbest` better ones with the same last tokens. The best come first."""
        powers = _BASE ** np.arange(self.recombination_order, dtype=np.uint64)
        keys = history[..., -self.recombination_order :].astype(np.uint64) @ powers
        order = np.argsort(keys, kind="stable")
        rows = np.arange(len(keys))[:, None]
        ordered, overtaken = keys[rows, order], np.zeros(keys.shape, bool)
        overtaken[rows, order[:, self.nbest :]] = ordered[:, self.nbest :] == ordered[:, : -self.nbest]
        return overtaken

    def _score(
        self, scorers: Mapping[str, tuple[float, Scorer]], parts: np.ndarray, barred: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
        """Each scorer's weighted step, the extensions' totals, the weighted ends, and which beams may end."""
        total = np.where(barred, -np.inf, parts.sum(-1, keepdims=True))
        steps: list[np.ndarray] = []
        ends = np.empty_like(parts)
        for number, (weight, scorer) in enumerate(scorers.values()):
            step, ends[..., number] = scorer.score(total), scorer.finish()
            if not steps:
                may_end = np.ones(parts.shape[:2], bool)
                if self.end_margin < np.inf:
                    may_end = ends[..., 0] >= np.where(barred, -np.inf, step).max(-1) - self.end_margin
            ends[..., number] *= weight
            steps.append(weight * step)
            total += steps[-1]
        return steps, total, ends, may_end
