"""Verbalization: the spoken forms of non-standard words such as 1984, 3rd, 5%, $2.50 and Mr.

This is text normalisation as speech synthesis knows it (Sproat et al., 2001). A numeral has several
verbalizations, and only the audio says which is right, so this module lists them all. Scoring then takes the
one that the reference has, and a search takes the one that its LM scores highest.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import islice, product

from rapidfuzz.distance import Levenshtein

Normalize = Callable[[str], str]

_MAX_VERBALIZATIONS = 64
_MAX_CARDINAL_DIGITS = 15
"""A longer numeral is only read digit by digit."""
_MAX_PAIRED_DIGITS = 7
"""A numeral of up to this many digits may also be read in pairs, as in "four twelve"."""
_YEARS = range(1001, 10_000)
_DAYS_OF_MONTH = range(1, 32)
_CACHE_ENTRIES = 1 << 14
# The spoken forms of each abbreviation, separated by spaces.
_TITLES = {
    "en": {"Mr": "mister", "Mrs": "missus", "Ms": "miss", "Dr": "doctor drive", "St": "saint street"},
    "fr": {"Mme": "madame", "Mlle": "mademoiselle", "Dr": "docteur", "St": "saint"},
    "de": {"Dr": "doktor", "Nr": "nummer", "St": "sankt"},
    "es": {"Sr": "señor", "Sra": "señora", "Dr": "doctor"},
}
# The words for %, $, € and £, each with its inflections after slashes.
_SYMBOL_NAMES = {
    "en": ("percent/per cent", "dollars/dollar", "euros/euro", "pounds/pound"),
    "fr": ("pour cent", "dollars/dollar", "euros/euro", "livres/livre"),
    "de": ("prozent", "dollar", "euro", "pfund"),
    "es": ("por ciento", "dólares/dólar", "euros/euro", "libras/libra"),
    "it": ("per cento", "dollari/dollaro", "euro", "sterline/sterlina"),
    "pt": ("por cento", "dólares/dólar", "euros/euro", "libras/libra"),
    "nl": ("procent", "dollar", "euro", "pond"),
    "ru": ("процентов/процента/процент", "долларов/доллара/доллар", "евро", "фунтов/фунта/фунт"),
}
# Substitutions, as (pattern, replacement), that turn the output of num2words into other spoken forms.
_VARIANTS = {
    "en": ((" and ", " "), ("^one (?=hundred|thousand|million)", "a "), ("zero", "oh"), ("zero|oh", "o")),
    "fr": ((r"\bun$", "une"), ("premier", "première")),
    "de": (("eins$", "ein"), ("eins$", "eine"), ("^ein(?=hundert|tausend)", "")),
    "es": (("uno$", "un"), ("uno$", "una")),
}
_NUMERAL = r"""(?P<before>[$€£])?
    (?P<number>[0-9]{1,3}(?:[,.\u00a0\u202f][0-9]{3})+(?![0-9])(?:[.,][0-9]+)?
        |[0-9]+(?:[.,][0-9]+(?![.,]?[0-9]))?)
    (?:(?P<suffix>st|nd|rd|th|'?s|ère|ème|er|re|e|º|ª)\b
        |\ ?(?P<after>[%$€£])(?![0-9])|(?P<hour>:00(?![0-9])))?"""
_TITLE = "|".join(sorted({title for titles in _TITLES.values() for title in titles}))
_NONSTANDARD_WORD = re.compile(rf"{_NUMERAL}|\b(?P<title>{_TITLE})\b", re.VERBOSE)
_DIGIT_OR_TITLE = re.compile(f"[0-9]|{_TITLE}")  # a much faster test, which rules out most texts


def has_nonstandard_words(text: str) -> bool:
    """Whether a text has a non-standard word: a numeral, or an abbreviated title such as Mr."""
    return _DIGIT_OR_TITLE.search(text) is not None and _NONSTANDARD_WORD.search(text) is not None


def _span_verbalizations(text: str, normalize: Normalize, language: str | None) -> list[tuple[str, ...]]:
    """Split a text into spans, and return each span's normalised forms, of which the written one is first.

    A non-standard word is a span of its own, with its verbalizations. The text between them has one form.
    """
    code = (language or "en").replace("-", "_")
    spans: list[tuple[str, ...]] = []
    start = 0
    for match in _NONSTANDARD_WORD.finditer(text):
        spans += [(text[start : match.start()],), (match[0], *_verbalize_word(match[0], code))]
        start = match.end()
    normalized = (tuple(dict.fromkeys(map(normalize, span))) for span in [*spans, (text[start:],)])
    return [span for span in normalized if any(span)]


def verbalizations(text: str, normalize: Normalize, language: str | None) -> list[str]:
    """Return the normalised verbalizations of a short text. The first item is the text as it is written."""
    if not has_nonstandard_words(text):
        return [normalize(text)]
    spoken = islice(product(*_span_verbalizations(text, normalize, language)), _MAX_VERBALIZATIONS)
    return list(dict.fromkeys([normalize(text), *map(" ".join, spoken)]))


def match_reference_numerals(
    hypothesis: str, reference: str, normalize: Normalize, language: str | None
) -> str:
    """Return the normalised `hypothesis`, with its numbers written as in `reference` wherever they agree.

    So "1984" and "nineteen eighty-four" are equal, whichever side has which, and the reference never changes.
    """
    text = normalize(hypothesis)
    if not (has_nonstandard_words(hypothesis) or has_nonstandard_words(reference)):
        return text
    reference_words = normalize(reference).split()

    def word_errors(candidate: str) -> int:
        return Levenshtein.distance(candidate.split(), reference_words)

    # Verbalize the hypothesis's numerals in the way that matches the reference best.
    spans = _span_verbalizations(hypothesis, normalize, language)
    chosen = [span[0] for span in spans]
    for _ in range(2):  # a second pass, since the best choice for one span may depend on a later one
        for index, span in enumerate(spans):
            if len(span) > 1:
                before, after = " ".join(chosen[:index]), " ".join(chosen[index + 1 :])
                chosen[index] = min(span, key=lambda form: word_errors(f"{before} {form} {after}"))
    text = min(text, " ".join(chosen), key=word_errors)
    # Where the reference has a numeral and the hypothesis a spoken form of it, write the numeral.
    for written, *spoken in _span_verbalizations(reference, normalize, language):
        text = min([text, *_replacements(text, spoken, written)], key=word_errors)
    return text


def _replacements(text: str, phrases: Sequence[str], written: str) -> Iterator[str]:
    """Yield a copy of `text` for each occurrence of one of the `phrases`, with that replaced by `written`."""
    for phrase in phrases:
        if phrase in text:
            for match in re.finditer(rf"(?<!\S){re.escape(phrase)}(?!\S)", text):
                yield text[: match.start()] + written + text[match.end() :]


@lru_cache(maxsize=_CACHE_ENTRIES)
def _verbalize_word(written: str, language: str) -> tuple[str, ...]:
    """Return the spoken forms of one non-standard word, with its currency or percent sign."""
    match = _NONSTANDARD_WORD.fullmatch(written)
    base_language = language.partition("_")[0]
    if match is None or match["title"]:
        return tuple(_TITLES.get(base_language, {}).get(written, "").split())
    forms = list(_verbalize_numeral(match["number"], match["suffix"], language))
    forms += [re.sub(old, new, form) for old, new in _VARIANTS.get(base_language, ()) for form in forms]
    if (symbol := match["before"] or match["after"]) and base_language in _SYMBOL_NAMES:
        names = _SYMBOL_NAMES[base_language]["%$€£".index(symbol)].split("/")
        forms = [f"{form} {name}" for form in forms for name in names]
        if symbol != "%" and (money := re.fullmatch(r"([0-9]+)[.,]([0-9]{2})", match["number"])):
            whole, cents = (_number_to_words(int(digits), language) for digits in money.groups())
            forms += [f"{whole} {name} {cents}" for name in ("", *names) if whole]
            forms += [f"{whole} {name} and {cents} cents" for name in names if base_language == "en"]
    if match["hour"] and base_language == "en":
        forms += [f"{form} o'clock" for form in forms]
    return tuple(dict.fromkeys(forms))


def _verbalize_numeral(number: str, suffix: str | None, language: str) -> Iterator[str]:
    """Yield a numeral's spoken forms as an integer, as a decimal and as a string of digits.

    There are none in a language that num2words lacks.
    """
    groups = re.split("[^0-9]", number)
    digits = "".join(groups)
    if not _number_to_words(1, language):
        return
    if len(digits) <= _MAX_CARDINAL_DIGITS and all(len(group) == 3 for group in groups[1:]):
        yield from filter(None, _verbalize_integer(digits, suffix, language))
    if len(digits) <= _MAX_CARDINAL_DIGITS and len(groups) > 1:
        yield from filter(None, [_number_to_words(float(f"{''.join(groups[:-1])}.{groups[-1]}"), language)])
    if not suffix:
        for pieces in _digit_groupings(digits):
            yield " ".join(_number_to_words(int(piece), language) for piece in pieces)


def _verbalize_integer(digits: str, suffix: str | None, language: str) -> Iterator[str]:
    """Yield an integer's spoken forms as a year, cardinal, plural or ordinal, as its `suffix` allows."""
    if digits[0] == "0" and len(digits) > 1:
        return
    number = int(digits)
    cardinals = [_number_to_words(number, language)]
    if number in _YEARS:
        cardinals.insert(0, _number_to_words(number, language, "year"))
    if suffix in ("s", "'s"):  # a plural, as in "the 1980s"
        yield from (form[:-1] + "ies" if form.endswith("y") else form + suffix for form in cardinals if form)
    elif not suffix:
        yield from cardinals
    # The day in a date is often written without its ordinal suffix.
    if suffix not in ("s", "'s") and (suffix or number in _DAYS_OF_MONTH):
        yield _number_to_words(number, language, "ordinal")


def _digit_groupings(digits: str) -> list[tuple[str, ...]]:
    """Return the ways to group a digit string: single digits, and if it is short, every mix with pairs."""
    if len(digits) < 2 or len(digits) > _MAX_PAIRED_DIGITS:
        return [tuple(digits)]
    sizes = (1,) if digits[0] == "0" else (1, 2)
    return [(digits[:size], *rest) for size in sizes for rest in _digit_groupings(digits[size:])]


@lru_cache(maxsize=_CACHE_ENTRIES, typed=True)
def _number_to_words(number: float, language: str, form: str = "cardinal") -> str:
    """Return a number in words, or an empty string if num2words cannot say it in this language and form."""
    from num2words import num2words

    try:
        return str(num2words(number, lang=language, to=form))
    except (NotImplementedError, ArithmeticError, LookupError, TypeError, ValueError, AttributeError):
        return ""  # the languages differ in what they can say, and in how they refuse
