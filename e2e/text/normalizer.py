"""Text normalisation for training transcripts, references and LM text alike.

A model stores only the normaliser's settings and version, so a version's output must never change.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

from e2e.text.languages import base_language
from lm.support.errors import InputError

LATEST_VERSION = 2

_APOSTROPHES = "'’‘‛`´′＇׳"
_LETTER_APOSTROPHE = "ʼ"  # a letter in some languages, but inside a word it is read as an apostrophe
_JOINERS = "\u200c\u200d"  # the zero-width non-joiner and joiner
# Unicode calls these punctuation or formatting, but in their scripts they are part of the spelling.
_ORTHOGRAPHIC_MARKS = _JOINERS + "\u180e་·"
# These stand inside words without being letters: tatweel, Armenian intonation, gershayim, glyph variants.
_UNSPOKEN_MARKS = re.compile("[\u0640\u055b\u055c\u055e\u05f4\u034f\u20e3\ufe00-\ufe0f\U000e0100-\U000e01ef]")
_HAN_AND_KANA = "\u3005-\u3007\u3041-\u3096\u309d-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"
SPACELESS_SCRIPTS = f"{_HAN_AND_KANA}\uff66-\uff9f\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff"
"""The ranges, for a pattern's character class, of the scripts that have no spaces between words."""
_SPACELESS = re.compile(f"[{SPACELESS_SCRIPTS}]")
_SCRIPT_SAMPLE_CHARACTERS = 20_000
_VIRAMAS = ("\u0d4d", "\u0dca")  # Malayalam and Sinhala

_GAP = "\x1f"  # marks where punctuation was removed; `str.split` treats it as a space
_LOOSE_APOSTROPHE = re.compile(f"'(?:(?![^ {_GAP}'])|(?<![^ {_GAP}']'))")
_CONNECTORS = re.compile(f"['·{_JOINERS}]+")
_SPACED_LETTER = f"[^ {_GAP}'ʼ·{_JOINERS}{_HAN_AND_KANA}]"
_INNER_APOSTROPHE = re.compile(f"(?<={_SPACED_LETTER})ʼ(?={_SPACED_LETTER})")
_HAN = re.compile(f"[{_HAN_AND_KANA}]")
_GAP_BETWEEN_HAN = re.compile(f"(?<=[{_HAN_AND_KANA}]){_GAP}+(?=[{_HAN_AND_KANA}])")

# What version 2 keeps as well.
CURRENCY_SIGNS = "$¢-¥֏؋৲৳૱௹฿៛\u20a0-\u20cf"
"""The ranges of the currency signs, for a pattern's character class."""
_TONE_LETTERS = "\u02c2-\u02d7\u02d9\u02de-\u02ff\ua700-\ua721\ua789\ua78a"  # with other phonetic modifiers
_MEANINGFUL_SYMBOL = re.compile(f"[{_TONE_LETTERS}{CURRENCY_SIGNS}%‰‱°±×÷≠≈≤≥√∞]")
_NUMBER_SIGNS = "-+.,:/^=<>"  # these are kept only as part of a number
_SIGN_VARIANTS = {"℃": "°C", "℉": "°F", "٪": "%", "٫": ".", "٬": ",", "⁄": "/"} | dict.fromkeys("−–‐‒", "-")
_EXPONENT = re.compile(r"(?<=\d)(?=⁻?[⁰¹²³⁴-⁹])")
_AMOUNT = rf"[{CURRENCY_SIGNS}]?\.?\d"
_WORD_START = f"(?<![^ {_GAP}'+=<>^×÷≈≤≥{CURRENCY_SIGNS}{SPACELESS_SCRIPTS}])"
_SIGN_IN_NUMBER = rf"""
    (?<=\d)[.,:/](?=\d) | (?<=\d)\^(?=-?\d)                        # 1.5  1,000  9:30  1/2  10^3
    | {_WORD_START}(?<!\d[{CURRENCY_SIGNS}])(?:-(?={_AMOUNT})\.?|\.(?=\d))  # -5  -$5  .5, not 5-10 or B-52
    | (?<![-+=<>])[+=<>]=?(?=\ ?-?{_AMOUNT}) | (?<=\d)\+           # +5  x = 5  <5  65+
"""
_SIGN = re.compile(f"({_SIGN_IN_NUMBER})|[{re.escape(_NUMBER_SIGNS)}]", re.VERBOSE)
_SPACE_BESIDE_UNIT = re.compile(
    rf"(?<=\d)\ (?=[%‰°]|[{CURRENCY_SIGNS}](?!-?{_AMOUNT}))"
    rf"| (?<=[{CURRENCY_SIGNS}])(?<!\d.)(?<!\d\ .)\ (?=\d)",
    re.VERBOSE,
)
# These two are much faster tests, which rule out most texts.
_ANY_NUMBER_SIGN = re.compile(f"[{re.escape(_NUMBER_SIGNS)}]")
_ANY_UNIT = re.compile(f"[%‰°{CURRENCY_SIGNS}]")
_APOSTROPHES_WITHOUT_WORD = re.compile(f"(?<![^ {_GAP}])'+(?![^ {_GAP}])")
_DOTLESS_I_LANGUAGES = ("tr", "az", "crh", "gag")
_CAPITAL_BEFORE_DOTLESS_I = re.compile(r"I(?=\w{0,40}ı)")  # such a word is of one of those languages


