"""Decoding a CTC head (Graves et al., 2006): greedy search, prefix beam search and forced alignment."""

from collections.abc import Sequence

import numpy as np

from e2e.decoding.alignment_map import AlignmentMap
from e2e.decoding.base import DecodingDefaults, SearchContext
from e2e.decoding.encoding import Encoding
from e2e.decoding.frame_synchronous import FrameSynchronousDecoding
from e2e.hypothesis import Hypothesis, Word
from e2e.search import CtcBeamSearch
from e2e.search.alignment import align_words, ctc_log_prob, ctc_posteriors
from e2e.search.attention.beam import Choices
from e2e.search.attention.ctc_character_prefix import CharacterCtcPrefixScorer
from e2e.search.attention.ctc_prefix import CtcPrefixScorer
from e2e.search.attention.scorers import Scorer
from e2e.search.greedy import greedy_tokens
from e2e.text.vocabulary import Vocabulary


class CtcDecoding(FrameSynchronousDecoding):
    """The decoding of a CTC head, whose output for a clip is its log-probabilities [frames, tokens]."""

    defaults = DecodingDefaults(beam=32)

    @property
    def row_seconds(self) -> float:
        return self.frame_seconds * self.backend.metadata["subsampling"]

    def prefix_search(self, context: SearchContext) -> CtcBeamSearch:
        return CtcBeamSearch(**self.search_options(context))

    def search(self, encodings: Sequence[Encoding], context: SearchContext) -> list[list[Hypothesis]]:
        if context.settings.search == "greedy":
            return [[self._best_path(self.output(encoding))] for encoding in encodings]
        return super().search(encodings, context)

    def best_texts(self, encodings: Sequence[Encoding], context: SearchContext) -> list[str]:
        if context.settings.search == "greedy":
            return [best.text for (best,) in self.search(encodings, context)]
        return super().best_texts(encodings, context)

    def greedy_tokens(self, encoding: Encoding) -> list[int]:
        return greedy_tokens(self.output(encoding), self.vocabulary.blank)

    def joint_scorer(self, batch: Sequence[Encoding], vocabulary: Vocabulary, choices: Choices) -> Scorer:
        """Return the CTC prefix scorer of joint CTC/attention decoding (Watanabe et al., 2017)."""
        log_probs = list(map(self.output, batch))
        if vocabulary is not self.vocabulary:
            return CharacterCtcPrefixScorer(log_probs, self.vocabulary, vocabulary, choices)
        return CtcPrefixScorer(log_probs, self.vocabulary.blank)

    def log_probs(
        self, encoding: Encoding, sentences: Sequence[Sequence[int]], language: str | None
    ) -> list[float]:
        return [ctc_log_prob(self.output(encoding), each, self.vocabulary.blank) for each in sentences]

    def align(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> tuple[Word, ...]:
        vocabulary = self.vocabulary
        return align_words(
            self.output(encoding), tokens, vocabulary.pieces, vocabulary.blank, self.row_seconds
        )

    def alignment_map(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> AlignmentMap:
        weights = ctc_posteriors(self.output(encoding), tokens, self.vocabulary.blank)
        return AlignmentMap("CTC", weights, self.token_labels(tokens))

    def _best_path(self, log_probs: np.ndarray) -> Hypothesis:
        tokens = greedy_tokens(log_probs, self.vocabulary.blank)
        score = float(log_probs.max(axis=1).sum())
        return Hypothesis(self.vocabulary.decode(tokens), score, {self.name: score}, tokens=tuple(tokens))
