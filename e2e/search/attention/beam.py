"""Label-synchronous beam search over a weighted sum of scorers, with hypothesis recombination."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from e2e.hypothesis import Hypothesis
from e2e.search.attention.scorers import Scorer
from e2e.search.attention.stepping import Selection, top_k

Choices = Callable[[], np.ndarray]
"""Returns the candidate token in each column of this step's scores, or -1 where the column is barred.

The shape is [columns], or [batch, beam, columns] if each hypothesis has its own candidates.
"""
_HASH_BASE = np.uint64(0x9E3779B97F4A7C15)  # of the polynomial hash of a hypothesis's last tokens
_LOOP_CHECK_STEPS = 16


@dataclass(frozen=True)
class BeamSearch:
    """A beam search that extends every hypothesis of a batch of utterances by one token at each step.

    Args:
        beam: The unfinished hypotheses kept for each utterance. Finished ones take no place in the beam.
        nbest: The finished hypotheses returned for each utterance.
        stop_margin: An utterance's search stops once its unfinished hypotheses trail the finished ones by
            this many nats. Zero loses nothing if no step can raise a score.
        end_margin: The end-of-sentence (EOS) threshold. A hypothesis may end only if the first scorer puts
            EOS at most this many nats below its best token. Without CTC to account for the audio, short
            hypotheses would otherwise win.
        end_lag: A hypothesis may end only if it then trails the best unfinished one by at most this many
            nats. Whisper gives "I" and EOS some probability for any audio, and that would beat a long
            sentence.
        recombination_order: Hypotheses are recombined if so many of their last tokens are equal: in a full
            beam, only the `nbest` best of them go on. Otherwise the beam fills with hypotheses that differ
            only near their start. Zero turns recombination off.
        threshold: A hypothesis is pruned once it trails the best by this many nats (threshold pruning).
        max_recombination_offset: Hypotheses are also recombined if one reaches the same last tokens up to so
            many steps after the other, as it does after an extra comma. This is for a 1-best search.
    """

    beam: int
    nbest: int = 1
    stop_margin: float = 0.0
    end_margin: float = np.inf
    end_lag: float = np.inf
    recombination_order: int = 0
    threshold: float = np.inf
    max_recombination_offset: int = 0

    def __call__(
        self,
        scorers: Mapping[str, tuple[float, Scorer]],
        limits: np.ndarray,
        choices: Choices,
        has_looped: Callable[[int, list[int]], bool] | None = None,
    ) -> list[list[Hypothesis]]:
        """Return each utterance's n-best list, with tokens and scores but no text.

        `scorers` has a weight and a scorer under the name of each term of the score. `limits` [batch] are the
        most tokens that each utterance may get. An utterance is stopped sooner if `has_looped`, given its
        number and the tokens of its best hypothesis.
        """
        batch = len(limits)
        finished: list[list[Hypothesis]] = [[] for _ in range(batch)]
        active = np.arange(batch)
        score_to_beat = np.full(batch, -np.inf)  # to enter the n-best list
        history = np.zeros((batch, 1, 0), np.int64)  # [batch, beam, tokens so far]
        parts = np.zeros((batch, 1, len(scorers)))  # [batch, beam, scorers]: the weighted scores so far
        past_totals = np.zeros((batch, 1, 0))  # [batch, beam, tokens so far]: the total after each token
        for _, scorer in scorers.values():
            scorer.start(batch)

        while True:
            # Score every extension, and choose each utterance's best.
            at_limit = limits[active] <= history.shape[2]
            if has_looped and history.shape[2] % _LOOP_CHECK_STEPS == 0:
                at_limit |= list(map(has_looped, active.tolist(), history[:, 0].tolist()))
            tokens = choices()
            step_scores, total, eos_scores, may_end = self._score(scorers, parts, tokens < 0)
            flat_indices = top_k(total.reshape(len(active), -1), self.beam)
            chosen = np.arange(len(active))[:, None], *np.divmod(flat_indices, total.shape[2])
            best = total[chosen]

            # Move the hypotheses that may end here to the n-best lists.
            ended_totals = (parts + eos_scores).sum(-1)
            may_end &= ~(ended_totals < best[:, :1] - self.end_lag)
            may_end |= at_limit[:, None] | (best[:, :1] == -np.inf)
            for row, beam in np.argwhere(may_end & (ended_totals > score_to_beat[active, None])).tolist():
                found = finished[active[row]]
                terms = dict(zip(scorers, (parts[row, beam] + eos_scores[row, beam]).tolist(), strict=True))
                sentence = tuple(history[row, beam].tolist())
                found.append(Hypothesis("", sum(terms.values()), terms, tokens=sentence))
                found[:] = sorted(found, key=lambda hypothesis: -hypothesis.score)[: self.nbest]
                if len(found) == self.nbest:
                    score_to_beat[active[row]] = found[-1].score

            # Drop the utterances that are done, and extend the others' beams.
            continues = (best[:, 0] + self.stop_margin > score_to_beat[active]) & ~at_limit
            if not continues.any():
                return finished
            new_tokens = np.broadcast_to(tokens, total.shape)[chosen].clip(0)
            selection = Selection(
                None if continues.all() else np.flatnonzero(continues),
                chosen[1][continues],
                new_tokens[continues],
            )
            chosen_scores = np.stack([step[chosen] for step in step_scores], axis=-1)
            parts = selection.of_beams(parts) + chosen_scores[continues]
            history = np.concatenate([selection.of_beams(history), selection.tokens[..., None]], axis=-1)
            past_totals = np.concatenate([selection.of_beams(past_totals), best[continues, :, None]], axis=-1)
            pruned = self._pruned(history, past_totals)
            parts[pruned] = -np.inf
            selection = replace(selection, active=~pruned)
            active = active[continues]
            for _, scorer in scorers.values():
                scorer.reorder(selection)

    def _pruned(self, history: np.ndarray, past_totals: np.ndarray) -> np.ndarray:
        """Return a mask [batch, beam] of the hypotheses that do not go on. They are sorted, best first."""
        totals = past_totals[..., -1]
        # A total is -inf where the beam is wider than the number of candidates.
        pruned = (totals == -np.inf) | (totals < totals[:, :1] - self.threshold)
        if not 0 < self.recombination_order < history.shape[2]:
            return pruned
        if self.max_recombination_offset:
            return pruned | self._recombined_with_offset(history, past_totals, pruned)
        if self.nbest < self.beam == history.shape[1]:
            pruned |= self._recombined(history) & (totals[:, -1:] > -np.inf)
        return pruned

    def _recombined_with_offset(
        self, history: np.ndarray, past_totals: np.ndarray, pruned: np.ndarray
    ) -> np.ndarray:
        """Return a mask [batch, beam] of the hypotheses that lose a recombination.

        Each hypothesis's last tokens are compared with those that each other one had a few steps ago.
        """
        order, length = self.recombination_order, history.shape[2]
        losers = np.zeros_like(pruned)
        for offset in range(min(self.max_recombination_offset, length - order) + 1):
            last, earlier = history[..., -order:], history[..., length - offset - order : length - offset]
            # These are all [batch, the later to reach the tokens, the earlier].
            meet = (last[:, :, None] == earlier[:, None]).all(-1) & ~pruned[:, :, None] & ~pruned[:, None]
            if offset:  # where the speech repeats itself, equal tokens do not mean the same place in it
                meet &= ((last == earlier).mean(-1) <= 0.5)[:, :, None]
            later_total, earlier_total = past_totals[:, :, None, -1], past_totals[:, None, :, -1 - offset]
            losers |= (meet & (later_total < earlier_total)).any(2)
            losers |= (meet & (earlier_total < later_total)).any(1)
        losers[(losers | pruned).all(1), 0] = False
        return losers

    def _recombined(self, history: np.ndarray) -> np.ndarray:
        """Return a mask [batch, beam] of the hypotheses that end like `nbest` better ones.

        The hypotheses in `history` [batch, beam, tokens] are sorted, the best first.
        """
        powers = _HASH_BASE ** np.arange(self.recombination_order, dtype=np.uint64)
        keys = history[..., -self.recombination_order :].astype(np.uint64) @ powers
        order = np.argsort(keys, kind="stable")
        rows = np.arange(len(keys))[:, None]
        ordered = keys[rows, order]
        recombined = np.zeros(keys.shape, bool)
        recombined[rows, order[:, self.nbest :]] = ordered[:, self.nbest :] == ordered[:, : -self.nbest]
        return recombined

    def _score(
        self, scorers: Mapping[str, tuple[float, Scorer]], parts: np.ndarray, barred: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
        """Run every scorer for one step.

        Returns each scorer's weighted step scores and the extensions' totals, all [batch, beam, columns]; the
        weighted EOS scores [batch, beam, scorers]; and the mask [batch, beam] of hypotheses that pass the EOS
        threshold.
        """
        total = np.where(barred, -np.inf, parts.sum(-1, keepdims=True))
        step_scores: list[np.ndarray] = []
        eos_scores = np.empty_like(parts)
        for number, (weight, scorer) in enumerate(scorers.values()):
            step = scorer.score(total)
            eos_scores[..., number] = scorer.finish()
            if not step_scores:
                may_end = np.ones(parts.shape[:2], bool)
                if self.end_margin < np.inf:
                    may_end = eos_scores[..., 0] >= np.where(barred, -np.inf, step).max(-1) - self.end_margin
            eos_scores[..., number] *= weight
            step_scores.append(weight * step)
            total += step_scores[-1]
        return step_scores, total, eos_scores, may_end
