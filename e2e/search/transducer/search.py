"""Frame-synchronous RNN-T beam search with at most one token a frame, like icefall's modified beam search."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from e2e.search.alignment import Alignment, ctc_log_prob
from e2e.search.internal_lm import START, InternalLm
from e2e.search.log_probs import LOG_PROB_FLOOR
from e2e.search.prefixes.beam import NONE, Beam
from e2e.search.prefixes.kernels import step_transducer
from e2e.search.prefixes.neural_lm import LmScores
from e2e.search.prefixes.search import Advance, PrefixSearch
from e2e.search.transducer.ctc_prefix import MAX_OFFSET_FRAMES, CtcPrefixScores
from e2e.search.transducer.model import TransducerModel, align
from lm.support.errors import InputError


class TransducerSearch(PrefixSearch):
    """RNN-T beam search with shallow fusion and internal LM subtraction. A beam of 1 is greedy search.

    An utterance is the encoder's input to the joiner, [frames, hidden]. With a `ctc_weight`, CTC's
    log-probabilities of the same labels are concatenated to it, which gives [frames, hidden + labels].

    Args:
        model: The predictor and the joiner.
        prior: The estimate of the internal LM (LODR).
        prior_weight: The weight with which its log-probability is subtracted from each score.
        ctc_weight: CTC's share of the acoustic score, for joint CTC/transducer decoding.

    The other arguments are those of `e2e.search.CtcBeamSearch`.
    """

    role = "transducer"

    def __init__(
        self,
        model: TransducerModel,
        *args: Any,
        prior: InternalLm | None = None,
        prior_weight: float = 0.0,
        ctc_weight: float = 0.0,
        **options: Any,
    ) -> None:
        self._model = model
        self._context_tokens = model.context
        self._internal_lm = prior if prior_weight else None
        self._internal_lm_weight = prior_weight
        self._ctc_weight = ctc_weight
        super().__init__(*args, **options)

    @property
    def _is_batched(self) -> bool:
        return True

    def _read(self, output: Any) -> np.ndarray:
        encoded = np.asarray(output, np.float32)
        if not np.isfinite(encoded).all():
            raise InputError(
                "The model's output is not finite. Check the audio, and run the model in float32."
            )
        return encoded

    def _make_advance(self, beams: Sequence[Beam], neural_scores: LmScores) -> Advance:
        return _BatchStepper(self, beams, neural_scores).advance

    def _split(self, output: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return an utterance's input to the joiner, and CTC's log-probabilities if the search is joint."""
        hidden = output.shape[1] - (len(self._labels) if self._ctc_weight else 0)
        return output[:, :hidden], output[:, hidden:]

    def _align(self, output: np.ndarray, tokens: np.ndarray) -> Alignment:
        return align(self._model, self._split(output)[0], tokens, self._labels)

    def _parts(self, output: np.ndarray, tokens: np.ndarray, alignment: Alignment) -> dict[str, float]:
        parts = super()._parts(output, tokens, alignment)
        if self._ctc_weight:
            log_prob = ctc_log_prob(self._split(output)[1], tokens.tolist(), self._labels.blank)
            parts[self.role] *= 1 - self._ctc_weight
            parts["ctc"] = self._ctc_weight * max(log_prob, LOG_PROB_FLOOR)
        if self._internal_lm:
            parts["prior"] = -self._internal_lm_weight * self._internal_lm.log_prob(tokens)
        return parts


