"""Telling the Windows code page of a text, where the text leaves no doubt.

Every code page gives some reading of the bytes. Readings that no language would spell are struck out:
symbols inside words, scripts mixed in a word, letters of no single alphabet. One must be left.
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
_SIGNS = "‘’“”„«»–—…•·€£°§©®™¡¿´×\xa0"
_INSIDE_WORDS = "’–—…·´\xa0"
_TELLING_LETTERS = 5
"""So many different letters of one alphabet are not a few foreign names in a Western text."""
_TELLING_BYTES = 120
_MOST_CHAOS, _LEAST_LEAD = 0.1, 0.25
_LETTER = r"[^\W\d_]"


def certain_code_page(sample: bytes) -> str | None:
    """The code page of `sample`, some lines that are not UTF-8. None if it could be several."""
    runs = re.findall(rb"[\x80-\xff]+", sample)
    in_words = sum(map(len, re.findall(rb"(?<=[A-Za-z])[\x80-\xff]+|[\x80-\xff]+(?=[A-Za-z]{2})", sample)))
    # Accents and signs come singly or among ASCII letters; other scripts come in runs of their own.
    in_runs = sum(len(run) for run in runs if len(run) > 1)
    return _other_script(sample) if in_runs - in_words > sum(map(len, runs)) / 2 else _latin(sample)


def _latin(sample: bytes) -> str | None:
    readings = {page: sample.decode(page, "replace") for page in _ALPHABETS}
    fitting: dict[str, str] = {}  # reading -> the first code page that gives it
    for page, text in readings.items():
        letters = _letters(text)
        if any(letters <= set(alphabet) for alphabet in _ALPHABETS[page].split()) and _looks_like_words(text):
            fitting.setdefault(text, page)
    if len(fitting) != 1:
        return None
    [(text, page)] = fitting.items()
    return page if page == _WESTERN or len(_letters(text)) >= _TELLING_LETTERS else None


def _letters(text: str) -> set[str]:
    letters = {"i" if letter == "İ" else letter.lower() for letter in set(text) if letter.isalpha()}
    return {letter for letter in letters if not letter.isascii()}


def _looks_like_words(text: str) -> bool:
    """DOS and old Macintosh files fail here too: their accents read as signs and capitals."""
    if any(not (c.isascii() or c.isalpha() or c in _SIGNS) for c in set(text)):
        return False
    inside = re.findall(rf"(?<={_LETTER})[^\w\x00-\x7f](?={_LETTER})", text)
    capitals = map(str.isupper, re.findall(r"(?<=[a-z])[^\x00-\x7f]", text))
    return set(inside) <= set(_INSIDE_WORDS) and not any(capitals) and not re.search(r"\w[¡¿„]", text)


def _other_script(sample: bytes) -> str | None:
    from charset_normalizer import from_bytes

    # Paths and keys in ASCII would drown the evidence. A second byte may be an ASCII one, though.
    words = b" ".join(re.findall(rb"(?:[\x80-\xff]+[\x40-\x7e]?)+", sample))
    if len(words) < _TELLING_BYTES:
        return None
    readings = [
        (match.coherence, page, match.language)
        for page in _LANGUAGES
        for match in from_bytes(words, 1, len(words), _MOST_CHAOS, cp_isolation=[page], enable_fallback=False)
    ]
    (best, page, language), (second, _, _), *_ = sorted(
        [*readings, (0.0, "", ""), (0.0, "", "")], reverse=True
    )
    if page == "cp1251" and _common_letters(words, "koi8_r") > _common_letters(words, page):
        return None
    return page if best - second >= _LEAST_LEAD and language in _LANGUAGES[page] else None


def _common_letters(words: bytes, page: str) -> int:
    """KOI8 has cp1251's letters in another order, which some versions of charset-normalizer overlook."""
    return sum(map(words.decode(page, "replace").lower().count, "оеаинт"))
