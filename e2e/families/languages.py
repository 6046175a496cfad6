"""Which script each language is written in, to check a named language and to narrow down detection."""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence

from e2e.data.manifest import Utterance
from lm.support.errors import InputError

_MAX_FOREIGN_SHARE = 0.8  # of a corpus's letters that may be in other scripts than its language's
_SAMPLED_UTTERANCES = 500
# Language codes by script. A script's name is the first word of its letters' Unicode names.
_LANGUAGES_BY_SCRIPT = {
    "LATIN": "af az br bs ca cs cy da de en es et eu fi fo fr gl ha haw hr ht hu id is it jw kk la lb ln lt "
    "lv mg mi ms mt nl nn no oc pl pt ro sk sl sn so sq sr su sv sw tk tl tr tt uz vi yo",
    "CYRILLIC": "az ba be bg bs kk mk mn ru sr tg tk tt uk uz",
    "ARABIC": "ar az fa ha ms pa ps sd ur",
    "DEVANAGARI": "hi mr ne sa sd",
    "CJK": "ja ko yue zh",
    "BENGALI": "as bn",
    "HEBREW": "he yi",
    "ARMENIAN": "hy", "ETHIOPIC": "am", "GEORGIAN": "ka", "GREEK": "el", "GUJARATI": "gu", "GURMUKHI": "pa",
    "HANGUL": "ko", "HIRAGANA": "ja", "KANNADA": "kn", "KATAKANA": "ja", "KHMER": "km", "LAO": "lo",
    "MALAYALAM": "ml", "MONGOLIAN": "mn", "MYANMAR": "my", "SINHALA": "si", "TAMIL": "ta", "TELUGU": "te",
    "THAI": "th", "TIBETAN": "bo",
}  # fmt: skip


def scripts_of(language: str | None) -> set[str]:
    """Return the scripts that a language is written in, or none if it is unknown."""
    return {script for script, codes in _LANGUAGES_BY_SCRIPT.items() if language in codes.split()}


def check_script(language: str | None, utterances: Sequence[Utterance]) -> None:
    """Raise InputError if the transcripts are not in a script that `language` is written in."""
    expected = scripts_of(language)
    found = _count_scripts(utterances)
    foreign = sum(found[script] for script in found.keys() - expected)
    if expected and foreign > _MAX_FOREIGN_SHARE * found.total():
        raise InputError(
            f"The language {language} is written in {' or '.join(sorted(expected)).title()} letters, and the "
            f"transcripts in {max(found, key=found.__getitem__).title()} ones. Name the transcripts' "
            "language, or none to have it detected."
        )


def languages_in_main_script(utterances: Sequence[Utterance]) -> list[str]:
    """Return the codes of the languages that use the transcripts' most frequent script."""
    found = _count_scripts(utterances)
    return _LANGUAGES_BY_SCRIPT.get(max(found, key=found.__getitem__, default=""), "").split()


def sample_letters(utterances: Sequence[Utterance]) -> Iterator[str]:
    """Yield the letters of an even sample of the transcripts."""
    sample = utterances[:: len(utterances) // _SAMPLED_UTTERANCES + 1]
    return (letter for utterance in sample for letter in utterance.text if letter.isalpha())


def _count_scripts(utterances: Sequence[Utterance]) -> Counter[str]:
    return Counter(unicodedata.name(letter, "").partition(" ")[0] for letter in sample_letters(utterances))
