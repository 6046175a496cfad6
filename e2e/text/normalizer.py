"""The one text normaliser, for transcripts, references and LM text alike.

Models store only its two settings, so what it makes of a text must never change.
"""

import re
import unicodedata
from dataclasses import dataclass

_APOSTROPHES = "'’‘‛`´′＇׳"
_LETTER_APOSTROPHE = "ʼ"  # a glottal stop in some languages, and inside a word only a way to type '
_JOINERS = "\u200c\u200d"
# Unicode calls these punctuation or formatting, but in their scripts they are part of the spelling.
_SPELLING = _JOINERS + "\u180e་·"
# These stand inside words without being letters: tatweel, Armenian intonation, gershayim, glyph variants.
_SILENT = re.compile("[\u0640\u055b\u055c\u055e\u05f4\u034f\u20e3\ufe00-\ufe0f\U000e0100-\U000e01ef]")
_HAN_AND_KANA = "\u3005-\u3007\u3041-\u3096\u309d-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"
_SPACELESS = re.compile(f"[{_HAN_AND_KANA}\uff66-\uff9f\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff]")

_GAP = "\x1f"  # where punctuation stood; `str.split` takes it for a space
_LOOSE_APOSTROPHE = re.compile(f"'(?:(?![^ {_GAP}'])|(?<![^ {_GAP}']'))")
_CONNECTORS = re.compile(f"['·{_JOINERS}]+")
_SPACED_LETTER = f"[^ {_GAP}'ʼ·{_JOINERS}{_HAN_AND_KANA}]"
_INNER_APOSTROPHE = re.compile(f"(?<={_SPACED_LETTER})ʼ(?={_SPACED_LETTER})")
_HAN = re.compile(f"[{_HAN_AND_KANA}]")
_GAP_BETWEEN_HAN = re.compile(f"(?<=[{_HAN_AND_KANA}]){_GAP}+(?=[{_HAN_AND_KANA}])")


class _Table(dict[int, str]):
    """For `str.translate`: what becomes of each character, worked out when it is first seen."""

    def __init__(self, strip_punctuation: bool) -> None:
        self._strip_punctuation = strip_punctuation

    def __missing__(self, code: int) -> str:
        self[code] = self._replacement(chr(code))
        return self[code]

    def _replacement(self, character: str) -> str:
        if character in _APOSTROPHES:
            return "'"
        if character in "ำຳ":  # compatibility would split these Thai and Lao vowels
            return character
        plain = unicodedata.normalize("NFKC", character)  # ligatures, full widths, presentation forms
        if len(plain) > 1 and unicodedata.category(character)[0] == "S":  # ™ is not the word "tm"
            plain = character
        if "⁄" in plain[1:]:  # 1½ is not 11/2
            plain = f" {plain} "
        return "".join(map(self._kept, plain))

    def _kept(self, character: str) -> str:
        category = unicodedata.category(character)
        if character.isspace() or character == "\u200b" or category in ("Cc", "Cs"):
            return " "
        if character in _SPELLING:
            return character
        if category == "Cf":
            return ""
        if character in _APOSTROPHES:
            return "'"
        if not self._strip_punctuation:
            return character
        if _SILENT.match(character):
            return ""
        # What this Python's Unicode does not know yet is a letter, unless it lies among the emoji.
        is_new_letter = category == "Cn" and not "\U0001f000" <= character <= "\U0001fbff"
        return character if category[0] in "LMN" or category == "Co" or is_new_letter else _GAP


_TABLES = {strip: _Table(strip) for strip in (False, True)}


@dataclass(frozen=True)
class Normalizer:
    """Composes accents, lowers case and drops punctuation, except an apostrophe inside a word."""

    lowercase: bool = True
    strip_punctuation: bool = True

    def __call__(self, text: str) -> str:
        if not text.isascii():
            return self._any_script(text)
        text = text.translate(_TABLES[self.strip_punctuation])
        if self.strip_punctuation and "'" in text:
            text = _LOOSE_APOSTROPHE.sub(" ", text)
        return " ".join((text.lower() if self.lowercase else text).split())

    def _any_script(self, text: str) -> str:
        text = unicodedata.normalize("NFC", text).translate(_TABLES[self.strip_punctuation])
        if self.lowercase:
            text = text.lower()
            if "\u0307" in text:  # Python lowers the Turkish İ to i and a second dot
                text = re.sub("i\u0307+", "i", unicodedata.normalize("NFD", text))
        text = unicodedata.normalize("NFC", text).replace("\u0e4d\u0e32", "ำ").replace("\u0ecd\u0eb2", "ຳ")
        if self.strip_punctuation:
            text = _CONNECTORS.sub(_connection, text)
            if _LETTER_APOSTROPHE in text:
                text = _INNER_APOSTROPHE.sub("'", text)
            if _GAP in text:  # Chinese and Japanese get no space for their punctuation
                text = _GAP_BETWEEN_HAN.sub("", text)
        return " ".join(text.split())


def _connection(run: re.Match[str]) -> str:
    """What stays of a run of the characters that only belong inside a word."""
    before, after = run.string[run.start() - 1 : run.start()], run.string[run.end() : run.end() + 1]
    is_inside = bool(before.strip() and after.strip())
    if not (visible := run[0].strip(_JOINERS)):
        # A joiner also ends some Malayalam and Sinhala words, after the virama.
        return run[0] if is_inside or before in ("\u0d4d", "\u0dca") else ""
    is_apostrophe = visible == "'" and is_inside and not _HAN.search(before + after)
    is_catalan = (before + visible + after).lower() == "l·l"
    return visible if is_apostrophe or is_catalan else _GAP


def is_spaceless(text: str) -> bool:
    """Whether most letters are of a script that does not mark words, where CER is the measure."""
    letters = "".join(filter(str.isalpha, text[:20_000]))
    # One such letter says as much as two or three Latin ones, so mixed-in English does not tip the scale.
    spaceless = len(_SPACELESS.findall(letters))
    return spaceless * 2 > len(letters) - spaceless
