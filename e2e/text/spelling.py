"""Folding the spellings that a language treats as one: optional marks, and letters that have two forms."""

import re
import unicodedata
from collections.abc import Collection

from e2e.text.numerals import ascii_digits

_ARABIC_VOWEL_MARKS = "[\u064b-\u0652\u0670]+"
_HEBREW_POINTS = "[\u0591-\u05bd\u05bf\u05c1\u05c2\u05c4\u05c5\u05c7]+"  # with the cantillation marks
_CYRILLIC_STRESS_MARK = "(?<=[аеёиіїоуъыэєюя])[\u0300\u0301]"
_OPTIONAL_MARKS = {
    language: re.compile(rf"(?<=\S){marks}")
    for marks, languages in (
        (_ARABIC_VOWEL_MARKS, "ar arz ary apc fa ps ur"),
        (_HEBREW_POINTS, "he"),
        (_CYRILLIC_STRESS_MARK, "be bg ru uk"),
    )
    for language in languages.split()
}
# Lower case cannot tell these apart in a word that was written in capitals.
_CASE_FOLDING = {"ß": "ss", "ς": "σ"}
_LETTER_VARIANTS = {
    language: str.maketrans(_CASE_FOLDING | variants)
    for language, variants in {
        "": {},
        "ar": {"ٱ": "ا"},
        "fa": {"ي": "ی", "ك": "ک"},
        "fr": {"œ": "oe", "æ": "ae"},
        "ro": {"ş": "ș", "ţ": "ț"},
        "ru": {"ё": "е", "ѐ": "е", "ѝ": "и"},
        "ur": {"ي": "ی", "ك": "ک"},
        "uz": {"ʻ": "'"},
    }.items()
}
_LANGUAGES_WITH_BARE_CAPITALS = ("el", "fr")
_WORD = re.compile(r"[^\W\d]+")
_ACCENTS = re.compile("[\u0300-\u0302\u0308\u0313\u0314\u0327\u0342]")


def fold_spelling(text: str, language: str, in_capitals: Collection[str] = ()) -> str:
    """Return a normalised text in a form that is the same for all accepted spellings, with as many words.

    Args:
        language: A code without a region.
        in_capitals: The words whose accents do not count, from `words_in_capitals`.
    """
    if text.isascii():
        return text
    if marks := _OPTIONAL_MARKS.get(language):
        text = marks.sub("", text)
    text = ascii_digits(text).translate(_LETTER_VARIANTS.get(language, _LETTER_VARIANTS[""]))
    if in_capitals:
        text = _WORD.sub(
            lambda word: bare if (bare := _unaccented(word[0])) in in_capitals else word[0], text
        )
    return text


def words_in_capitals(written: str, language: str) -> set[str]:
    """Return, folded, the words that may have lost their accents by being written in capitals."""
    if language not in _LANGUAGES_WITH_BARE_CAPITALS:
        return set()
    words = _WORD.findall(unicodedata.normalize("NFC", written))
    # A single capital is usually just the start of a sentence.
    capitals = (word for word in words if word.isupper() and (len(word) > 1 or written.isupper()))
    return {_unaccented(fold_spelling(word.lower(), language)) for word in capitals}


def _unaccented(word: str) -> str:
    return unicodedata.normalize("NFC", _ACCENTS.sub("", unicodedata.normalize("NFD", word)))