class _BatchStepper:
    """Advances a batch of beams, with one call of the joiner and one of the predictor for each frame.

    It caches the predictor's output and state for every prefix. Prefix k of beam n has row ``n * width + k``.
    """

    def __init__(self, search: TransducerSearch, beams: Sequence[Beam], neural_scores: LmScores) -> None:
        self._search = search
        self._model = model = search._model
        self._blank = blank = search._config.blank
        self._beams = beams
        self._neural_scores = neural_scores
        self._width = len(beams[0].prefixes)
        self._frame = 0
        rows = len(beams) * self._width
        first = model.predict(np.array([[blank]]), np.zeros((1, model.state_size), np.float32))
        self._predicted, self._states = (each.repeat(rows, axis=0) for each in first)
        self._last_tokens = np.full(rows, START)
        self._ctc = CtcPrefixScores(rows, blank) if search._ctc_weight else None
        self._rank_of_node = np.empty(max(len(beam.tree) for beam in beams), np.int32)
        self._backpointers = np.empty((len(beams), 2, self._width), np.int32)
        self._sizes = np.ones(len(beams), np.int64)

    def advance(self, outputs: Sequence[np.ndarray], is_final: bool) -> None:
        """Search each utterance up to the end of its `outputs`, which begin at its first frame.

        CTC's scores look ahead, so with them the last few frames wait until the input `is_final`.
        """
        encoded, ctc_log_probs = zip(*map(self._search._split, outputs), strict=True)
        lengths = np.array(list(map(len, outputs)))
        ends = lengths - MAX_OFFSET_FRAMES if self._ctc and not is_final else lengths
        while (active := np.flatnonzero(ends > self._frame)).size:
            numbers = active.tolist()
            frames = np.stack([encoded[number][self._frame] for number in numbers])
            self._step(active, self._label_scores(active, frames, [ctc_log_probs[each] for each in numbers]))
            self._frame += 1
            if self._ctc:
                for owner in np.flatnonzero(lengths[active] == self._frame).tolist():
                    prefixes = self._beams[numbers[owner]].live()
                    rows = numbers[owner] * self._width + np.arange(len(prefixes))
                    prefixes["score"] += self._search._ctc_weight * self._ctc.end_scores(rows, owner)

    def _label_scores(
        self, active: np.ndarray, encoded: np.ndarray, ctc_log_probs: list[np.ndarray]
    ) -> np.ndarray:
        """Return the scores [prefixes, labels] of the `active` beams at this frame, before shallow fusion."""
        search = self._search
        owners, ranks = self._live(active)
        live = active[owners] * self._width + ranks
        scores = np.maximum(
            self._model.join(encoded[owners, None], self._predicted[live])[:, 0], LOG_PROB_FLOOR
        )
        if self._ctc:
            scores += search._ctc_weight * (
                self._ctc.score(live, owners, ctc_log_probs, self._frame) - scores
            )
        if search._internal_lm:
            ilm_log_probs = search._internal_lm.log_probs[self._last_tokens[live]]
            ilm_log_probs[:, self._blank] = 0
            scores -= np.float32(search._internal_lm_weight) * ilm_log_probs
        return scores

    def _step(self, active: np.ndarray, label_scores: np.ndarray) -> None:
        """Advance the beams numbered `active` by one frame each."""
        beams = [self._beams[number] for number in active]
        sizes = self._sizes[active]
        first_rows = (sizes.cumsum() - sizes).tolist()
        self._neural_scores.run_searches(
            beams,
            lambda n, lm_scores: step_transducer(
                beams[n],
                self._search._config,
                label_scores[first_rows[n] :],
                lm_scores,
                self._rank_of_node,
                self._backpointers[active[n]],
            ),
        )
        self._sizes[active] = [beam.progress["beam_size"][0] for beam in beams]
        self._follow_backpointers(active)

    def _follow_backpointers(self, active: np.ndarray) -> None:
        """Reorder the cached rows by the backpointers, and advance those that have a new token."""
        owners, ranks = self._live(active)
        parent_ranks, tokens = self._backpointers[active[owners], :, ranks].T
        live, sources = (active[owners] * self._width + each for each in (ranks, parent_ranks))
        for column in (self._predicted, self._states, self._last_tokens):
            column[live] = column[sources]
        if self._ctc:
            self._ctc.advance(live, owners, sources, tokens.astype(np.int64))
        if (extended := live[tokens != NONE]).size:
            self._last_tokens[extended] = tokens[tokens != NONE]
            self._predicted[extended], self._states[extended] = self._model.predict(
                self._last_tokens[extended, None], self._states[extended]
            )

    def _live(self, active: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return, for each prefix of the `active` beams, its beam's index in `active` and its rank there."""
        return np.nonzero(np.arange(self._width) < self._sizes[active, None])
