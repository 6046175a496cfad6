"""CTC beam search for the output of anybody's model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from e2e.search.alignment import Alignment, align
from e2e.search.frames import read_frames
from e2e.search.prefixes.beam import Beam
from e2e.search.prefixes.neural import Rows
from e2e.search.prefixes.search import Advance, PrefixSearch
from e2e.search.prefixes.steps import search_ctc

_ALIGNMENT_MARGIN = 25.0


class CtcBeamSearch(PrefixSearch):
    """Finds the text with the best ``ctc + lm_weight * lm + length_bonus * units``, in natural logs.

        search = CtcBeamSearch(labels, blank=0, lm=lm.load("4gram.arpa"), lm_weight=0.5, length_bonus=1.0)
        search.decode(log_probs).text

    Args:
        labels: the model's labels in order, as its tokenizer names them.
        blank: the index of the blank, if its name does not tell; ``len(labels)`` if it follows them unlisted.
        lm: an n-gram over words, characters or the model's pieces, or a neural LM.
        lm_weight: the weight of its log-probability.
        length_bonus: added for each of the LM's units, or for each token if there is no LM.
        beam: the most prefixes kept at each frame.
        margin: how far a prefix may fall behind the best. By default it grows with `beam`.
        neural_lm: a neural LM to use beside an n-gram in `lm`.
        neural_lm_weight: the weight of that one.
        unknown_penalty: taken from a word LM's log-probability for each letter of a word that it lacks.
        closed_vocabulary: allow only the word LM's words and the hotwords.
        hotwords: words and phrases to favour.
        hotword_weight: the reward each time one is said in full.
        nbest: how many hypotheses to return in `Hypothesis.nbest`.
        frame_seconds: the time from one frame to the next, for word times.
    """

    role = "ctc"

    def _read(self, output: Any) -> np.ndarray:
        return read_frames(output, self._labels)

    def _advancing(self, beams: Sequence[Beam], rows: Rows) -> Advance:
        return lambda outputs: rows.take_on(
            beams, lambda number, scores: search_ctc(beams[number], self._rules, outputs[number], scores)
        )

    def _align(self, output: np.ndarray, tokens: np.ndarray) -> Alignment:
        return align(output, tokens, self._labels, _ALIGNMENT_MARGIN)
