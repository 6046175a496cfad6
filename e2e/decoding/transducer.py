"""The transducer: a joiner labels each frame, in the light of what a predictor has read so far."""

from collections.abc import Sequence

import numpy as np

from e2e.decoding.alignment_map import AlignmentMap
from e2e.decoding.base import SearchContext
from e2e.decoding.encoding import Encoding
from e2e.decoding.framewise import FramewiseHead
from e2e.hypothesis import Word
from e2e.search.labels import read_labels
from e2e.search.transducer.grid import EMIT, NEVER, occupancies
from e2e.search.transducer.joint import TransducerModel, align, grid_of
from e2e.search.transducer.search import TransducerSearch


class TransducerHead(FramewiseHead):
    """A clip's output is what the joiner takes of its frames, [frames, hidden]."""

    layers: TransducerModel
    role, title, beam, lm_weight, subtracts_prior = "transducer", "transducer", 16, 0.4, True
    facts = ("state_size", "context")

    def prefix_search(self, guidance: SearchContext) -> TransducerSearch:
        weight = guidance.settings.term_weights()["prior"]
        options = self._search_options(guidance)
        return TransducerSearch(self.layers, prior=guidance.prior, prior_weight=weight, **options)

    def log_probs(
        self, encoding: Encoding, sentences: Sequence[Sequence[int]], language: str | None
    ) -> list[float]:
        totals = (self._paths(encoding, sentence)[0] for sentence in sentences)
        return [total if total > NEVER / 2 else -np.inf for total in totals]

    def words(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> tuple[Word, ...]:
        labels = read_labels(self.vocabulary.pieces, self.vocabulary.blank)
        alignment = align(self.layers, encoding.outputs[self.role], np.array(tokens, np.int32), labels)
        return alignment.words(self.frame_seconds, alignment.evidence)

    def picture(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> AlignmentMap:
        return AlignmentMap(
            "transducer", self._paths(encoding, tokens)[1][EMIT, :, :-1].T, self._names(tokens)
        )

    def _paths(self, encoding: Encoding, tokens: Sequence[int]) -> tuple[float, np.ndarray]:
        grid = grid_of(self.layers, encoding.outputs[self.role], tokens, self.vocabulary.blank)
        return occupancies(grid, True)
