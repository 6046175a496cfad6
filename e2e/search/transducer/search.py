"""Frame-synchronous RNN-T beam search with at most one token a frame, like icefall's modified beam search."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from e2e.search.alignment import Alignment
from e2e.search.internal_lm import START, InternalLm
from e2e.search.log_probs import LOG_PROB_FLOOR
from e2e.search.prefixes.beam import NONE, Beam
from e2e.search.prefixes.kernels import KernelConfig, step_transducer
from e2e.search.prefixes.neural_lm import LmScores
from e2e.search.prefixes.search import Advance, PrefixSearch
from e2e.search.transducer.model import TransducerModel, align
from lm.support.errors import InputError


class TransducerSearch(PrefixSearch):
    """RNN-T beam search with shallow fusion and internal LM subtraction. A beam of 1 is greedy search.

    An utterance is the encoder's input to the joiner, [frames, hidden].

    Args:
        model: The predictor and the joiner.
        prior: The estimate of the internal LM (LODR).
        prior_weight: The weight with which its log-probability is subtracted from each score.

    The other arguments are those of `e2e.search.CtcBeamSearch`.
    """

    role = "transducer"

    def __init__(
        self,
        model: TransducerModel,
        *args: Any,
        prior: InternalLm | None = None,
        prior_weight: float = 0.0,
        **options: Any,
    ) -> None:
        self._model = model
        self._context_tokens = model.context
        self._internal_lm = prior if prior_weight else None
        self._internal_lm_weight = prior_weight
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
        ilm_scores = None
        if self._internal_lm:
            ilm_scores = self._internal_lm.log_probs * np.float32(-self._internal_lm_weight)
            ilm_scores[:, self._labels.blank] = 0
        return _BatchStepper(self._model, self._config, ilm_scores, beams, neural_scores).advance

    def _align(self, output: np.ndarray, tokens: np.ndarray) -> Alignment:
        return align(self._model, output, tokens, self._labels)

    def _parts(self, tokens: np.ndarray) -> dict[str, float]:
        parts = super()._parts(tokens)
        if self._internal_lm:
            parts["prior"] = -self._internal_lm_weight * self._internal_lm.log_prob(tokens)
        return parts


class _BatchStepper:
    """Advances a batch of beams, with one call of the joiner and one of the predictor for each frame.

    It caches the predictor's output and state for every prefix. Prefix k of beam n has row ``n * width + k``.
    `ilm_scores` [last token, label] are added to the joiner's scores, to subtract the internal LM.
    """

    def __init__(
        self,
        model: TransducerModel,
        config: KernelConfig,
        ilm_scores: np.ndarray | None,
        beams: Sequence[Beam],
        neural_scores: LmScores,
    ) -> None:
        self._model = model
        self._config = config
        self._ilm_scores = ilm_scores
        self._beams = beams
        self._neural_scores = neural_scores
        self._width = len(beams[0].prefixes)
        self._frame = 0
        first = model.predict(np.array([[config.blank]]), np.zeros((1, model.state_size), np.float32))
        self._predicted, self._states = (each.repeat(len(beams) * self._width, axis=0) for each in first)
        self._last_tokens = np.full(len(self._states), START)
        self._rank_of_node = np.empty(max(len(beam.tree) for beam in beams), np.int32)
        self._backpointers = np.empty((len(beams), 2, self._width), np.int32)
        self._sizes = np.ones(len(beams), np.int64)

    def advance(self, outputs: Sequence[np.ndarray]) -> None:
        """Search each utterance up to the end of its `outputs`, which begin at its first frame."""
        lengths = np.array(list(map(len, outputs)))
        while (active := np.flatnonzero(lengths > self._frame)).size:
            self._step(active, np.stack([outputs[number][self._frame] for number in active.tolist()]))
            self._frame += 1

    def _step(self, active: np.ndarray, encoded: np.ndarray) -> None:
        """Advance the beams numbered `active` by one frame each, `encoded` [active, hidden]."""
        owners, ranks = self._live(active)
        live = active[owners] * self._width + ranks
        log_probs = np.maximum(
            self._model.join(encoded[owners, None], self._predicted[live])[:, 0], LOG_PROB_FLOOR
        )
        if self._ilm_scores is not None:
            log_probs += self._ilm_scores[self._last_tokens[live]]
        beams = [self._beams[number] for number in active]
        first_rows = np.flatnonzero(ranks == 0).tolist()
        self._neural_scores.run_searches(
            beams,
            lambda n, scores: step_transducer(
                beams[n],
                self._config,
                log_probs[first_rows[n] :],
                scores,
                self._rank_of_node,
                self._backpointers[active[n]],
            ),
        )
        self._sizes[active] = [beam.progress["beam_size"][0] for beam in beams]
        self._update_predictor(active)

    def _update_predictor(self, active: np.ndarray) -> None:
        """Reorder the cached rows by the backpointers, and run the predictor on the new tokens."""
        owners, ranks = self._live(active)
        parent_ranks, tokens = self._backpointers[active[owners], :, ranks].T
        live, sources = (active[owners] * self._width + each for each in (ranks, parent_ranks))
        for column in (self._predicted, self._states, self._last_tokens):
            column[live] = column[sources]
        if (extended := live[tokens != NONE]).size:
            self._last_tokens[extended] = tokens[tokens != NONE]
            self._predicted[extended], self._states[extended] = self._model.predict(
                self._last_tokens[extended, None], self._states[extended]
            )

    def _live(self, active: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return, for each prefix of the `active` beams, its beam's index in `active` and its rank there."""
        return np.nonzero(np.arange(self._width) < self._sizes[active, None])