class _TranslationTable(dict[int, str]):
    """A table for `str.translate`, which works out each character's replacement when it is first seen."""

    def __init__(self, strip_punctuation: bool, version: int, letters: str) -> None:
        self._strip_punctuation = strip_punctuation
        self._keeps_signs = strip_punctuation and version >= 2
        self._letters = letters

    def __missing__(self, code: int) -> str:
        self[code] = self._replacement(chr(code))
        return self[code]

    def _replacement(self, character: str) -> str:
        """Return a character's compatibility form (NFKC), with each part filtered by `_filter`."""
        if character in _APOSTROPHES or (character == _LETTER_APOSTROPHE and "'" in self._letters):
            return "'"
        if character in self._letters:
            return character
        if self._keeps_signs and character in _SIGN_VARIANTS:
            return _SIGN_VARIANTS[character]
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
        if self._keeps_signs:
            character = _SIGN_VARIANTS.get(character, character)
            if character in _NUMBER_SIGNS or _MEANINGFUL_SYMBOL.match(character):
                return character
        if _UNSPOKEN_MARKS.match(character):
            return ""
        # A code point that this Python's Unicode tables lack is a letter, unless it is among the emoji.
        is_new_letter = category == "Cn" and not "\U0001f000" <= character <= "\U0001fbff"
        return character if category[0] in "LMN" or category == "Co" or is_new_letter else _GAP


@cache
def _translation_table(strip_punctuation: bool, version: int, letters: str) -> _TranslationTable:
    return _TranslationTable(strip_punctuation, version, letters)


