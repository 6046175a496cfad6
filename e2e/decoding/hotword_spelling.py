"""The two spellings of a hotword: the one that a model can write, and the one that the user typed."""

import logging
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

from e2e.decoding.word_times import with_spelling
from e2e.hypothesis import Hypothesis, split_words, word_spans
from e2e.search.hotword_list import brief
from e2e.text.normalizer import Normalizer
from e2e.text.verbalization import verbalizations
from e2e.text.vocabulary import Vocabulary
from lm.support.errors import abbreviated_list

log = logging.getLogger(__name__)

_plain = Normalizer()


class HotwordSpelling:
    """A list of hotwords, normalised for a search, and written as typed in its results.

    If `vocabulary` cannot write a phrase, its numerals are spelled out and its accents are dropped.
    """

    def __init__(
        self, phrases: tuple[str, ...], normalizer: Normalizer, vocabulary: Vocabulary | None
    ) -> None:
        searched: dict[str, None] = {}
        unspeakable = []
        self._typed: dict[tuple[str, ...], str] = {}
        for phrase in filter(None, (" ".join(phrase.split()) for phrase in phrases)):
            # What is left of "C++" would match every "c".
            if 2 * len(_plain(phrase)) <= len(unicodedata.normalize("NFC", phrase)) or not _terms(phrase):
                unspeakable.append(brief(phrase))
                continue
            spoken = _spoken_form(phrase, normalizer, vocabulary)
            searched[spoken] = None
            self._typed.setdefault(tuple(key for key, _, _ in _terms(spoken)), phrase)
        if unspeakable:
            log.warning(
                f"Hotwords that are mostly symbols are left out: {abbreviated_list(unspeakable)}. "
                "Spell them as they are said."
            )
        self.searched = tuple(searched)
        """The phrases as the search should look for them."""
        self._lengths = sorted({len(keys) for keys in self._typed}, reverse=True)

    def matches(self, text: str) -> Iterator[tuple[int, int, str]]:
        """Yield the start, the end and the typed form of each hotword in `text`. The longest match wins."""
        terms = _terms(text) if self._typed else []
        keys = tuple(key for key, _, _ in terms)
        position = 0
        while position < len(keys):
            candidates = (keys[position : position + length] for length in self._lengths)
            match = next(filter(self._typed.__contains__, candidates), ())
            if match:
                yield terms[position][1], terms[position + len(match) - 1][2], self._typed[match]
            position += len(match) or 1

    def text_as_typed(self, text: str) -> str:
        """Return the text with each hotword as it was typed. The punctuation around it stays."""
        for start, end, typed in reversed(list(self.matches(text))):
            (_, first, _), *_ = terms = _terms(typed)
            before = text[:start].removesuffix(typed[:first])  # so that "Inc." gets no second full stop
            text = before + typed + text[end:].removeprefix(typed[terms[-1][2] :])
        return text

    def as_typed(self, hypothesis: Hypothesis) -> Hypothesis:
        """Return the hypothesis with each hotword as it was typed, in its text and in its words."""
        text = self.text_as_typed(hypothesis.text)
        if text == hypothesis.text:
            return hypothesis
        words = with_spelling(hypothesis.words, split_words(text)) if hypothesis.words else ()
        return replace(hypothesis, text=text, words=words)


hotword_spelling = lru_cache(maxsize=8)(HotwordSpelling)
"""Returns a cached `HotwordSpelling`, since a long list takes longer to normalise than a clip to search."""


def _spoken_form(phrase: str, normalizer: Normalizer, vocabulary: Vocabulary | None) -> str:
    """Return the first normalised form that the vocabulary can write. Without one, the search refuses it."""
    normalized = normalizer(phrase)

    def can_write(form: str) -> bool:
        return vocabulary is None or all(map(vocabulary.can_spell, form.replace(" ", "")))

    if can_write(normalized):
        return normalized
    forms = verbalizations(phrase, normalizer, None)
    unaccented = (re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", form)) for form in forms)
    return next(filter(can_write, [*forms, *unaccented]), normalized)


def _terms(text: str) -> list[tuple[str, int, int]]:
    """Return the normalised form, the start and the end of each stretch of letters in each word of `text`."""
    letters = "".join(
        "'" if character in "'’" else "x" if unicodedata.category(character)[0] in "LMN" else " "
        for character in text
    )
    pattern = re.compile("x+(?:'x+)*")
    spans = (term.span() for word in word_spans(text) for term in pattern.finditer(letters, *word))
    return [(_plain(text[start:end]), start, end) for start, end in spans]
