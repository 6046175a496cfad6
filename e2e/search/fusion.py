"""Shallow fusion (Gulcehre et al., 2015) with an n-gram, shared by the CTC, RNN-T and attention searches."""

from collections.abc import Sequence

import numpy as np

from e2e.search.compatibility import UnitKind, check_language_model, lm_unit_kind
from e2e.search.fusion_kernels import FusionWeights, extend_all, finish_all, score_sentence
from e2e.search.fusion_tables import ScaledHotwords, fusion_tables
from e2e.search.labels import read_labels
from e2e.search.settings import UNKNOWN_PENALTY, SearchSettings
from e2e.search.trie import ROOT
from lm.ngram.model import NgramModel
from lm.support.errors import InputError

_TERM_NAMES = ("lm", "length", "unknown", "hotwords")


class Fusion:
    """The score of a hypothesis's text: n-gram, insertion bonus, OOV penalty and contextual biasing.

    The score is::

        lm_weight * (lm - unknown_penalty * letters of OOV words) + length_bonus * units
            + hotword_weight * complete hotwords

    The units are the LM's, or tokens if there is no LM. Labels without text score 0. A state is three
    integers, which `fusion_kernels` describes. `e2e.search.CtcBeamSearch` describes the arguments, except
    `hotword_scales`: if it is given, each hotword counts so many times, and not once.
    """

    def __init__(
        self,
        labels: Sequence[str],
        blank: int | None = 0,
        lm: NgramModel | None = None,
        lm_weight: float = 0.5,
        length_bonus: float = 0.0,
        unknown_penalty: float | None = None,
        closed_vocabulary: bool = False,
        hotwords: Sequence[str] = (),
        hotword_weight: float = SearchSettings.hotword_weight,
        hotword_scales: tuple[float, ...] = (),
    ) -> None:
        self.labels = read_labels(labels, blank)
        if lm is not None:
            check_language_model(lm, self.labels)
        if closed_vocabulary and (lm is None or lm_unit_kind(lm, self.labels) is UnitKind.LABELS):
            raise InputError(
                "A closed vocabulary needs a word LM to take the words from. Give one with --lm."
            )
        if not (lm_weight or length_bonus or closed_vocabulary):
            lm = None
        weight = 0.0 if lm is None else float(lm_weight)
        penalty = UNKNOWN_PENALTY if unknown_penalty is None else unknown_penalty
        self.weights = FusionWeights(
            weight, float(length_bonus), -weight * penalty, float(hotword_weight), bool(closed_vocabulary)
        )
        scaled = ScaledHotwords(tuple(hotwords), hotword_scales)
        self.tables = fusion_tables(self.labels, lm, scaled, self.weights.closed_vocabulary)
        self.start_state = (0 if lm is None else lm.start_state, ROOT, self.tables.hotwords.start)

    def start(self, count: int) -> np.ndarray:
        """Return the states [count, 3] before the first token."""
        return np.tile(np.array(self.start_state, np.int64), (count, 1))

    def extend(self, states: np.ndarray, tokens: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores of `tokens` [n, k] after `states` [n, 3], and the next states [n, k, 3]."""
        scores = np.empty(tokens.shape, np.float32)
        next_states = np.empty((*tokens.shape, 3), np.int64)
        extend_all(self.tables, self.weights, _as_int64(states), _as_int64(tokens), scores, next_states)
        return scores, next_states

    def finish(self, states: np.ndarray) -> np.ndarray:
        """Return the scores [n] of ending the sentence in `states` [n, 3]."""
        scores = np.empty(len(states), np.float32)
        finish_all(self.tables, self.weights, _as_int64(states), scores)
        return scores

    def parts(self, tokens: Sequence[int] | np.ndarray) -> dict[str, float]:
        """Return the weighted terms of a whole sentence. Their sum is that of `extend` and `finish`."""
        terms = score_sentence(self.tables, self.start_state, np.asarray(tokens, np.int32))
        # Adding 0.0 turns -0.0 into 0.0.
        parts = {
            name: weight * term + 0.0
            for name, weight, term in zip(_TERM_NAMES, self.weights, terms, strict=False)
        }
        _, _, unknown_letters, _ = terms
        if self.weights.closed_vocabulary and unknown_letters:
            parts["unknown"] = -np.inf
        return parts


def _as_int64(values: np.ndarray) -> np.ndarray:
    return np.require(values, np.int64, ["C", "W"])
