"""The words for whole numbers, from num2words and from the rules of the Unicode CLDR, in all inflections.

Both libraries misread signs and decimals in some languages. So they are asked only for whole numbers, and
for the words with which they say "minus" and "point". A `language` is a code such as ``pt`` or ``pt_BR``.
"""

import math
import re
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from unicode_rbnf import RbnfEngine

Kind = Literal["cardinal", "ordinal", "year"]

_CACHE_ENTRIES = 1 << 14
# The libraries' languages differ in what they can say, and in how they refuse.
_REFUSALS = (NotImplementedError, ArithmeticError, LookupError, TypeError, ValueError, AttributeError)
_CLDR_CODES = {"tl": ("fil",), "sr": ("sr", "sr_Latn"), "zh": ("zh", "zh_Hant"), "yue": ("yue", "yue_Hans")}
# Where a library gives the words of another number. For the CLDR, this is the first number that is affected.
_FAULTY_IN_NUM2WORDS = {("be", "ordinal")}
_FAULTY_IN_CLDR = {("lt", "cardinal"): 100_000, ("hu", "ordinal"): 1000} | {
    (language, "year"): 0 for language in ("ak", "ja", "yue", "zh")
}
_SAMPLE_DIGIT = 7  # few languages inflect it
_SCALE_EXPONENTS = (3, 4, 5, 6, 7, 8, 9, 12)  # with the Chinese 万 and 亿, and the Indian lakh and crore
# Substitutions, as (pattern, replacement), that give further spoken forms.
_VARIANTS = {
    "en": ((" and ", " "), ("^one (?=hundred|thousand|[mbt]r?illion)", "a ")),
    "fr": (("premier", "première"),),
    "de": (("^ein(?=hundert|tausend)", ""),),
    "ru": (("^одна (?=тысяча)", ""),),
    "zh": (("〇", "零"),),
}
_OTHER_ZEROS = {"en": ("oh", "o", "nought")}
_OTHER_MINUS_WORDS = {"en": ("negative",), "zh": ("零下",)}


def reads_numerals(language: str) -> bool:
    """Whether there are words for numbers in this language."""
    return bool(number_words(1, language))


@lru_cache(maxsize=_CACHE_ENTRIES)
def number_words(number: int, language: str, kind: Kind = "cardinal") -> tuple[str, ...]:
    """Return the ways to say a whole number that is not negative, the usual one first."""
    base = language.partition("_")[0]
    forms = _library_forms(number, language, kind)
    for pattern, replacement in _VARIANTS.get(base, ()):
        forms += [re.sub(pattern, replacement, form) for form in forms]
    if number == 0 and kind == "cardinal":
        forms += _OTHER_ZEROS.get(base, ())
    return tuple(dict.fromkeys(forms))


@cache
def minus_words(language: str) -> tuple[str, ...]:
    """Return the words that stand before a negative number."""
    words = _words_around(-_SAMPLE_DIGIT, "(.+?) ?(?:{digit})", language)
    return *words, *_OTHER_MINUS_WORDS.get(language.partition("_")[0], ())


@cache
def point_words(language: str) -> tuple[str, ...]:
    """Return the words for the decimal mark."""
    return _words_around(float(f"{_SAMPLE_DIGIT}.{_SAMPLE_DIGIT}"), "(?:{digit})(.+?)(?:{digit})", language)


@cache
def scale_words(language: str) -> dict[str, int]:
    """Return the words such as "million" that may follow a numeral, each with its power of ten."""
    exponents: dict[str, int] = {}
    for exponent in _SCALE_EXPONENTS:
        for count in (2, 5, 1):
            counts = "|".join(map(re.escape, sorted(number_words(count, language), key=len, reverse=True)))
            for form in number_words(count * 10**exponent, language):
                if found := re.fullmatch(rf"(?>{counts})( ?)([^\s-]+)", form):
                    # Where a number is one word, the end of "sixty thousand" would pass for a scale word.
                    is_compound = not found[1] and exponent > 3 and len(found[2]) > 1
                    if not is_compound:
                        exponents.setdefault(found[2].lower(), exponent)
    return exponents


def decimal_with_denominator(digits: str, language: str) -> str:
    """Return a decimal in the way of Russian and Hungarian, as "two wholes, five tenths", or else nothing."""
    names_denominator = language.partition("_")[0] in ("ru", "hu")
    return _num2words(float(digits), language, "cardinal") if names_denominator else ""


def _words_around(number: float, pattern: str, language: str) -> tuple[str, ...]:
    """Return what the libraries say for `number` besides the sample digit, which `pattern` leaves out."""
    digit = "|".join(map(re.escape, sorted(number_words(_SAMPLE_DIGIT, language), key=len, reverse=True)))
    forms = _library_forms(number, language, "cardinal")
    matches = (re.fullmatch(pattern.format(digit=digit), form) for form in forms)
    words = (match[1].strip() for match in matches if match)
    return tuple(dict.fromkeys(word for word in words if word[:1].isalpha()))


def _library_forms(number: float, language: str, kind: Kind) -> list[str]:
    from unicode_rbnf import FormatPurpose
    from unicode_rbnf.engine import RbnfError

    rules = (language.partition("_")[0], kind)
    forms = [] if rules in _FAULTY_IN_NUM2WORDS else [_num2words(number, language, kind)]
    for engine in _cldr_engines(language) if number < _FAULTY_IN_CLDR.get(rules, math.inf) else ():
        try:
            result = engine.format_number(number, FormatPurpose[kind.upper()])
        except (RbnfError, RecursionError, *_REFUSALS):
            continue
        forms += [result.text, *result.text_by_ruleset.values()]  # the usual form first
    tidied = (" ".join(form.replace("\u200b", "").split()) for form in forms)
    return [form for form in tidied if form and not re.search("[0-9]", form)]


def _num2words(number: float, language: str, kind: Kind) -> str:
    from num2words import CONVERTER_CLASSES, num2words

    # num2words would take an unknown code's first two letters, and so read Filipino (fil) as Finnish.
    code = language if language in CONVERTER_CLASSES else language.partition("_")[0]
    try:
        return str(num2words(number, lang=code, to=kind)) if code in CONVERTER_CLASSES else ""
    except _REFUSALS:
        return ""


@cache
def _cldr_engines(language: str) -> list["RbnfEngine"]:
    from unicode_rbnf import RbnfEngine

    base = language.partition("_")[0]
    supported = RbnfEngine.get_supported_languages()
    codes = dict.fromkeys((language, *_CLDR_CODES.get(base, (base,))))
    return [RbnfEngine.for_language(code) for code in codes if code in supported]
