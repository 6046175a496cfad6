"""From encodings to n-best lists: one head's search, and then the rescoring of its lists."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from e2e.decoding import plan
from e2e.decoding.base import Head, SearchContext, with_parts
from e2e.decoding.encoding import Encoding
from e2e.decoding.framewise import FramewiseHead
from e2e.decoding.language_models import FusionLms
from e2e.hypothesis import Hypothesis
from e2e.search.internal_lm import InternalLm
from e2e.search.prefixes.search import PrefixSearch
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer

_RESCORED_TEXTS = 8


@dataclass(frozen=True)
class Decoding:
    """A network's heads, their language models and resolved settings."""

    heads: Mapping[str, Head]
    settings: SearchSettings
    lms: FusionLms
    normalizer: Normalizer
    prior: InternalLm | None = None
    threads: int = 1

    @property
    def head(self) -> Head:
        return plan.searching_head(self.heads, self.settings.search)

    @property
    def rescoring_heads(self) -> dict[str, Head]:
        """The heads that the search itself cannot consult."""
        is_wanted = self.settings.rescore and isinstance(self.head, FramewiseHead)
        return {role: head for role, head in self.heads.items() if is_wanted and head is not self.head}

    def nbest(self, encodings: Sequence[Encoding]) -> list[list[Hypothesis]]:
        lists = self.head.search(encodings, self._first_pass)
        return [self.second_pass(*pair) for pair in zip(encodings, lists, strict=True)]

    def texts(self, encodings: Sequence[Encoding]) -> list[str]:
        if self._has_second_pass:
            return [best.text for best, *_ in self.nbest(encodings)]
        return self.head.texts(encodings, self._first_pass)

    def live_search(self) -> PrefixSearch | None:
        """The first pass, if it can go a chunk at a time."""
        return self.head.prefix_search(self._first_pass) if isinstance(self.head, FramewiseHead) else None

    def second_pass(self, encoding: Encoding, hypotheses: list[Hypothesis]) -> list[Hypothesis]:
        if not self._has_second_pass:
            return hypotheses
        return self._rescored(encoding, hypotheses)[: self.settings.nbest]

    @property
    def _first_pass(self) -> SearchContext:
        settings, beam = self.settings, self.settings.beam or 1
        if self._has_second_pass:
            wanted = beam if settings.rescore else min(beam, _RESCORED_TEXTS)
            settings = settings.updated(nbest=max(settings.nbest, wanted))
        return self._guidance(settings)

    @property
    def _neural_term(self) -> tuple[str, float]:
        name = self._guidance(self.settings).neural_part
        return name, self.settings.term_weights()[name]

    @property
    def _has_second_pass(self) -> bool:
        return self.settings.rescore or bool(self.lms.rescorer and self._neural_term[1])

    def _guidance(self, settings: SearchSettings) -> SearchContext:
        neural = None if settings.rescore else self.lms.neural
        return SearchContext(
            settings, self.normalizer, self.heads, self.lms.ngram, neural, self.prior, self.threads
        )

    def _rescored(self, encoding: Encoding, hypotheses: list[Hypothesis]) -> list[Hypothesis]:
        sentences, texts = [each.tokens for each in hypotheses], [each.text for each in hypotheses]
        weights, (name, weight), scores = self.settings.term_weights(), self._neural_term, {}
        parts = [dict(hypothesis.parts) for hypothesis in hypotheses]
        for role, head in self.rescoring_heads.items():
            is_alike = head.vocabulary is self.head.vocabulary
            own = sentences if is_alike else list(map(head.spell, texts))
            scores[role] = head.log_probs(encoding, own, self.settings.language)
            scores[self.head.role] = [terms[self.head.role] for terms in parts]
        if self.lms.neural and weight:
            scores[name] = self.lms.neural.sentence_scores(sentences)
        if self.lms.rescorer and weight:
            scores[name] = self.lms.rescorer.scores(texts)
        for part, column in scores.items():
            for terms, score in zip(parts, column, strict=True):
                terms[part] = weights[part] * score
        return sorted(map(with_parts, hypotheses, parts), key=lambda hypothesis: -hypothesis.score)
