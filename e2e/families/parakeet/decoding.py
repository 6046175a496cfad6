"""Decoding Parakeet's transducer, which may write capitals and punctuation, and several tokens at a frame."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from e2e.decoding.alignment_map import AlignmentMap
from e2e.decoding.base import DecodingDefaults, SearchContext
from e2e.decoding.encoding import Encoding
from e2e.decoding.written_form import WrittenFormDecoding
from e2e.hypothesis import Hypothesis
from e2e.search.transducer.label_synchronous import LabelSynchronousTransducer


class TdtDecoding(WrittenFormDecoding):
    """A label-synchronous beam search over all alignments, and the usual greedy search along one."""

    defaults = DecodingDefaults(beam=4, lm_weight=0.15, compensates_lm=True)

    @cached_property
    def decoder(self) -> LabelSynchronousTransducer:
        durations = self.backend.metadata["durations"]
        return LabelSynchronousTransducer(self.backend.transducer(), self.vocabulary.blank, durations)

    def search(self, encodings: Sequence[Encoding], context: SearchContext) -> list[list[Hypothesis]]:
        if context.settings.search != "greedy":
            return super().search(encodings, context)
        return [[self._best_path(self.output(encoding).memory)] for encoding in encodings]

    def alignment_map(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> AlignmentMap:
        posteriors = self._teacher_force(encoding, [tokens], language)[1][0, :-1]
        return AlignmentMap("transducer", posteriors, self.token_labels(tokens))

    def _best_path(self, encoded: np.ndarray) -> Hypothesis:
        tokens, score = self.decoder.greedy(encoded, self.backend.metadata["max_tokens_per_frame"])
        written = tuple(token for token in tokens if self.vocabulary.spellings[token])
        return Hypothesis(self.vocabulary.decode(written), score, {self.name: score}, tokens=written)