@dataclass(frozen=True)
class Normalizer:
    """Composes accents, lowers case and drops punctuation, except an apostrophe inside a word.

    Args:
        lowercase: Lower the case.
        strip_punctuation: Drop punctuation and symbols.
        version: Version 2 keeps tone letters, currencies, units and the signs in a number, as in -$1.50.
            Version 1 drops them.
        letters: Punctuation that is a letter in this language, such as an apostrophe at a word's end.
        language: The language's code, for Turkish and others whose capital I has a dotless small letter.
    """

    lowercase: bool = True
    strip_punctuation: bool = True
    version: int = LATEST_VERSION
    letters: str = ""
    language: str | None = None

    def __post_init__(self) -> None:
        if not 1 <= self.version <= LATEST_VERSION:
            raise InputError(
                f"The text normaliser has no version {self.version} in this release. Upgrade e2e."
            )
        letters = {"'" if letter in _APOSTROPHES else letter for letter in "".join(self.letters.split())}
        object.__setattr__(self, "letters", "".join(sorted(letters)))

    @classmethod
    def from_stored(cls, settings: Mapping[str, Any]) -> Self:
        """Return the normaliser that a model or a checkpoint stores. One without a version is version 1."""
        return cls(**{"version": 1, **settings})

    def for_language(self, language: str | None) -> Self:
        """Return this normaliser with a language's case rules. Version 1 has none, and stays as it is."""
        if language and self.version >= 2 and base_language(language) in _DOTLESS_I_LANGUAGES:
            return replace(self, language=base_language(language))
        return self

    @property
    def stage_input(self) -> dict[str, Any]:
        """The settings by which a run's stage is known. A newer version does not undo finished work."""
        settings = {"lowercase": self.lowercase, "strip_punctuation": self.strip_punctuation}
        return {**settings, "letters": self.letters} if self.letters else settings

    def __call__(self, text: str) -> str:
        is_ascii = text.isascii()
        keeps_signs = self.strip_punctuation and self.version >= 2
        if not is_ascii:
            text = unicodedata.normalize("NFC", text)
            if keeps_signs:
                text = _EXPONENT.sub("^", text)  # 10² is not 102
        text = text.translate(self._table)
        if keeps_signs and _ANY_NUMBER_SIGN.search(text):
            text = _SIGN.sub(lambda sign: sign[0] if sign[1] or sign[0] in self.letters else _GAP, text)
        if self.lowercase:
            text = self._lower(text)
        if not is_ascii:
            # NFC does not compose the Thai and Lao vowel AM from its two parts.
            text = (
                unicodedata.normalize("NFC", text).replace("\u0e4d\u0e32", "ำ").replace("\u0ecd\u0eb2", "ຳ")
            )
        if self.strip_punctuation and (not is_ascii or "'" in text):
            text = self._drop_loose_connectors(text, is_ascii)
        text = " ".join(text.split())
        return _SPACE_BESIDE_UNIT.sub("", text) if keeps_signs and _ANY_UNIT.search(text) else text

    def dropped_characters(self, texts: Iterable[str]) -> Counter[str]:
        """Count the characters of `texts` that are dropped, other than spaces and invisible formatting."""
        text = unicodedata.normalize("NFC", "\n".join(texts))
        dropped: Counter[str] = Counter()
        depend_on_context: Counter[str] = Counter()
        for character in sorted(filter(str.isprintable, set(text))):
            replacement = self._table[ord(character)]
            if not replacement.strip(_GAP):
                dropped[character] = text.count(character)
            elif replacement in {*_NUMBER_SIGNS, "'", "·"}:
                depend_on_context[replacement] += text.count(character)
        if depend_on_context:
            normalized = self(text)
            dropped += depend_on_context - Counter(
                {each: normalized.count(each) for each in depend_on_context}
            )
        return dropped

    @property
    def _table(self) -> _TranslationTable:
        return _translation_table(self.strip_punctuation, self.version, self.letters)

    def _lower(self, text: str) -> str:
        if self.language and base_language(self.language) in _DOTLESS_I_LANGUAGES:
            text = unicodedata.normalize("NFC", text).replace("I", "ı")
        elif self.version >= 2 and "ı" in text:
            text = _CAPITAL_BEFORE_DOTLESS_I.sub("ı", unicodedata.normalize("NFC", text))
        text = text.lower()
        if "\u0307" in text:  # Python lowers the Turkish İ to i and a second dot
            text = re.sub("i\u0307+", "i", unicodedata.normalize("NFD", text))
        return text

    def _drop_loose_connectors(self, text: str, is_ascii: bool) -> str:
        """Drop the apostrophes, middle dots and joiners that are not part of a word."""
        if is_ascii and not self.letters:  # the same result, sooner
            return _LOOSE_APOSTROPHE.sub(" ", text)
        text = _CONNECTORS.sub(lambda run: _replace_connectors(run, self.letters), text)
        if "'" in self.letters:
            text = _APOSTROPHES_WITHOUT_WORD.sub(_GAP, text)
        if _LETTER_APOSTROPHE in text:
            text = _INNER_APOSTROPHE.sub("'", text)
        if _GAP in text:  # Chinese and Japanese get no space for their punctuation
            text = _GAP_BETWEEN_HAN.sub("", text)
        return text


def _replace_connectors(run: re.Match[str], letters: str) -> str:
    """Return what is kept of a run of apostrophes, middle dots and joiners, which only join letters."""
    before = run.string[run.start() - 1 : run.start()]
    after = run.string[run.end() : run.end() + 1]
    is_inside = bool(before.strip() and after.strip())
    if not (visible := run[0].strip(_JOINERS)):
        # A joiner also ends some Malayalam and Sinhala words, after the virama.
        return run[0] if is_inside or before in _VIRAMAS else ""
    if not visible.strip(letters):
        return visible
    is_apostrophe = visible == "'" and is_inside and not _HAN.search(before + after)
    is_catalan = (before + visible + after).lower() == "l·l"
    return visible if is_apostrophe or is_catalan else _GAP


def is_spaceless(text: str) -> bool:
    """Whether a text is mostly in a script without spaces between words, which is scored by CER."""
    letters = "".join(filter(str.isalpha, text[:_SCRIPT_SAMPLE_CHARACTERS]))
    # Such a character carries as much as two or three Latin letters, so it counts twice in mixed text.
    spaceless = len(_SPACELESS.findall(letters))
    return spaceless * 2 > len(letters) - spaceless
