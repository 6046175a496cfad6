"""Text normalisation for training transcripts, references and LM text alike.

A model stores only the normaliser's two settings, so the output for a given text must never change.
"""

import re
import unicodedata
from dataclasses import dataclass

_APOSTROPHES = "'’‘‛`´′＇׳"
_LETTER_APOSTROPHE = "ʼ"  # a letter in some languages, but inside a word it is read as an apostrophe
_JOINERS = "\u200c\u200d"  # the zero-width non-joiner and joiner
# Unicode calls these punctuation or formatting, but in their scripts they are part of the spelling.
_ORTHOGRAPHIC_MARKS = _JOINERS + "\u180e་·"
# These stand inside words without being letters: tatweel, Armenian intonation, gershayim, glyph variants.
_UNSPOKEN_MARKS = re.compile("[\u0640\u055b\u055c\u055e\u05f4\u034f\u20e3\ufe00-\ufe0f\U000e0100-\U000e01ef]")
_HAN_AND_KANA = "\u3005-\u3007\u3041-\u3096\u309d-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"
_SPACELESS = re.compile(f"[{_HAN_AND_KANA}\uff66-\uff9f\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff]")
_SCRIPT_SAMPLE_CHARACTERS = 20_000
_VIRAMAS = ("\u0d4d", "\u0dca")  # Malayalam and Sinhala

_GAP = "\x1f"  # marks where punctuation was removed; `str.split` treats it as a space
_LOOSE_APOSTROPHE = re.compile(f"'(?:(?![^ {_GAP}'])|(?<![^ {_GAP}']'))")
_CONNECTORS = re.compile(f"['·{_JOINERS}]+")
_SPACED_LETTER = f"[^ {_GAP}'ʼ·{_JOINERS}{_HAN_AND_KANA}]"
_INNER_APOSTROPHE = re.compile(f"(?<={_SPACED_LETTER})ʼ(?={_SPACED_LETTER})")
_HAN = re.compile(f"[{_HAN_AND_KANA}]")
_GAP_BETWEEN_HAN = re.compile(f"(?<=[{_HAN_AND_KANA}]){_GAP}+(?=[{_HAN_AND_KANA}])")


class _TranslationTable(dict[int, str]):
    """A table for `str.translate`, which works out each character's replacement when it is first seen."""

    def __init__(self, strip_punctuation: bool) -> None:
        self._strip_punctuation = strip_punctuation

    def __missing__(self, code: int) -> str:
        self[code] = self._replacement(chr(code))
        return self[code]

    def _replacement(self, character: str) -> str:
        """Return a character's compatibility form (NFKC), with each part filtered by `_filter`."""
        if character in _APOSTROPHES:
            return "'"
        if character in "ำຳ":  # NFKC would split these Thai and Lao vowels
            return character
        compatible = unicodedata.normalize("NFKC", character)  # ligatures, full widths, presentation forms
        if len(compatible) > 1 and unicodedata.category(character)[0] == "S":  # ™ is not the word "tm"
            compatible = character
        if "⁄" in compatible[1:]:  # 1½ is not 11/2
            compatible = f" {compatible} "
        return "".join(map(self._filter, compatible))

    def _filter(self, character: str) -> str:
        """Return the character if it is kept, and otherwise a space, an apostrophe, `_GAP` or nothing."""
        category = unicodedata.category(character)
        if character.isspace() or character == "\u200b" or category in ("Cc", "Cs"):
            return " "
        if character in _ORTHOGRAPHIC_MARKS:
            return character
        if category == "Cf":
            return ""
        if character in _APOSTROPHES:
            return "'"
        if not self._strip_punctuation:
            return character
        if _UNSPOKEN_MARKS.match(character):
            return ""
        # A code point that this Python's Unicode tables lack is a letter, unless it is among the emoji.
        is_new_letter = category == "Cn" and not "\U0001f000" <= character <= "\U0001fbff"
        return character if category[0] in "LMN" or category == "Co" or is_new_letter else _GAP


_TABLES = {strip: _TranslationTable(strip) for strip in (False, True)}


@dataclass(frozen=True)
class Normalizer:
    """Composes accents, lowers case and drops punctuation, except an apostrophe inside a word."""

    lowercase: bool = True
    strip_punctuation: bool = True

    def __call__(self, text: str) -> str:
        if not text.isascii():
            return self._normalize_unicode(text)
        text = text.translate(_TABLES[self.strip_punctuation])
        if self.strip_punctuation and "'" in text:
            text = _LOOSE_APOSTROPHE.sub(" ", text)
        return " ".join((text.lower() if self.lowercase else text).split())

    def _normalize_unicode(self, text: str) -> str:
        text = unicodedata.normalize("NFC", text).translate(_TABLES[self.strip_punctuation])
        if self.lowercase:
            text = text.lower()
            if "\u0307" in text:  # Python lowers the Turkish İ to i and a second dot
                text = re.sub("i\u0307+", "i", unicodedata.normalize("NFD", text))
        # NFC does not compose the Thai and Lao vowel AM from its two parts.
        text = unicodedata.normalize("NFC", text).replace("\u0e4d\u0e32", "ำ").replace("\u0ecd\u0eb2", "ຳ")
        if self.strip_punctuation:
            text = _CONNECTORS.sub(_replace_connectors, text)
            if _LETTER_APOSTROPHE in text:
                text = _INNER_APOSTROPHE.sub("'", text)
            if _GAP in text:  # Chinese and Japanese get no space for their punctuation
                text = _GAP_BETWEEN_HAN.sub("", text)
        return " ".join(text.split())


def _replace_connectors(run: re.Match[str]) -> str:
    """Return what is kept of a run of apostrophes, middle dots and joiners, which only join letters."""
    before = run.string[run.start() - 1 : run.start()]
    after = run.string[run.end() : run.end() + 1]
    is_inside = bool(before.strip() and after.strip())
    if not (visible := run[0].strip(_JOINERS)):
        # A joiner also ends some Malayalam and Sinhala words, after the virama.
        return run[0] if is_inside or before in _VIRAMAS else ""
    is_apostrophe = visible == "'" and is_inside and not _HAN.search(before + after)
    is_catalan = (before + visible + after).lower() == "l·l"
    return visible if is_apostrophe or is_catalan else _GAP


def is_spaceless(text: str) -> bool:
    """Whether a text is mostly in a script without spaces between words, which is scored by CER."""
    letters = "".join(filter(str.isalpha, text[:_SCRIPT_SAMPLE_CHARACTERS]))
    # Such a character carries as much as two or three Latin letters, so it counts twice in mixed text.
    spaceless = len(_SPACELESS.findall(letters))
    return spaceless * 2 > len(letters) - spaceless
