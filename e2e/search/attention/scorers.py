"""The scorers that the attention search adds up: decoder, neural LM, internal LM and n-gram fusion.

A scorer holds the state of one batch of utterances. CTC's scorer is `CtcPrefixScorer`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from e2e.search.attention.stepping import (
    CandidateStepper,
    Selection,
    Stepper,
    TokenFilter,
    log_softmax,
)
from e2e.search.fusion import Fusion
from e2e.search.internal_lm import START, InternalLm
from e2e.text.tokenizer import EOS

if TYPE_CHECKING:
    from lm.neural.model import NeuralModel

MIN_SCORE = -1e4  # stands in for log 0, which a weight of 0 would turn into NaN
# Pre-beam pruning, for the scorers that are too slow to score every token.
_PRE_BEAM_MARGIN = 12.0  # nats behind the utterance's best extension
_PRE_BEAM_PER_HYPOTHESIS = 8
_MIN_PRE_BEAM_HYPOTHESES = 4  # a narrower beam gets as many extensions as one of this width


class Scorer(Protocol):
    """One term of the attention search's score. Its scores are natural logs, and cover one step only."""

    def start(self, batch: int) -> None:
        """Begin with one empty hypothesis for each of `batch` utterances."""

    def score(self, totals: np.ndarray) -> np.ndarray:
        """Return the scores [batch, beam, columns] of the candidate tokens, which are usually all tokens.

        `totals` has the extensions' totals from the earlier steps and scorers, so that a slow scorer can skip
        the unlikely ones.
        """

    def finish(self) -> np.ndarray:
        """Return the scores [batch, beam] of ending the sentence instead. It is called after `score`."""

    def reorder(self, selection: Selection) -> None:
        """Keep the states of the selected hypotheses, and advance each by its new token."""


def pre_beam(totals: np.ndarray, choices: np.ndarray) -> list[tuple[int, int, int, int, float]]:
    """Return (row, beam, column, token, score) for each extension that survives pre-beam pruning."""
    max_extensions = _PRE_BEAM_PER_HYPOTHESIS * max(totals.shape[1], _MIN_PRE_BEAM_HYPOTHESES)
    best = np.sort(totals.reshape(len(totals), -1))[:, -max_extensions:, None, None]
    survives = (totals > best[:, -1] - _PRE_BEAM_MARGIN) & (totals >= best[:, 0])
    columns = *survives.nonzero(), np.broadcast_to(choices, totals.shape)[survives], totals[survives]
    return list(zip(*(column.tolist() for column in columns), strict=True))


class DecoderScorer:
    """Scores tokens by the attention decoder's log-probabilities."""

    def __init__(self, stepper: Stepper[np.ndarray], prompts: np.ndarray, end: int) -> None:
        """The decoder reads `prompts` [batch, tokens] before its first step. `end` is the EOS token."""
        self.stepper = stepper
        self.prompts = prompts
        self.end = end

    def start(self, batch: int) -> None:
        self._set_logits(self.stepper.step(self.prompts))

    def score(self, totals: np.ndarray) -> np.ndarray:
        return self.log_probs

    def finish(self) -> np.ndarray:
        return self.eos_log_probs

    def reorder(self, selection: Selection) -> None:
        self.stepper.reorder(selection)
        self._set_logits(self.stepper.step(selection.tokens))

    def _set_logits(self, logits: np.ndarray) -> None:
        self.log_probs = log_softmax(logits)
        self.eos_log_probs = self.log_probs[..., self.end]


