"""Two-pass decoding: one head's search, and then n-best rescoring by other heads and by a neural LM."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from e2e.decoding.base import Decoding, SearchContext, with_parts
from e2e.decoding.defaults import is_joint, searching_head
from e2e.decoding.encoding import Encoding
from e2e.decoding.frame_synchronous import FrameSynchronousDecoding
from e2e.decoding.hotword_spelling import HotwordSpelling, hotword_spelling
from e2e.decoding.language_models import FusionLms
from e2e.decoding.runaway import without_runaway
from e2e.hypothesis import Hypothesis
from e2e.search.internal_lm import InternalLm
from e2e.search.prefixes.search import PrefixSearch
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer

_MAX_RESCORED_TEXTS = 8  # for an LM that can only rescore, unless --rescore asks for the whole beam


@dataclass(frozen=True)
class DecodingPasses:
    """A network's heads and language models, set up to decode under resolved settings."""

    heads: Mapping[str, Decoding]
    settings: SearchSettings
    lms: FusionLms
    normalizer: Normalizer
    internal_lm: InternalLm | None = None
    threads: int = 1

    @property
    def head(self) -> Decoding:
        """The head that runs the first pass."""
        return searching_head(self.heads, self.settings.search)

    @cached_property
    def hotwords(self) -> HotwordSpelling:
        """The hotwords, as the first pass looks for them and as they were typed."""
        return hotword_spelling(self.settings.all_hotwords, self.normalizer, self.head.vocabulary)

    @property
    def rescoring_heads(self) -> dict[str, Decoding]:
        """The heads that rescore the n-best list, in place of taking part in a frame-synchronous search."""
        if not (self.settings.rescore and isinstance(self.head, FrameSynchronousDecoding)):
            return {}
        return {name: head for name, head in self.heads.items() if head is not self.head}

    def nbest(self, encodings: Sequence[Encoding]) -> list[list[Hypothesis]]:
        """Return each clip's n-best list after both passes."""
        return self.after_first_pass(encodings, self.head.search(encodings, self._first_pass))

    def texts(self, encodings: Sequence[Encoding]) -> list[str]:
        """Return only each clip's best text, which may take less work than `nbest`."""
        context = self._first_pass
        if self._has_second_pass or not isinstance(self.head, FrameSynchronousDecoding):
            return [best.text for best, *_ in self.nbest(encodings)]
        return [
            self.nbest([encoding])[0][0].text
            if context.max_bonus_per_token and self.head.may_have_run_away(text, encoding, context)
            else text
            for encoding, text in zip(encodings, self.head.best_texts(encodings, context), strict=True)
        ]

    def score_parts(self, encoding: Encoding, text: str) -> dict[str, float]:
        """Return the weighted terms of any `text`'s score. The heads' scores are summed into ``acoustic``."""
        weights = self.settings.term_weights()
        if is_joint(self.heads, self.settings):
            acoustic = sum(
                weights[name] * self._log_prob(head, encoding, text)
                for name, head in self.heads.items()
                if weights[name]
            )
        else:
            acoustic = self._log_prob(self.head, encoding, text)
        ngram = self.lms.ngram
        units = ngram.units.split(text) if ngram else text.split()
        tokens = self.head.tokenize(text)
        parts = {"acoustic": acoustic, "length": weights["length"] * len(units)}
        if ngram and weights["lm"]:
            oov_letters = sum(
                len(unit) for unit in units if not (unit in ngram or unit in self._hotword_words)
            )
            is_forbidden = oov_letters and self.settings.closed_vocabulary
            parts["lm"] = weights["lm"] * ngram.score(units)
            parts["unknown"] = -math.inf if is_forbidden else -weights["unknown"] * oov_letters
        if self.internal_lm and weights["prior"]:
            parts["prior"] = -weights["prior"] * self.internal_lm.log_prob(tokens)
        for score in self._neural_lm_scores([tokens], [text]):
            parts[self._neural_lm_term] = self._neural_lm_weight * score
        return parts

    def streaming_search(self) -> PrefixSearch | None:
        """Return the first pass's search if it can go a chunk at a time, and otherwise None."""
        if isinstance(self.head, FrameSynchronousDecoding):
            return self.head.prefix_search(self._first_pass)
        return None

    def streaming_input(self, outputs: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return what `streaming_search` takes, given each head's output for the same frames."""
        assert isinstance(self.head, FrameSynchronousDecoding)
        return self.head.search_input(outputs, self._first_pass)

    def after_first_pass(
        self, encodings: Sequence[Encoding], lists: Sequence[list[Hypothesis]]
    ) -> list[list[Hypothesis]]:
        """Mend the n-best lists that ran away, and rescore all if the settings call for that."""
        mended = without_runaway(self.head, encodings, lists, self._first_pass)
        if not self._has_second_pass:
            return mended
        return [self._rescored(*pair)[: self.settings.nbest] for pair in zip(encodings, mended, strict=True)]

    @cached_property
    def _first_pass(self) -> SearchContext:
        settings = self.settings.updated(hotwords=self.hotwords.searched, hotwords_file=None)
        if self._has_second_pass:
            beam = settings.beam or 1
            wanted = beam if settings.rescore else min(beam, _MAX_RESCORED_TEXTS)
            settings = settings.updated(nbest=max(settings.nbest, wanted))
        return self._context(settings)

    @cached_property
    def _hotword_words(self) -> set[str]:
        """The single words of the hotword phrases, which pay no OOV penalty."""
        return {word for phrase in self.hotwords.searched for word in phrase.split()}

    @property
    def _neural_lm_term(self) -> str:
        return self._context(self.settings).neural_lm_term

    @property
    def _neural_lm_weight(self) -> float:
        return self.settings.term_weights()[self._neural_lm_term]

    @property
    def _has_second_pass(self) -> bool:
        return self.settings.rescore or bool(self.lms.rescorer and self._neural_lm_weight)

    def _context(self, settings: SearchSettings) -> SearchContext:
        neural = None if settings.rescore else self.lms.neural
        return SearchContext(
            settings, self.normalizer, self.heads, self.lms.ngram, neural, self.internal_lm, self.threads
        )

    def _log_prob(self, head: Decoding, encoding: Encoding, text: str) -> float:
        key = head.name, text, self.settings.language, self.settings.prompt
        if key not in encoding.log_probs:
            (encoding.log_probs[key],) = head.log_probs(
                encoding, [head.tokenize(text)], self.settings.language
            )
        return encoding.log_probs[key]

    def _neural_lm_scores(self, sentences: Sequence[Sequence[int]], texts: Sequence[str]) -> Sequence[float]:
        """Return the neural LM's log-probability of each sentence, or nothing if none has a weight."""
        if not self._neural_lm_weight:
            return []
        if self.lms.neural:
            return self.lms.neural.sentence_scores(sentences)
        return self.lms.rescorer.scores(texts) if self.lms.rescorer else []

    def _rescored(self, encoding: Encoding, hypotheses: list[Hypothesis]) -> list[Hypothesis]:
        sentences = [each.tokens for each in hypotheses]
        texts = [each.text for each in hypotheses]
        parts = [dict(each.parts) for each in hypotheses]
        unweighted: dict[str, Sequence[float]] = {}  # the new scores of all hypotheses, by term
        for name, head in self.rescoring_heads.items():
            shares_tokens = head.vocabulary is self.head.vocabulary
            tokens = sentences if shares_tokens else list(map(head.tokenize, texts))
            unweighted[name] = head.log_probs(encoding, tokens, self.settings.language)
            unweighted[self.head.name] = [terms[self.head.name] for terms in parts]
        if len(lm_scores := self._neural_lm_scores(sentences, texts)):
            unweighted[self._neural_lm_term] = lm_scores
        weights = self.settings.term_weights()
        for name, scores in unweighted.items():
            for terms, score in zip(parts, scores, strict=True):
                terms[name] = weights[name] * score
        return sorted(map(with_parts, hypotheses, parts), key=lambda hypothesis: -hypothesis.score)
