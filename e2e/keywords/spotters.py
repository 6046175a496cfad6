"""Keyword spotting by acoustic score, which also finds keywords that the 1-best transcript missed."""

import logging
import math
import string
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

from rapidfuzz.distance import Levenshtein

from e2e.decoding.ctc import CtcDecoding
from e2e.hypothesis import Hypothesis, Word
from e2e.keywords.ctc import TokenIndex, find_matches
from e2e.keywords.phrases import DEFAULT_THRESHOLD, Keyword, TextIndex, logistic, overlap
from e2e.recognizers.base import Recognizer
from e2e.recognizers.combination import PairedEncoding
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import is_spaceless
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

# The weights of a hit's log-odds, fitted by logistic regression on dev sets: see docs/keywords.md.
_BIAS = -1.26
_COST_WEIGHT = -3.0  # on the square root of the cost per letter
_LENGTH_WEIGHT = 0.31  # on the number of letters
_TRANSCRIPT_WEIGHT = 5.3  # on the transcript's confidence, where it has the keyword
_SPLIT_WEIGHT = 0.8  # if the transcript has more words there than the keyword has

_MAX_LETTERS = 12
_LETTERS_PER_CHARACTER = 3  # in a script without spaces
_MAX_NATS_PER_LETTER = 3.0  # CTC matches that cost more are dropped
_MAX_EDITS_PER_LETTER = 0.45  # words that differ more from a keyword are not rescored


class Candidate(NamedTuple):
    """A possible occurrence of one spoken `form` of a keyword, from `start` to `end` in seconds.

    `cost` is a log-likelihood ratio: by how many nats the model prefers its best hypothesis to the keyword.
    """

    keyword: Keyword
    form: str
    start: float
    end: float
    cost: float


def _letter_count(form: str) -> int:
    """Return the length of a spoken form in letters, capped at `_MAX_LETTERS`."""
    return min(len(form) * (_LETTERS_PER_CHARACTER if is_spaceless(form) else 1), _MAX_LETTERS)


def _confidence(candidate: Candidate, decoded_words: Sequence[str], in_transcript: Word | None) -> float:
    """Return a candidate's calibrated confidence.

    `decoded_words` are the transcript's words at that time, and `in_transcript` is the keyword's hit among
    them, if there is one. If not, only the shortest missing word counts towards the length, so that the rest
    of a phrase cannot make up for one wrong word. More words than the keyword has raise the confidence, since
    a model often splits a word that it does not know.
    """
    words = candidate.form.split()
    doubtful = (
        candidate.form if in_transcript else min(Counter(words) - Counter(decoded_words) or words, key=len)
    )
    letters = _letter_count(doubtful)
    log_odds = _BIAS + _COST_WEIGHT * math.sqrt(candidate.cost / letters) + _LENGTH_WEIGHT * letters
    if in_transcript:
        log_odds += _TRANSCRIPT_WEIGHT * in_transcript.confidence
    if len(decoded_words) > len(words):
        log_odds += _SPLIT_WEIGHT
    return logistic(log_odds)


class ScoringSpotter(ABC):
    """A `Spotter` that calibrates the costs of a subclass's `candidates` into confidences.

    A keyword that is in the 1-best transcript always gets at least `DEFAULT_THRESHOLD`.
    """

    def __init__(self, recognizer: Recognizer, keywords: Sequence[Keyword]) -> None:
        self.recognizer = recognizer
        self.keywords = keywords

    def __call__(self, encoded: Any) -> tuple[Hypothesis, list[Word]]:
        settings = self.recognizer.settings
        (best,) = self.recognizer.decode([encoded], settings)
        index = TextIndex(best.words, self.recognizer.normalizer, best.language or settings.language)
        in_transcript = {keyword: list(index.find(keyword)) for keyword in self.keywords}
        hits = [
            replace(hit, confidence=DEFAULT_THRESHOLD) for found in in_transcript.values() for hit in found
        ]
        normalized = [(word, self.recognizer.normalizer(word.text)) for word in best.words]
        for candidate in self.candidates(encoded, best, in_transcript):
            hit = Word(candidate.keyword.text, candidate.start, candidate.end, 0.0)
            decoded_words = [text for word, text in normalized if overlap(hit, word)]
            text_hit = next(
                (other for other in in_transcript[candidate.keyword] if overlap(hit, other)), None
            )
            hits.append(replace(hit, confidence=_confidence(candidate, decoded_words, text_hit)))
        return best, hits

    @abstractmethod
    def candidates(
        self, encoded: Any, best: Hypothesis, in_transcript: Mapping[Keyword, list[Word]]
    ) -> Iterator[Candidate]:
        """Yield one clip's candidates. `in_transcript` has each keyword's hits in the `best` hypothesis."""