class TopKDecoderScorer:
    """A decoder scorer for a large vocabulary, which offers only each hypothesis's top `size` tokens.

    The search and all other scorers then have one column for each of those tokens, which `choices` returns.

    Args:
        suppressed: Tokens that are masked before the softmax.
        suppressed_first: Tokens that are masked before the softmax at the first step.
        barred: Tokens that keep their probability, but are never offered.
    """

    def __init__(
        self,
        stepper: CandidateStepper,
        prompts: np.ndarray,
        end: int,
        size: int,
        suppressed: Sequence[int],
        suppressed_first: Sequence[int],
        barred: Sequence[int] = (),
    ) -> None:
        self.stepper = stepper
        self.prompts = prompts
        self.filter = TokenFilter(size, np.array([end]), np.array(suppressed, int), np.array([end, *barred]))
        self.first_filter = replace(self.filter, suppressed=np.array([*suppressed, *suppressed_first], int))

    def start(self, batch: int) -> None:
        self._step(self.prompts, self.first_filter)

    def choices(self) -> np.ndarray:
        return self.tokens

    def score(self, totals: np.ndarray) -> np.ndarray:
        return self.log_probs

    def finish(self) -> np.ndarray:
        return self.eos_log_probs

    def reorder(self, selection: Selection) -> None:
        self.stepper.reorder(selection)
        self._step(selection.tokens, self.filter)

    def _step(self, tokens: np.ndarray, wanted: TokenFilter) -> None:
        found = self.stepper.step_top_k(tokens, wanted)
        self.tokens = np.where(found.log_probs == -np.inf, -1, found.tokens)
        self.log_probs = found.log_probs.astype(np.float64).clip(MIN_SCORE)
        self.eos_log_probs = found.named_log_probs[..., 0].astype(np.float64).clip(MIN_SCORE)


class NeuralLmScorer:
    """Shallow fusion with a neural LM over the decoder's tokens. The LM's prefix tree caches its states."""

    def __init__(self, model: "NeuralModel") -> None:
        self.tree = model.prefix_tree()

    def start(self, batch: int) -> None:
        self._advance(np.full((batch, 1), -1), np.full((batch, 1), EOS))

    def score(self, totals: np.ndarray) -> np.ndarray:
        return self.log_probs

    def finish(self) -> np.ndarray:
        return self.log_probs[..., EOS]

    def reorder(self, selection: Selection) -> None:
        self._advance(selection.of_beams(self.nodes), selection.tokens)

    def _advance(self, parents: np.ndarray, tokens: np.ndarray) -> None:
        self.nodes = len(self.tree) + np.arange(tokens.size).reshape(tokens.shape)
        self.log_probs = self.tree.extend(parents.ravel(), tokens.ravel()).reshape(*tokens.shape, -1)


class InternalLmScorer:
    """Internal LM subtraction (LODR): scores a token by minus its log-probability under the bigram."""

    def __init__(self, internal_lm: InternalLm) -> None:
        self.log_probs = internal_lm.log_probs

    def start(self, batch: int) -> None:
        self.last = np.full((batch, 1), START)

    def score(self, totals: np.ndarray) -> np.ndarray:
        return -self.log_probs[self.last]

    def finish(self) -> np.ndarray:
        return np.zeros(self.last.shape)

    def reorder(self, selection: Selection) -> None:
        self.last = selection.tokens


class FusionScorer:
    """The scorer for a `Fusion`: n-gram shallow fusion, the insertion bonus and contextual biasing."""

    def __init__(self, fusion: Fusion, shortlist: int) -> None:
        """Only the best `shortlist` tokens of each hypothesis are looked up. The others are pruned."""
        self.fusion = fusion
        self.shortlist = shortlist

    def start(self, batch: int) -> None:
        self.states = self.fusion.start(batch)[:, None]

    def score(self, totals: np.ndarray) -> np.ndarray:
        beams = totals.reshape(-1, totals.shape[2])
        tokens = np.argpartition(beams, max(beams.shape[1] - self.shortlist, 0))[:, -self.shortlist :]
        scores = np.full_like(beams, -np.inf)
        scores[np.arange(len(beams))[:, None], tokens] = self.fusion.extend(self._flat_states, tokens)[0]
        return scores.reshape(totals.shape)

    def finish(self) -> np.ndarray:
        return self.fusion.finish(self._flat_states).reshape(self.states.shape[:2])

    def reorder(self, selection: Selection) -> None:
        self.states = selection.of_beams(self.states)
        _, next_states = self.fusion.extend(self._flat_states, selection.tokens.reshape(-1, 1))
        self.states = next_states.reshape(self.states.shape)

    @property
    def _flat_states(self) -> np.ndarray:
        return self.states.reshape(-1, self.states.shape[2])
