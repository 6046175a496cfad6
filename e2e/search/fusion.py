"""Everything that scores the text of a hypothesis, shared by the CTC and the attention search."""

from collections.abc import Sequence

import numpy as np

from e2e.search.compatibility import Counted, check_language_model, counted_units
from e2e.search.labels import read_labels
from e2e.search.settings import UNKNOWN_PENALTY, SearchSettings
from e2e.search.text_score import Weights, extend_all, finish_all, read_sentence
from e2e.search.text_tables import text_tables
from e2e.search.trie import ROOT
from lm.ngram.model import NgramModel
from lm.support.errors import InputError

_PARTS = ("lm", "length", "unknown", "hotwords")


class Fusion:
    """lm_weight * (lm - unknown_penalty * letters of unknown words) + length_bonus * units + hotwords.

    The units are the LM's, or tokens if there is none. Labels that write nothing score 0.
    A state is three integers.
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
    ) -> None:
        self.labels = read_labels(labels, blank)
        if lm is not None:
            check_language_model(lm, self.labels)
        if closed_vocabulary and (lm is None or counted_units(lm, self.labels) is Counted.LABELS):
            raise InputError(
                "A closed vocabulary needs a word LM to take the words from. Give one with --lm."
            )
        if not (lm_weight or length_bonus or closed_vocabulary):
            lm = None
        weight = 0.0 if lm is None else float(lm_weight)
        penalty = UNKNOWN_PENALTY if unknown_penalty is None else unknown_penalty
        self.weights = Weights(
            weight, float(length_bonus), -weight * penalty, float(hotword_weight), bool(closed_vocabulary)
        )
        self.text = text_tables(self.labels, lm, tuple(hotwords), self.weights.closed)
        self.start_state = (0 if lm is None else lm.start_state, ROOT, self.text.hotwords.start)

    def start(self, count: int) -> np.ndarray:
        """States [count, 3] before the first token."""
        return np.tile(np.array(self.start_state, np.int64), (count, 1))

    def extend(self, states: np.ndarray, tokens: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores [n, k] of `tokens` [n, k] after `states` [n, 3], and the next states [n, k, 3]."""
        scores, after = np.empty(tokens.shape, np.float32), np.empty((*tokens.shape, 3), np.int64)
        extend_all(self.text, self.weights, _indices(states), _indices(tokens), scores, after)
        return scores, after

    def finish(self, states: np.ndarray) -> np.ndarray:
        """The scores [n] of ending the sentence in `states` [n, 3]."""
        scores = np.empty(len(states), np.float32)
        finish_all(self.text, self.weights, _indices(states), scores)
        return scores

    def parts(self, tokens: Sequence[int] | np.ndarray) -> dict[str, float]:
        """The weighted terms of a whole sentence. They add up to what `extend` and `finish` gave."""
        terms = read_sentence(self.text, self.start_state, np.asarray(tokens, np.int32))
        # Adding 0.0 turns -0.0 into 0.0.
        parts = {
            name: weight * term + 0.0 for name, weight, term in zip(_PARTS, self.weights, terms, strict=False)
        }
        return parts | {"unknown": -np.inf} if self.weights.closed and terms[2] else parts


def _indices(values: np.ndarray) -> np.ndarray:
    return np.require(values, np.int64, ["C", "W"])
