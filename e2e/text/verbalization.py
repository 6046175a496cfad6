"""How what is written in short is said: 1984, 3rd, 5%, $2.50, Mr.

A numeral has several readings, and only the speech says which is right. So nothing here picks one for good:
scoring takes the one that the reference has, and a search the one that its LM likes best.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import islice, product

from rapidfuzz.distance import Levenshtein

Normalize = Callable[[str], str]

_MOST_READINGS, _MOST_DIGITS = 64, 15
_TITLES = {
    "en": {"Mr": "mister", "Mrs": "missus", "Ms": "miss", "Dr": "doctor drive", "St": "saint street"},
    "fr": {"Mme": "madame", "Mlle": "mademoiselle", "Dr": "docteur", "St": "saint"},
    "de": {"Dr": "doktor", "Nr": "nummer", "St": "sankt"},
    "es": {"Sr": "señor", "Sra": "señora", "Dr": "doctor"},
}
# The words for %, $, € and £, each with its other forms.
_SIGNS = {
    "en": ("percent/per cent", "dollars/dollar", "euros/euro", "pounds/pound"),
    "fr": ("pour cent", "dollars/dollar", "euros/euro", "livres/livre"),
    "de": ("prozent", "dollar", "euro", "pfund"),
    "es": ("por ciento", "dólares/dólar", "euros/euro", "libras/libra"),
    "it": ("per cento", "dollari/dollaro", "euro", "sterline/sterlina"),
    "pt": ("por cento", "dólares/dólar", "euros/euro", "libras/libra"),
    "nl": ("procent", "dollar", "euro", "pond"),
    "ru": ("процентов/процента/процент", "долларов/доллара/доллар", "евро", "фунтов/фунта/фунт"),
}
# Other ways to say a part of what num2words gives.
_VARIANTS = {
    "en": ((" and ", " "), ("^one (?=hundred|thousand|million)", "a "), ("zero", "oh"), ("zero|oh", "o")),
    "fr": ((r"\bun$", "une"), ("premier", "première")),
    "de": (("eins$", "ein"), ("eins$", "eine"), ("^ein(?=hundert|tausend)", "")),
    "es": (("uno$", "un"), ("uno$", "una")),
}
_NUMERAL = r"""(?P<before>[$€£])?
    (?P<number>[0-9]{1,3}(?:[,.\u00a0\u202f][0-9]{3})+(?![0-9])(?:[.,][0-9]+)?
        |[0-9]+(?:[.,][0-9]+(?![.,]?[0-9]))?)
    (?:(?P<ending>st|nd|rd|th|'?s|ère|ème|er|re|e|º|ª)\b
        |\ ?(?P<after>[%$€£])(?![0-9])|(?P<hour>:00(?![0-9])))?"""
_TITLE = "|".join(sorted({title for titles in _TITLES.values() for title in titles}))
_SHORT = re.compile(rf"{_NUMERAL}|\b(?P<title>{_TITLE})\b", re.VERBOSE)
_HINT = re.compile(f"[0-9]|{_TITLE}")  # far quicker to look for


def has_short_forms(text: str) -> bool:
    return _HINT.search(text) is not None and _SHORT.search(text) is not None


def stretches(text: str, normalize: Normalize, language: str | None) -> list[tuple[str, ...]]:
    """The text in parts, each with its normalised readings. The first reading is the part as written."""
    code, parts, start = (language or "en").replace("-", "_"), [], 0
    for match in _SHORT.finditer(text):
        parts += [(text[start : match.start()],), (match[0], *_spoken(match[0], code))]
        start = match.end()
    normalized = (tuple(dict.fromkeys(map(normalize, part))) for part in [*parts, (text[start:],)])
    return [part for part in normalized if any(part)]


def readings(text: str, normalize: Normalize, language: str | None) -> list[str]:
    """Ways to say a few words, normalised; first as they are written."""
    if not has_short_forms(text):
        return [normalize(text)]
    spoken = islice(product(*stretches(text, normalize, language)), _MOST_READINGS)
    return list(dict.fromkeys([normalize(text), *map(" ".join, spoken)]))


def like_reference(hypothesis: str, reference: str, normalize: Normalize, language: str | None) -> str:
    """The normalised `hypothesis`, with its numbers written as in `reference` wherever they are the same.

    So "1984" and "nineteen eighty-four" are equal whichever side has which, and references never change.
    """
    text = normalize(hypothesis)
    if not (has_short_forms(hypothesis) or has_short_forms(reference)):
        return text
    wanted = normalize(reference).split()

    def errors(candidate: str) -> int:
        return Levenshtein.distance(candidate.split(), wanted)

    parts = stretches(hypothesis, normalize, language)
    chosen = [part[0] for part in parts]
    for place, part in [*enumerate(parts)] * 2:  # a choice may depend on a later one
        if len(part) > 1:
            before, after = " ".join(chosen[:place]), " ".join(chosen[place + 1 :])
            chosen[place] = min(part, key=lambda reading: errors(f"{before} {reading} {after}"))
    text = min(text, " ".join(chosen), key=errors)
    for written, *spoken in stretches(reference, normalize, language):
        text = min([text, *_rewritten(text, spoken, written)], key=errors)
    return text


def _rewritten(text: str, phrases: Sequence[str], written: str) -> Iterator[str]:
    for phrase in phrases:
        for match in re.finditer(rf"(?<!\S){re.escape(phrase)}(?!\S)", text) if phrase in text else ():
            yield text[: match.start()] + written + text[match.end() :]


@lru_cache(maxsize=1 << 14)
def _spoken(short: str, language: str) -> tuple[str, ...]:
    match, family = _SHORT.fullmatch(short), language.partition("_")[0]
    if match is None or match["title"]:
        return tuple(_TITLES.get(family, {}).get(short, "").split())
    said = list(_numbers(match["number"], match["ending"], language))
    said += [re.sub(old, new, each) for old, new in _VARIANTS.get(family, ()) for each in said]
    if (sign := match["before"] or match["after"]) and family in _SIGNS:
        names = _SIGNS[family]["%$€£".index(sign)].split("/")
        said = [f"{each} {name}" for each in said for name in names]
        if sign != "%" and (money := re.fullmatch(r"([0-9]+)[.,]([0-9]{2})", match["number"])):
            whole, cents = (_say(int(digits), language) for digits in money.groups())
            said += [f"{whole} {name} {cents}" for name in ("", *names) if whole]
            said += [f"{whole} {name} and {cents} cents" for name in names if family == "en"]
    if match["hour"] and family == "en":
        said += [f"{each} o'clock" for each in said]
    return tuple(dict.fromkeys(said))


def _numbers(number: str, ending: str | None, language: str) -> Iterator[str]:
    """Nothing in a language that num2words lacks."""
    groups = re.split("[^0-9]", number)
    digits = "".join(groups)
    if not _say(1, language):
        return
    if len(digits) <= _MOST_DIGITS and all(len(group) == 3 for group in groups[1:]):
        yield from filter(None, _whole(digits, ending, language))
    if len(digits) <= _MOST_DIGITS and len(groups) > 1:
        yield from filter(None, [_say(float(f"{''.join(groups[:-1])}.{groups[-1]}"), language)])
    if not ending:
        for pieces in _groupings(digits):
            yield " ".join(_say(int(piece), language) for piece in pieces)


def _whole(digits: str, ending: str | None, language: str) -> Iterator[str]:
    if digits[0] == "0" and len(digits) > 1:
        return
    number = int(digits)
    counted = [_say(number, language, "year")] * (1000 < number < 10_000) + [_say(number, language)]
    if ending in ("s", "'s"):
        yield from (each[:-1] + "ies" if each.endswith("y") else each + ending for each in counted if each)
    elif not ending:
        yield from counted
    if ending not in ("s", "'s") and (ending or 0 < number <= 31):  # a date's day is often written bare
        yield _say(number, language, "ordinal")


def _groupings(digits: str) -> list[tuple[str, ...]]:
    """Digit by digit, and in every mix of digits and pairs where those are few."""
    if len(digits) < 2 or len(digits) > 7:
        return [tuple(digits)]
    sizes = (1,) if digits[0] == "0" else (1, 2)
    return [(digits[:size], *rest) for size in sizes for rest in _groupings(digits[size:])]


@lru_cache(maxsize=1 << 14, typed=True)
def _say(number: float, language: str, form: str = "cardinal") -> str:
    from num2words import num2words

    try:
        return str(num2words(number, lang=language, to=form))
    except (NotImplementedError, ArithmeticError, LookupError, TypeError, ValueError, AttributeError):
        return ""  # the languages differ in what they can say, and in how they refuse