class CtcSpotter(ScoringSpotter):
    """Searches the CTC head's log-probabilities at every frame, whatever the transcript has there."""

    def __init__(self, recognizer: Recognizer, keywords: Sequence[Keyword], head: CtcDecoding) -> None:
        super().__init__(recognizer, keywords)
        self._head = head
        self._tokens = TokenIndex(head.vocabulary)
        self._graphs = [
            (keyword, form, graph)
            for keyword in keywords
            for form in keyword.forms
            if (graph := self._tokens.keyword_graph(form))
        ]
        spellable = {keyword for keyword, *_ in self._graphs}
        if unspellable := [keyword.text for keyword in keywords if keyword not in spellable]:
            log.warning(
                f"The CTC head cannot spell {abbreviated_list(unspellable)}, so only the transcript is "
                "searched for it."
            )

    def candidates(
        self, encoded: Any, best: Hypothesis, in_transcript: Mapping[Keyword, list[Word]]
    ) -> Iterator[Candidate]:
        encoding = encoded.first if isinstance(encoded, PairedEncoding) else encoded
        costs = self._tokens.frame_costs(self._head.output(encoding))
        frame_seconds = self._head.row_seconds
        for keyword, form, graph in self._graphs:
            for first, end, cost in find_matches(costs, graph, _MAX_NATS_PER_LETTER * _letter_count(form)):
                yield Candidate(keyword, form, first * frame_seconds, end * frame_seconds, cost)


class RescoringSpotter(ScoringSpotter):
    """Substitutes a keyword for similarly spelled words of the transcript, and rescores that text.

    It works with any model that can score a given text.
    """

    def candidates(
        self, encoded: Any, best: Hypothesis, in_transcript: Mapping[Keyword, list[Word]]
    ) -> Iterator[Candidate]:
        settings = self.recognizer.settings
        if settings.lm or settings.neural_lm:  # an LM can erase all trace of an out-of-vocabulary word
            without_lm = SearchSettings(language=best.language).with_runtime(settings.runtime)
            (best,) = self.recognizer.decode([encoded], without_lm)
        texts = [word.text for word in best.words]
        normalized = [self.recognizer.normalizer(text).replace(" ", "") for text in texts]
        score = cache(lambda text: self.recognizer.fit_of(encoded, text))
        for keyword, text_hits in in_transcript.items():
            for hit in text_hits:
                cost = -math.log(min(hit.confidence + 1e-30, 1))
                yield Candidate(keyword, keyword.forms[0], hit.start, hit.end, cost)
            for form in keyword.forms:
                for first, end in _similar_spans(form, normalized):
                    span = Word(form, best.words[first].start, best.words[end - 1].end, 0.0)
                    if any(overlap(span, hit) for hit in text_hits):
                        continue
                    substituted = [
                        *texts[:first],
                        _match_style(form, " ".join(texts[first:end])),
                        *texts[end:],
                    ]
                    with suppress(InputError):  # the text cannot be tokenised, or is too long for the clip
                        cost = score(" ".join(texts)) - score(" ".join(substituted))
                        yield Candidate(keyword, form, span.start, span.end, max(cost, 0.0))


def _similar_spans(form: str, words: Sequence[str]) -> Iterator[tuple[int, int]]:
    """Yield the non-overlapping spans of `words` within a small edit distance of `form`, nearest first."""
    letters = form.replace(" ", "")
    taken: set[int] = set()
    spans = (
        (Levenshtein.normalized_distance(letters, "".join(words[first:end])), first, end)
        for first in range(len(words))
        for end in range(first + 1, min(first + form.count(" ") + 3, len(words)) + 1)
    )
    for distance, first, end in sorted(spans):
        if distance <= _MAX_EDITS_PER_LETTER and taken.isdisjoint(range(first, end)):
            taken.update(range(first, end))
            yield first, end


def _match_style(form: str, old: str) -> str:
    """Return `form` with the capitalisation and the outer punctuation of the `old` words that it replaces."""
    inner = old.strip(string.punctuation + "¿¡«»“”…") or old
    if inner[1:].isupper():
        cased = form.upper()
    elif inner.istitle():
        cased = string.capwords(form)
    else:
        cased = form
    if inner[0].isupper():
        cased = cased[0].upper() + cased[1:]
    return old.replace(inner, cased, 1)
