"""Detecting the Windows code page of a text, but only where there is no doubt.

The bytes are decoded with each candidate. A decoding is rejected if it has symbols inside words, scripts
mixed in a word, or letters that belong to no single alphabet. Exactly one must remain.
"""

import re

_WESTERN = "cp1252"
# The letters beyond ASCII of each language that is written in the code page.
_ALPHABETS = {
    _WESTERN: "àâæçéèêëîïôœùûüÿ äöüßé áéíñóúüºª áâãàçéêíóôõúüºª àèéìòóù àçèéíïòóúü åäöé æøåé áðéíóúýþæö äöõü",
    "cp1250": "ąćęłńóśźż áčďéěíňóřšťúůýž áäčďéíĺľňóôŕšťúýž áéíóöőúüű ăâîşţ čćđšž",
    "cp1254": "âçğıîöşûü",
    "cp1257": "ąčęėįšųūž āčēģīķļņšūž",
}
# The languages that charset-normalizer should find in the other code pages.
_LANGUAGES = {
    "cp1251": ("Russian", "Ukrainian", "Bulgarian", "Serbian", "Kazakh"),
    "cp1253": ("Greek",),
    "cp1255": ("Hebrew",),
    "cp1256": ("Arabic", "Farsi"),
    "cp874": ("Thai",),
    "cp932": ("Japanese",),
    "gb18030": ("Chinese",),
    "cp950": ("Chinese",),
    "cp949": ("Korean",),
}
_ALLOWED_SYMBOLS = "‘’“”„«»–—…•·€£°§©®™¡¿´×\xa0"
_SYMBOLS_INSIDE_WORDS = "’–—…·´\xa0"
_MIN_DISTINCT_LETTERS = 5
"""With fewer different letters of another alphabet, the text may be Western with a few foreign names."""
_MIN_EVIDENCE_BYTES = 120
_MAX_CHAOS = 0.1  # charset-normalizer's measure of implausible character sequences
_MIN_COHERENCE_LEAD = 0.25  # of the best code page over the second best
_LETTER = r"[^\W\d_]"


def certain_code_page(sample: bytes) -> str | None:
    """Return the code page of `sample`, some lines that are not UTF-8, or None if it is ambiguous."""
    runs = re.findall(rb"[\x80-\xff]+", sample)
    in_words = sum(map(len, re.findall(rb"(?<=[A-Za-z])[\x80-\xff]+|[\x80-\xff]+(?=[A-Za-z]{2})", sample)))
    # Accents and signs come singly or among ASCII letters; other scripts come in runs of their own.
    in_runs = sum(len(run) for run in runs if len(run) > 1)
    return (
        _non_latin_code_page(sample)
        if in_runs - in_words > sum(map(len, runs)) / 2
        else _latin_code_page(sample)
    )


def _latin_code_page(sample: bytes) -> str | None:
    decodings = {page: sample.decode(page, "replace") for page in _ALPHABETS}
    plausible: dict[str, str] = {}  # for each plausible decoding, the first code page that gives it
    for page, text in decodings.items():
        letters = _non_ascii_letters(text)
        if any(letters <= set(alphabet) for alphabet in _ALPHABETS[page].split()) and _looks_like_words(text):
            plausible.setdefault(text, page)
    if len(plausible) != 1:
        return None
    [(text, page)] = plausible.items()
    return page if page == _WESTERN or len(_non_ascii_letters(text)) >= _MIN_DISTINCT_LETTERS else None


def _non_ascii_letters(text: str) -> set[str]:
    letters = {"i" if letter == "İ" else letter.lower() for letter in set(text) if letter.isalpha()}
    return {letter for letter in letters if not letter.isascii()}


def _looks_like_words(text: str) -> bool:
    """Whether a decoding has no stray symbols or capitals, as DOS and old Macintosh files would give."""
    if any(not (c.isascii() or c.isalpha() or c in _ALLOWED_SYMBOLS) for c in set(text)):
        return False
    inside = re.findall(rf"(?<={_LETTER})[^\w\x00-\x7f](?={_LETTER})", text)
    capitals = map(str.isupper, re.findall(r"(?<=[a-z])[^\x00-\x7f]", text))
    return set(inside) <= set(_SYMBOLS_INSIDE_WORDS) and not any(capitals) and not re.search(r"\w[¡¿„]", text)


def _non_latin_code_page(sample: bytes) -> str | None:
    from charset_normalizer import from_bytes

    # Leave out ASCII, such as paths and keys, except where it may be the second byte of a character.
    words = b" ".join(re.findall(rb"(?:[\x80-\xff]+[\x40-\x7e]?)+", sample))
    if len(words) < _MIN_EVIDENCE_BYTES:
        return None
    decodings = [
        (match.coherence, page, match.language)
        for page in _LANGUAGES
        for match in from_bytes(words, 1, len(words), _MAX_CHAOS, cp_isolation=[page], enable_fallback=False)
    ]
    (best, page, language), (second, _, _), *_ = sorted(
        [*decodings, (0.0, "", ""), (0.0, "", "")], reverse=True
    )
    if page == "cp1251" and _count_common_cyrillic(words, "koi8_r") > _count_common_cyrillic(words, page):
        return None
    return page if best - second >= _MIN_COHERENCE_LEAD and language in _LANGUAGES[page] else None


def _count_common_cyrillic(words: bytes, page: str) -> int:
    """Count the commonest Russian letters, to tell KOI8-R from cp1251, which charset-normalizer may not."""
    return sum(map(words.decode(page, "replace").lower().count, "оеаинт"))
