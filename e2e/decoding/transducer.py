"""Decoding a transducer (RNN-T; Graves, 2012): beam search and forced alignment."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from e2e.decoding.alignment_map import AlignmentMap
from e2e.decoding.base import DecodingDefaults, SearchContext
from e2e.decoding.encoding import Encoding
from e2e.decoding.frame_synchronous import FrameSynchronousDecoding
from e2e.hypothesis import Word
from e2e.search.labels import read_labels
from e2e.search.transducer.lattice import LOG_ZERO, TOKEN_ARC, rnnt_forward_backward
from e2e.search.transducer.model import TransducerModel, align, rnnt_lattice
from e2e.search.transducer.search import TransducerSearch


class TransducerDecoding(FrameSynchronousDecoding):
    """The decoding of a transducer, whose output for a clip is the joiner's input [frames, hidden]."""

    defaults = DecodingDefaults(beam=16, lm_weight=0.4, ctc_weight_range=(0.0, 0.9))
    has_internal_lm = True

    @cached_property
    def model(self) -> TransducerModel:
        return self.backend.transducer()

    def prefix_search(self, context: SearchContext) -> TransducerSearch:
        return TransducerSearch(
            self.model,
            prior=context.internal_lm,
            prior_weight=context.settings.term_weights()["prior"],
            ctc_weight=_first_pass_ctc_weight(context),
            **self.search_options(context),
        )

    def search_input(self, outputs: Mapping[str, np.ndarray], context: SearchContext) -> np.ndarray:
        if _first_pass_ctc_weight(context):
            return np.concatenate([outputs[self.name], outputs["ctc"]], axis=1)
        return outputs[self.name]

    def log_probs(
        self, encoding: Encoding, sentences: Sequence[Sequence[int]], language: str | None
    ) -> list[float]:
        totals = (self._forward_backward(encoding, sentence)[0] for sentence in sentences)
        return [total if total > LOG_ZERO / 2 else -np.inf for total in totals]

    def align(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> tuple[Word, ...]:
        labels = read_labels(self.vocabulary.pieces, self.vocabulary.blank)
        alignment = align(
            self.model, self.output(encoding), np.array(tokens, np.int32), labels, splits_spaceless=True
        )
        return alignment.words(self.frame_seconds, alignment.acoustic_confidences)

    def alignment_map(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> AlignmentMap:
        _, posteriors = self._forward_backward(encoding, tokens)
        return AlignmentMap("transducer", posteriors[TOKEN_ARC, :, :-1].T, self.token_labels(tokens))

    def _forward_backward(self, encoding: Encoding, tokens: Sequence[int]) -> tuple[float, np.ndarray]:
        """Return log P(tokens), and the posterior of each arc of their RNN-T lattice."""
        return rnnt_forward_backward(
            rnnt_lattice(self.model, self.output(encoding), tokens, self.vocabulary.blank), True
        )


def _first_pass_ctc_weight(context: SearchContext) -> float:
    """Return CTC's weight in the search itself. With ``rescore``, CTC scores only the n-best list."""
    return 0.0 if context.settings.rescore else context.settings.ctc_weight or 0.0
