"""Beam search for a transducer that writes at most one token a frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from e2e.search.alignment import Alignment
from e2e.search.frames import FLOOR
from e2e.search.internal_lm import START, InternalLm
from e2e.search.prefixes.beam import NONE, Beam
from e2e.search.prefixes.neural import Rows
from e2e.search.prefixes.search import Advance, PrefixSearch
from e2e.search.prefixes.steps import Rules, step_transducer
from e2e.search.transducer.joint import TransducerModel, align
from lm.support.errors import InputError


class TransducerSearch(PrefixSearch):
    """An utterance is what the joiner takes of its frames, [frames, hidden]. A beam of 1 is greedy search.

    `prior_weight` times the log-probability under the `prior` is taken from each score.
    """

    role = "transducer"

    def __init__(
        self,
        joint: TransducerModel,
        *args: Any,
        prior: InternalLm | None = None,
        prior_weight: float = 0.0,
        **options: Any,
    ) -> None:
        self._joint, self._remembers = joint, joint.context
        self._prior, self._prior_weight = prior if prior_weight else None, prior_weight
        super().__init__(*args, **options)

    @property
    def _is_batched(self) -> bool:
        return True

    def _read(self, output: Any) -> np.ndarray:
        heard = np.asarray(output, np.float32)
        if not np.isfinite(heard).all():
            raise InputError(
                "The model's output is not finite. Check the audio, and run the model in float32."
            )
        return heard

    def _advancing(self, beams: Sequence[Beam], rows: Rows) -> Advance:
        rewards = None
        if self._prior:
            rewards = self._prior.log_probs * np.float32(-self._prior_weight)
            rewards[:, self._labels.blank] = 0
        return _Predictions(self._joint, self._rules, rewards, beams, rows).advance

    def _align(self, output: np.ndarray, tokens: np.ndarray) -> Alignment:
        return align(self._joint, output, tokens, self._labels)

    def _parts(self, tokens: np.ndarray) -> dict[str, float]:
        prior = {"prior": -self._prior_weight * self._prior.log_prob(tokens)} if self._prior else {}
        return super()._parts(tokens) | prior


class _Predictions:
    """The predictor after every prefix of some beams, so that a frame of all is one call of each network.

    Prefix k of beam n has row ``n * width + k``. `rewards` [last token, label] add to the joiner's scores.
    """

    def __init__(
        self,
        joint: TransducerModel,
        rules: Rules,
        rewards: np.ndarray | None,
        beams: Sequence[Beam],
        rows: Rows,
    ) -> None:
        self._joint, self._rules, self._rewards, self._beams, self._rows = joint, rules, rewards, beams, rows
        self._width, self._frame = len(beams[0].prefixes), 0
        first = joint.predict(np.array([[rules.blank]]), np.zeros((1, joint.state_size), np.float32))
        self._predicted, self._states = (each.repeat(len(beams) * self._width, axis=0) for each in first)
        self._last = np.full(len(self._states), START)
        self._seats = np.empty(max(len(beam.steps) for beam in beams), np.int32)
        self._moves = np.empty((len(beams), 2, self._width), np.int32)
        self._sizes = np.ones(len(beams), np.int64)

    def advance(self, outputs: Sequence[np.ndarray]) -> None:
        lengths = np.array(list(map(len, outputs)))
        while (going := np.flatnonzero(lengths > self._frame)).size:
            self._step(going, np.stack([outputs[number][self._frame] for number in going.tolist()]))
            self._frame += 1

    def _step(self, going: np.ndarray, heard: np.ndarray) -> None:
        owners, places = self._live(going)
        live = going[owners] * self._width + places
        log_probs = np.maximum(self._joint.join(heard[owners, None], self._predicted[live])[:, 0], FLOOR)
        if self._rewards is not None:
            log_probs += self._rewards[self._last[live]]
        beams, firsts = [self._beams[number] for number in going], np.flatnonzero(places == 0).tolist()
        self._rows.take_on(
            beams,
            lambda n, rows: step_transducer(
                beams[n], self._rules, log_probs[firsts[n] :], rows, self._seats, self._moves[going[n]]
            ),
        )
        self._sizes[going] = [beam.progress.item()[1] for beam in beams]
        self._follow(going)

    def _follow(self, going: np.ndarray) -> None:
        """Move the rows as the prefixes have moved, and read the new tokens."""
        owners, places = self._live(going)
        origins, tokens = self._moves[going[owners], :, places].T
        live, sources = (going[owners] * self._width + each for each in (places, origins))
        for column in (self._predicted, self._states, self._last):
            column[live] = column[sources]
        if (grown := live[tokens != NONE]).size:
            self._last[grown] = tokens[tokens != NONE]
            self._predicted[grown], self._states[grown] = self._joint.predict(
                self._last[grown, None], self._states[grown]
            )

    def _live(self, going: np.ndarray) -> tuple[np.ndarray, ...]:
        """Of each prefix in those beams: which of them holds it, and in what place."""
        return np.nonzero(np.arange(self._width) < self._sizes[going, None])
