"""Telling the user what scoring cannot see: characters that are dropped, and numerals that cannot be read."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from e2e.text.languages import language_with_region
from e2e.text.normalizer import LATEST_VERSION, Normalizer
from e2e.text.numerals import Numeral, numeral_pattern
from lm.support.errors import abbreviated_list

_SPOKEN_PUNCTUATION = "#%&*/@\\§'·‰"  # the rest of Unicode's punctuation only structures a sentence
_DIGIT = re.compile(r"\d")
_SCRIPT_SAMPLE_TEXTS = 200
_SCRIPT_SAMPLE_CHARACTERS = 2000


def dropped_characters_notice(references: Sequence[str], normalize: Normalizer) -> str | None:
    """Return a warning if the normaliser drops characters of the references that may have been spoken."""
    dropped = normalize.dropped_characters(references)
    meaningful = Counter(
        {
            character: count
            for character, count in dropped.items()
            if character in _SPOKEN_PUNCTUATION or unicodedata.category(character)[0] in "SLN"
        }
    )
    if normalize.version < LATEST_VERSION:  # It also drops the signs inside numbers.
        meaningful |= dropped - replace(normalize, version=LATEST_VERSION).dropped_characters(references)
    if not meaningful:
        return None
    listed = abbreviated_list(f"{character} ({count:,})" for character, count in meaningful.most_common())
    return (
        f"Scoring ignores {_counted(meaningful.total(), 'character')} of the references, "
        f"besides sentence punctuation: {listed}. Write any that are spoken as words."
    )


def unread_numerals_notice(texts: Sequence[str], language: str | None) -> str | None:
    """Return a warning if the texts have numerals that cannot be compared with numbers in words."""
    if not (with_digits := list(filter(_DIGIT.search, texts))):
        return None
    code = language_with_region(language)
    numerals = (
        Numeral.of(match, code) for text in with_digits for match in numeral_pattern(code).finditer(text)
    )
    is_other_language = code == "en" and not _is_mostly_latin(texts)
    if not (count := sum(is_other_language or not numeral.is_readable for numeral in numerals)):
        return None
    cause = "as English in a text of another script" if is_other_language else f"in the language {code}"
    remedy = "Name the language with --language." if is_other_language else "Write both sides alike."
    return (
        f"{_counted(count, 'numeral')} cannot be read {cause}, so the same number in words counts as an "
        f"error. {remedy}"
    )


def _is_mostly_latin(texts: Sequence[str]) -> bool:
    sample = texts[:: max(1, len(texts) // _SCRIPT_SAMPLE_TEXTS)]
    letters = Counter(filter(str.isalpha, "".join(text[:_SCRIPT_SAMPLE_CHARACTERS] for text in sample)))
    latin = sum(count for letter, count in letters.items() if "LATIN" in unicodedata.name(letter, ""))
    return 2 * latin >= letters.total()


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
