"""CTC prefix beam search (Hannun et al., 2014) with shallow fusion, for the output of any CTC model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from e2e.search.alignment import Alignment, align
from e2e.search.log_probs import to_log_probs
from e2e.search.prefixes.beam import Beam
from e2e.search.prefixes.kernels import search_ctc
from e2e.search.prefixes.neural_lm import LmScores
from e2e.search.prefixes.search import Advance, PrefixSearch

_ALIGNMENT_MARGIN = 25.0  # nats behind the best state at which the forced alignment of a result prunes


class CtcBeamSearch(PrefixSearch):
    """CTC prefix beam search with shallow fusion and contextual biasing.

    It finds the text with the best ``ctc + lm_weight * lm + length_bonus * units``, in natural logs::

        search = CtcBeamSearch(labels, blank=0, lm=lm.load("4gram.arpa"), lm_weight=0.5, length_bonus=1.0)
        search.decode(log_probs).text

    Args:
        labels: The model's labels in order, as its tokenizer names them.
        blank: The index of the blank. By default it is found by its name. Give ``len(labels)`` if the blank
            is the last output and is not listed.
        lm: An n-gram over words, characters or the model's pieces, or a neural LM.
        lm_weight: The weight of the LM's log-probability.
        length_bonus: The insertion bonus for each of the LM's units, or for each token if there is no LM.
        beam: The most prefixes kept at each frame.
        margin: The pruning threshold: how many nats a prefix may fall behind the best. By default it is ``3 +
            log2(beam)``.
        neural_lm: A neural LM to use beside an n-gram in `lm`.
        neural_lm_weight: The weight of `neural_lm`.
        unknown_penalty: Subtracted from a word LM's log-probability for each letter of an out-of-vocabulary
            (OOV) word.
        closed_vocabulary: Allow only the word LM's words and the hotwords.
        hotwords: Words and phrases to favour by contextual biasing.
        hotword_weight: The bonus for each complete hotword in the text.
        nbest: How many hypotheses to return in `Hypothesis.nbest`.
        frame_seconds: The time from one frame to the next, for word times.
    """

    role = "ctc"

    def _read(self, output: Any) -> np.ndarray:
        return to_log_probs(output, self._labels)

    def _make_advance(self, beams: Sequence[Beam], neural_scores: LmScores) -> Advance:
        return lambda outputs, _: neural_scores.run_searches(
            beams, lambda index, scores: search_ctc(beams[index], self._config, outputs[index], scores)
        )

    def _align(self, output: np.ndarray, tokens: np.ndarray) -> Alignment:
        return align(output, tokens, self._labels, _ALIGNMENT_MARGIN)
