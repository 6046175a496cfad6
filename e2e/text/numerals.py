"""Numerals such as -1,200.5, 3rd, $5 million and 9:30: finding them, and the other ways to say or write them.

A numeral has one value, which the language's decimal mark decides. All its forms have that value, that sign
and that unit. A `language` is a code such as ``pt`` or ``pt_BR``.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise, product

from e2e.text.normalizer import CURRENCY_SIGNS, SPACELESS_SCRIPTS
from e2e.text.number_words import (
    decimal_with_denominator,
    minus_words,
    number_words,
    point_words,
    reads_numerals,
    scale_words,
)
from e2e.text.unit_names import HOUR_NAMES, unit_templates

_MAX_CARDINAL_DIGITS = 15
"""A longer numeral is only read digit by digit."""
_MAX_PAIRED_DIGITS = 7
"""A numeral of up to this many digits may also be read in pairs, as in "four twelve"."""
_MAX_INFLECTIONS = 4  # of each part of a decimal, a time or a fraction
_MAX_DECIMALS_BEFORE_SCALE_WORD = 2  # as in "1.25 million"
_YEARS = range(1001, 10_000)
_DAYS_OF_MONTH = range(1, 32)
_DECIMAL_POINT_LANGUAGES = re.compile(
    r"(am|ar|bn|cy|en|fa|ga|he|hi|ja|kn|ko|ms|mt|my|ne|sw|ta|te|th|tl|ur|yue|zh|zu)(_..)?|es_(MX|US)|de_CH"
)
"""The others have a decimal comma."""
_ORDINAL_SUFFIXES = {
    "en": "st|nd|rd|th|'?s",  # the last is a plural, as in "the 1980s"
    "fr": "ère|ème|er|re|e",
    "nl": "ste|de|e",
    "ru": "[- ](?:го|му|й|я|е|м|х|ю)",
} | dict.fromkeys(("es", "it", "pt"), "[ºªoa]")
_ENGLISH_DENOMINATORS = {2: ("half",), 4: ("quarter", "fourth")}
_OF_BEFORE_UNIT = {"fr": ("de ", "d'"), "es": ("de ",), "pt": ("de ",), "it": ("di ",)}  # as in "millions de"
_SPACES = " \u00a0\u202f"


@cache
def numeral_pattern(language: str) -> re.Pattern[str]:
    """Return the pattern of a numeral with its sign, its unit, and a word such as "million"."""

    def any_of(words: Sequence[str]) -> str:
        return "|".join(map(re.escape, sorted(words, key=len, reverse=True))) or "(?!)"

    word_start = rf"(?<![^\s(\[\"“'=<>{SPACELESS_SCRIPTS}])"
    word_end = rf"(?:(?<=[{SPACELESS_SCRIPTS}가-힣])|(?![^\W{SPACELESS_SCRIPTS}]))"
    abbreviations = any_of(list(filter(str.isalpha, unit_templates(language))))
    unit = rf"[{CURRENCY_SIGNS}%](?!\d)|°(?:[cf]{word_end})?|(?:{abbreviations})\b"
    return re.compile(
        rf"""(?:{word_start}(?P<sign>[-−+]))?
        (?:(?P<before>[{CURRENCY_SIGNS}%])(?P<inner_sign>-)?)?
        (?P<number>\d{{1,3}}(?:[{_SPACES}']\d{{3}}(?!\d))+(?:[.,]\d+)?
            | \d+(?:[.,:/]\d+)* | (?<![\w.])\.\d+)
        (?:(?P<suffix>{_ORDINAL_SUFFIXES.get(language.partition("_")[0], "(?!)")})\b
            | (?:\ ?(?P<scale>{any_of(list(scale_words(language)))}){word_end})?
              (?(before)|(?:\ ?(?P<after>{unit}))?)
        )""",
        re.VERBOSE | re.IGNORECASE,
    )


@dataclass(frozen=True)
class Numeral:
    """A numeral in a text.

    Args:
        number: Its digits, in ASCII, with the marks between them.
        sign: ``-``, ``+`` or nothing.
        suffix: The ending of an ordinal or a plural.
        scale: A word such as "million".
        unit: A currency's sign or a unit's symbol, in lower case.
    """

    number: str
    sign: str
    suffix: str
    scale: str
    unit: str
    language: str

    @classmethod
    def of(cls, match: re.Match[str], language: str) -> "Numeral":
        """Return the numeral that `numeral_pattern` has matched."""
        part = {name: text.lower() for name, text in match.groupdict("").items()}
        sign = (part["sign"] + part["inner_sign"]).replace("−", "-")
        unit = part["before"] or part["after"]
        return cls(ascii_digits(part["number"]), sign, part["suffix"], part["scale"], unit, language)

    @property
    def is_readable(self) -> bool:
        """Whether there are words for the number, and for its sign, decimal mark and unit."""
        value = _parse(self.number, self.language)
        return (
            reads_numerals(self.language)
            and (self.sign != "-" or bool(minus_words(self.language)))
            and (not value or not value[1] or bool(point_words(self.language)))
            and (not self.unit or bool(unit_templates(self.language).get(self.unit)))
        )

    def spoken_forms(self) -> list[str]:
        """Return the ways to say the numeral, the usual one first."""
        if not reads_numerals(self.language):
            return []
        return self._with_sign_words([*self._with_unit_names(self._spoken_amounts()), *self._prices()])

    def written_forms(self) -> list[str]:
        """Return the ways to write the numeral with digits, with its sign and unit as symbols or as words."""
        amounts = self._written_amounts()
        forms = self._with_unit_names(amounts)
        if self.unit:
            forms += [f"{amount}{space}{self.unit}" for amount in amounts for space in ("", " ")]
            forms += [self.unit + amount for amount in amounts if not self.unit.isalpha()]
        return [*(self.sign + form for form in forms), *self._with_sign_words(forms)]

    @property
    def _is_english(self) -> bool:
        return self.language.partition("_")[0] == "en"

    def _words(self, digits: str) -> tuple[str, ...]:
        """Return the commonest ways to say a part of a numeral."""
        is_sayable = len(digits) <= _MAX_CARDINAL_DIGITS
        return number_words(int(digits), self.language)[:_MAX_INFLECTIONS] if is_sayable else ()

    def _with_sign_words(self, forms: list[str]) -> list[str]:
        words = {"": ("",), "-": minus_words(self.language), "+": ("plus",)}.get(self.sign, ())
        return list(dict.fromkeys(f"{word} {form}".strip() for form in forms for word in words))

    def _with_unit_names(self, amounts: list[str]) -> list[str]:
        templates = unit_templates(self.language).get(self.unit, []) if self.unit else ["{}"]
        if self.scale or self.number.endswith("000"):
            linked = _OF_BEFORE_UNIT.get(self.language.partition("_")[0], ())
            templates = [
                *templates,
                *(each.replace("{} ", f"{{}} {of}") for each in templates for of in linked),
            ]
        return [template.format(amount) for amount in amounts for template in templates]

    def _scaled_value(self) -> tuple[str, str] | None:
        """Return the digits before and after the decimal mark, with the scale word multiplied in."""
        if not (value := _parse(self.number, self.language)) or not self.scale:
            return value
        whole, fraction = value
        exponent = scale_words(self.language).get(self.scale)
        if exponent is None:  # The pattern ignores case more widely than `str.lower` does.
            return None
        return (whole + fraction[:exponent].ljust(exponent, "0")).lstrip("0") or "0", fraction[exponent:]

    def _written_amounts(self) -> list[str]:
        if time := re.fullmatch(r"0?(\d{1,2}):(\d\d)", self.number):
            return [f"{time[1]}:{time[2]}", f"{time[1]:0>2}:{time[2]}"] if not self.scale else []
        if not (value := self._scaled_value()):
            return []
        amounts = _writings(*value, self.language)
        whole, fraction = value
        for word, exponent in scale_words(self.language).items():
            head, tail = whole[:-exponent], (whole[-exponent:] + fraction).rstrip("0")
            if head and whole[0] != "0" and len(tail) <= _MAX_DECIMALS_BEFORE_SCALE_WORD:
                amounts += [f"{amount} {word}" for amount in _writings(head, tail, self.language)]
        if not self.suffix:
            return amounts
        is_day = len(whole) <= 2 and int(whole) in _DAYS_OF_MONTH and not self.suffix.endswith("s")
        return [amount + self.suffix for amount in amounts] + (amounts if is_day else [])

    def _spoken_amounts(self) -> list[str]:
        value = _parse(self.number, self.language)
        amounts = list(self._spoken_value(*value) if value else self._spoken_parts())
        if self.scale:
            amounts = [f"{amount} {self.scale}" for amount in amounts]
            if (scaled := self._scaled_value()) and not scaled[1] and len(scaled[0]) <= _MAX_CARDINAL_DIGITS:
                amounts += number_words(int(scaled[0]), self.language)
        return amounts

    def _spoken_value(self, whole: str, fraction: str) -> Iterator[str]:
        if fraction:
            yield from self._spoken_decimal(whole, fraction)
        if fraction.strip("0"):
            return
        is_bare = self.number.isdigit() and not (self.suffix or self.scale)
        if len(whole) <= _MAX_CARDINAL_DIGITS and (whole == "0" or whole[0] != "0"):
            yield from self._spoken_integer(int(whole), is_bare and not (self.unit or self.sign))
        if is_bare and len(whole) > 1:
            for groups in _digit_groupings(whole):
                yield from self._spoken_groups(groups)

    def _spoken_integer(self, number: int, may_be_ordinal: bool) -> Iterator[str]:
        """Yield an integer as a year, a cardinal, a plural or an ordinal, as its suffix allows."""
        years = number_words(number, self.language, "year") if number in _YEARS else ()
        cardinals = [*years, *number_words(number, self.language)]
        if self._is_english and number in _YEARS and number % 100 and number // 100 % 10:
            hundreds, rest = (number_words(part, self.language)[0] for part in divmod(number, 100))
            cardinals += [f"{hundreds} hundred and {rest}", f"{hundreds} hundred {rest}"]
        if self.suffix in ("s", "'s"):
            yield from (form[:-1] + "ies" if form.endswith("y") else form + self.suffix for form in cardinals)
            return
        if not self.suffix:
            yield from cardinals
        # English leaves out the suffix only in dates. Other languages write a full stop, or nothing.
        if self.suffix or (may_be_ordinal and number and (number in _DAYS_OF_MONTH or not self._is_english)):
            yield from number_words(number, self.language, "ordinal")

    def _spoken_decimal(self, whole: str, fraction: str) -> Iterator[str]:
        wholes = [*self._words(whole), ""] if whole == "0" else self._words(whole)
        for digits in dict.fromkeys(filter(None, (fraction, fraction.rstrip("0")))):
            tails = list(self._spoken_groups(tuple(digits)))
            if significant := digits.lstrip("0"):
                zeros = self._words("0")[:1] * (len(digits) - len(significant))
                tails += [" ".join((*zeros, words)) for words in self._words(significant)]
            yield from map(" ".join, product(wholes, point_words(self.language), tails))
        if len(whole + fraction) <= _MAX_CARDINAL_DIGITS:
            yield from filter(None, [decimal_with_denominator(f"{whole}.{fraction}", self.language)])
        if self._is_english and fraction.rstrip("0") == "5" and whole != "0":
            yield from (f"{words} and a half" for words in wholes)

    def _spoken_groups(self, groups: Sequence[str]) -> Iterator[str]:
        """Yield groups of digits read one after the other, unless that sounds like another number.

        So 201 is not "twenty one", and 420 is not "quatre vingt".
        """
        words = [self._words(group)[0] for group in groups]
        if not any(_compact(one + other) in _small_numbers(self.language) for one, other in pairwise(words)):
            for zero in self._words("0") if "0" in groups else ("",):
                yield " ".join(
                    zero if group == "0" else word for group, word in zip(groups, words, strict=True)
                )

    def _spoken_parts(self) -> Iterator[str]:
        """Yield the readings of what has no single value: a time, a fraction, a date or a version number."""
        parts = re.split(r"\D", self.number)
        if not all(part and len(part) <= _MAX_PAIRED_DIGITS for part in parts):
            return
        if re.fullmatch(r"\d\d?:\d\d", self.number):
            yield from self._spoken_time(*parts)
        elif re.fullmatch(r"\d+/\d+", self.number):
            yield from self._spoken_fraction(*parts)
        if ":" not in self.number or len(parts) > 2 or len(parts[1]) != 2:
            yield from self._spoken_groups(parts)
        if set(re.findall(r"\D", self.number)) == {"."}:
            words = [self._words(part)[0] for part in parts]
            yield from (f" {point} ".join(words) for point in point_words(self.language))

    def _spoken_time(self, hours: str, minutes: str) -> Iterator[str]:
        names = list(filter(None, HOUR_NAMES.get(self.language.partition("_")[0], "").split("/")))
        if minutes == "00":
            endings = ["", "o'clock"] if self._is_english else ["", *names]
            yield from map(" ".join, product(self._words(hours), endings))
        else:
            yield from self._spoken_groups((hours, *minutes) if minutes[0] == "0" else (hours, minutes))
            yield from map(" ".join, product(self._words(hours), names, self._words(minutes)))

    def _spoken_fraction(self, numerator: str, denominator: str) -> Iterator[str]:
        if self._is_english:
            ordinals = number_words(int(denominator), self.language, "ordinal")
            for name in _ENGLISH_DENOMINATORS.get(int(denominator), ordinals):
                if numerator == "1":
                    yield from (
                        (f"one {name}", f"a {name}", name) if name == "half" else (f"one {name}", f"a {name}")
                    )
                else:
                    yield f"{self._words(numerator)[0]} {name}s"

    def _prices(self) -> Iterator[str]:
        """Yield a sum with cents as it is said in a shop: "two dollars fifty", or "two fifty"."""
        value = _parse(self.number, self.language)
        if self.unit not in ("$", "€", "£") or self.scale or not value or len(value[1]) != 2:
            return
        whole, cents = value
        if cents == "00":
            return
        said_cents = self._words(cents)[0]
        sums = self._with_unit_names(list(self._words(whole)))
        yield from (f"{words} {said_cents}" for words in sums)
        if len(whole) <= 2 and whole != "0":
            yield from self._spoken_groups((whole, *cents) if cents[0] == "0" else (whole, cents))
        if self._is_english:
            coins = "pence" if self.unit == "£" else "cent" if cents == "01" else "cents"
            yield from (f"{words} {joint}{said_cents} {coins}" for words in sums for joint in ("and ", ""))
            if whole == "0":
                yield f"{said_cents} {coins}"


def ascii_digits(text: str) -> str:
    """Return a text with the digits of every script written as 0 to 9."""
    return text if text.isascii() else re.sub(r"(?![0-9])\d", lambda digit: str(int(digit[0])), text)


def _parse(number: str, language: str) -> tuple[str, str] | None:
    """Return the digits before and after the decimal mark, or None for what is not one number."""
    groups = re.split(r"\D", number)
    marks = re.findall(r"\D", number)
    fraction = ""
    if marks and marks[-1] in ".," and marks.count(marks[-1]) == 1:
        could_be_thousands = len(marks) == 1 and re.fullmatch(r"[1-9]\d{0,2}.\d{3}", number)
        decimal_mark = "." if _DECIMAL_POINT_LANGUAGES.fullmatch(language) else ","
        if marks[-1] == decimal_mark or not could_be_thousands:
            fraction = groups.pop()
            marks.pop()
    if not marks:
        return groups[0] or "0", fraction
    # Indian numerals have groups of two digits before the last three.
    is_grouped = re.fullmatch(r"[1-9]\d{0,2}( \d{3})+|[1-9]\d?( \d\d)+ \d{3}", " ".join(groups))
    return (
        ("".join(groups), fraction) if is_grouped and len(set(marks)) == 1 and marks[0] not in ":/" else None
    )


def _writings(whole: str, fraction: str, language: str) -> list[str]:
    """Return a value with each kind of thousands separator and decimal mark that does not change it."""
    wholes = dict.fromkeys(re.sub(r"(?<=\d)(?=(\d{3}){1,5}$)", mark, whole) for mark in ("", ",", ".", " "))
    fractions = dict.fromkeys((fraction, fraction.rstrip("0")))
    return [
        written
        for grouped, digits, mark in product(wholes, fractions, ".,")
        if _parse(written := f"{grouped}{mark}{digits}" if digits else grouped, language) == (whole, digits)
    ]


def _digit_groupings(digits: str) -> list[tuple[str, ...]]:
    """Return the ways to group a digit string: single digits, and if it is short, every mix with pairs."""
    if len(digits) < 2 or len(digits) > _MAX_PAIRED_DIGITS:
        return [tuple(digits)]
    sizes = (1,) if digits[0] == "0" else (1, 2)
    return [(digits[:size], *rest) for size in sizes for rest in _digit_groupings(digits[size:])]


def _compact(words: str) -> str:
    return re.sub(r"[\s-]", "", words)


@cache
def _small_numbers(language: str) -> frozenset[str]:
    """Return every beginning of the words for a number below 100, without their spaces."""
    forms = {_compact(words) for number in range(100) for words in number_words(number, language)}
    return frozenset(form[: end + 1] for form in forms for end in range(len(form)))
