"""Connectionist temporal classification."""

from collections.abc import Sequence

import numpy as np

from e2e.decoding.alignment_map import AlignmentMap
from e2e.decoding.base import SearchContext
from e2e.decoding.encoding import Encoding
from e2e.decoding.framewise import FramewiseHead
from e2e.hypothesis import Hypothesis, Word
from e2e.search import CtcBeamSearch
from e2e.search.alignment import align_words, ctc_log_prob, occupancy
from e2e.search.attention.beam import Choices
from e2e.search.attention.ctc_prefix import CtcPrefixScorer
from e2e.search.attention.scorers import Scorer
from e2e.search.attention.spelled import SpelledScorer
from e2e.search.greedy import greedy_tokens
from e2e.text.vocabulary import Vocabulary


class CtcHead(FramewiseHead):
    """A clip's output is its log-probabilities, [frames, tokens]."""

    role, title, beam = "ctc", "trained CTC head", 32
    facts = ("subsampling",)

    def prefix_search(self, guidance: SearchContext) -> CtcBeamSearch:
        return CtcBeamSearch(**self._search_options(guidance))

    def search(self, encodings: Sequence[Encoding], guidance: SearchContext) -> list[list[Hypothesis]]:
        if guidance.settings.search == "greedy":
            return [[self._greedy(encoding.outputs[self.role])] for encoding in encodings]
        return super().search(encodings, guidance)

    def texts(self, encodings: Sequence[Encoding], guidance: SearchContext) -> list[str]:
        if guidance.settings.search == "greedy":
            return [best.text for (best,) in self.search(encodings, guidance)]
        return super().texts(encodings, guidance)

    def draft(self, encoding: Encoding) -> list[int]:
        return greedy_tokens(encoding.outputs[self.role], self.vocabulary.blank)

    def scorer(
        self,
        batch: Sequence[Encoding],
        vocabulary: Vocabulary,
        choices: Choices,
        guidance: SearchContext,
    ) -> Scorer:
        outputs = [encoding.outputs[self.role] for encoding in batch]
        if vocabulary is not self.vocabulary:
            return SpelledScorer(outputs, self.vocabulary, vocabulary, choices)
        return CtcPrefixScorer(outputs, self.vocabulary.blank)

    def log_probs(
        self, encoding: Encoding, sentences: Sequence[Sequence[int]], language: str | None
    ) -> list[float]:
        log_probs = encoding.outputs[self.role]
        return [ctc_log_prob(log_probs, sentence, self.vocabulary.blank) for sentence in sentences]

    def words(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> tuple[Word, ...]:
        vocabulary = self.vocabulary
        return align_words(
            encoding.outputs[self.role], tokens, vocabulary.pieces, vocabulary.blank, self._step
        )

    def picture(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> AlignmentMap:
        weights = occupancy(encoding.outputs[self.role], tokens, self.vocabulary.blank)
        return AlignmentMap("CTC", weights, self._names(tokens))

    @property
    def _step(self) -> float:
        return self.frame_seconds * self.layers.subsampling

    def _greedy(self, log_probs: np.ndarray) -> Hypothesis:
        tokens, score = greedy_tokens(log_probs, self.vocabulary.blank), float(log_probs.max(axis=1).sum())
        return Hypothesis(self.vocabulary.decode(tokens), score, {self.role: score}, tokens=tuple(tokens))
