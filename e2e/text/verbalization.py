"""Verbalization: the spoken forms of non-standard words such as 1984, 3rd, 5%, $2.50 and Mr.

This is text normalisation as speech synthesis knows it (Sproat et al., 2001). A numeral has several
verbalizations, and only the audio says which is right, so this module lists them all. A search takes the one
that its LM scores highest, and forced alignment the one that is nearest to what was recognised.
"""

import re
from collections.abc import Callable
from functools import lru_cache
from itertools import islice, product

from e2e.text.languages import base_language, language_with_region
from e2e.text.numerals import Numeral, numeral_pattern
from e2e.text.unit_names import TITLES

Normalize = Callable[[str], str]

_MAX_VERBALIZATIONS = 64
_CACHE_ENTRIES = 1 << 14
_TITLE = re.compile(rf"\b({'|'.join(sorted({title for titles in TITLES.values() for title in titles}))})\b")
_DIGIT_OR_TITLE = re.compile(rf"\d|{_TITLE.pattern}")
_spoken_forms = lru_cache(maxsize=_CACHE_ENTRIES)(Numeral.spoken_forms)


def has_nonstandard_words(text: str) -> bool:
    """Whether a text has a non-standard word: a numeral, or an abbreviated title such as Mr."""
    return _DIGIT_OR_TITLE.search(text) is not None


def verbalizations(text: str, normalize: Normalize, language: str | None) -> list[str]:
    """Return the normalised verbalizations of a short text. The first item is the text as it is written."""
    if not has_nonstandard_words(text):
        return [normalize(text)]
    normalized = (tuple(dict.fromkeys(map(normalize, span))) for span in _spans(text, language))
    spoken = islice(product(*filter(any, normalized)), _MAX_VERBALIZATIONS)
    return list(dict.fromkeys([normalize(text), *map(" ".join, spoken)]))


def _spans(text: str, language: str | None) -> list[tuple[str, ...]]:
    """Split a text into spans, and return each span's forms, of which the written one is first.

    A non-standard word is a span of its own, with its verbalizations. The text between them has one form.
    """
    titles = TITLES.get(base_language(language), {})

    def with_titles(words: str) -> list[tuple[str, ...]]:
        return [
            (part, *titles[part].split("/")) if part in titles else (part,) for part in _TITLE.split(words)
        ]

    code = language_with_region(language)
    spans: list[tuple[str, ...]] = []
    start = 0
    for match in numeral_pattern(code).finditer(text):
        spans += with_titles(text[start : match.start()])
        spans.append((match[0], *_spoken_forms(Numeral.of(match, code))))
        start = match.end()
    return spans + with_titles(text[start:])
