"""Keywords in a model's transcript, and where the model very nearly wrote them."""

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

from e2e.hypothesis import Hypothesis, Word
from e2e.keywords.ctc import Speller, matches
from e2e.keywords.phrases import THRESHOLD, Keyword, TextIndex, logistic, overlap
from e2e.recognizers.base import Recognizer
from e2e.recognizers.combination import PairedEncoding
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import is_spaceless
from lm.support.errors import InputError, some

log = logging.getLogger(__name__)

# The terms of a hit's log-odds, fitted by logistic regression on dev sets: see docs/keywords.md.
_BIAS, _PER_ROOT_COST, _PER_LETTER, _IF_WRITTEN, _IF_SPLIT = -1.26, -3.0, 0.31, 5.3, 0.8
_MOST_LETTERS = 12
_HOPELESS = 3.0  # nats a letter
_MOST_UNLIKE = 0.45  # edits a letter


class Match(NamedTuple):
    """`cost` is by how many nats the model prefers what it likes best from `start` to `end`."""

    keyword: Keyword
    form: str
    start: float
    end: float
    cost: float


def _letters(form: str) -> int:
    return min(len(form) * (3 if is_spaceless(form) else 1), _MOST_LETTERS)


def _confidence(match: Match, heard: Sequence[str], written: Word | None) -> float:
    """The transcript has the words `heard` in that place, and may have the keyword `written` there.

    The rest of a phrase must not make up for one wrong word, so only the shortest of those counts. And a
    model that does not know a word often writes several in its place.
    """
    words = match.form.split()
    doubtful = match.form if written else min(Counter(words) - Counter(heard) or words, key=len)
    letters = _letters(doubtful)
    odds = _BIAS + _PER_ROOT_COST * math.sqrt(match.cost / letters) + _PER_LETTER * letters
    odds += _IF_WRITTEN * (written.confidence if written else 0) + _IF_SPLIT * (len(heard) > len(words))
    return logistic(odds)


class NearMissSpotter(ABC):
    """What the transcript has gets a confidence of one half at least."""

    def __init__(self, recognizer: Recognizer, keywords: Sequence[Keyword]) -> None:
        self.recognizer, self.keywords = recognizer, keywords

    def __call__(self, encoded: Any) -> tuple[Hypothesis, list[Word]]:
        settings = self.recognizer.settings
        (best,) = self.recognizer.decode([encoded], settings)
        index = TextIndex(best.words, self.recognizer.normalizer, best.language or settings.language)
        written = {keyword: list(index.find(keyword)) for keyword in self.keywords}
        hits = [replace(hit, confidence=THRESHOLD) for found in written.values() for hit in found]
        plain = [(word, self.recognizer.normalizer(word.text)) for word in best.words]
        for match in self.matches(encoded, best, written):
            hit = Word(match.keyword.text, match.start, match.end, 0.0)
            heard = [text for word, text in plain if overlap(hit, word)]
            same = next((other for other in written[match.keyword] if overlap(hit, other)), None)
            hits.append(replace(hit, confidence=_confidence(match, heard, same)))
        return best, hits

    @abstractmethod
    def matches(
        self, encoded: Any, best: Hypothesis, written: Mapping[Keyword, list[Word]]
    ) -> Iterator[Match]:
        """`written` are the keywords' places in the `best` transcript."""


class CtcSpotter(NearMissSpotter):
    """Searches every frame of the CTC head's output, whatever the transcript has there."""

    def __init__(self, recognizer: Recognizer, keywords: Sequence[Keyword], head: Any) -> None:
        super().__init__(recognizer, keywords)
        self._speller = Speller(head.vocabulary)
        self._step = head.row_seconds
        self._spelled = [
            (keyword, form, spellings)
            for keyword in keywords
            for form in keyword.forms
            if (spellings := self._speller.spellings(form))
        ]
        spelled = {keyword for keyword, *_ in self._spelled}
        if foreign := [keyword.text for keyword in keywords if keyword not in spelled]:
            log.warning(
                f"The model's CTC head lacks letters of {some(foreign)}. Only its transcript is searched."
            )

    def matches(
        self, encoded: Any, best: Hypothesis, written: Mapping[Keyword, list[Word]]
    ) -> Iterator[Match]:
        encoding = encoded.first if isinstance(encoded, PairedEncoding) else encoded
        costs = self._speller.costs(encoding.outputs["ctc"])
        for keyword, form, spellings in self._spelled:
            for first, end, cost in matches(costs, spellings, _HOPELESS * _letters(form)):
                yield Match(keyword, form, first * self._step, end * self._step, cost)


class SubstitutingSpotter(NearMissSpotter):
    """For any model: puts a keyword in place of words that are spelled like it, and has that text scored."""

    def matches(
        self, encoded: Any, best: Hypothesis, written: Mapping[Keyword, list[Word]]
    ) -> Iterator[Match]:
        settings = self.recognizer.settings
        if settings.lm or settings.neural_lm:  # it may have left no trace of a word that it lacks
            free = SearchSettings(language=best.language, device=settings.device, threads=settings.threads)
            (best,) = self.recognizer.decode([encoded], free)
        texts = [word.text for word in best.words]
        plain = [self.recognizer.normalizer(text).replace(" ", "") for text in texts]
        score = cache(lambda text: self.recognizer.fit_of(encoded, text))
        for keyword, places in written.items():
            for hit in places:
                yield Match(
                    keyword, keyword.forms[0], hit.start, hit.end, -math.log(min(hit.confidence + 1e-30, 1))
                )
            for form in keyword.forms:
                for first, end in _alike(form, plain):
                    span = Word(form, best.words[first].start, best.words[end - 1].end, 0.0)
                    if any(overlap(span, hit) for hit in places):
                        continue
                    changed = [*texts[:first], _styled(form, " ".join(texts[first:end])), *texts[end:]]
                    with suppress(InputError):  # the model cannot write it, or not in so short a clip
                        cost = score(" ".join(texts)) - score(" ".join(changed))
                        yield Match(keyword, form, span.start, span.end, max(cost, 0.0))


def _alike(form: str, words: Sequence[str]) -> Iterator[tuple[int, int]]:
    """Stretches of `words` that are spelled much like `form`, the most alike first, none overlapping."""
    letters, taken = form.replace(" ", ""), set[int]()
    stretches = (
        (Levenshtein.normalized_distance(letters, "".join(words[first:end])), first, end)
        for first in range(len(words))
        for end in range(first + 1, min(first + form.count(" ") + 3, len(words)) + 1)
    )
    for distance, first, end in sorted(stretches):
        if distance <= _MOST_UNLIKE and taken.isdisjoint(range(first, end)):
            taken.update(range(first, end))
            yield first, end


def _styled(form: str, old: str) -> str:
    """With the capitals and the outer punctuation of the `old` words."""
    inner = old.strip(string.punctuation + "¿¡«»“”…") or old
    cased = form.upper() if inner[1:].isupper() else string.capwords(form) if inner.istitle() else form
    return old.replace(inner, cased[0].upper() + cased[1:] if inner[0].isupper() else cased, 1)
