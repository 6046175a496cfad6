"""Prompts in the manner of AN4: spelled names, numbers, dates and short commands."""

from random import Random
from string import ascii_lowercase


def _words(text: str) -> list[str]:
    return text.split()


_DIGITS = _words("zero one two three four five six seven eight nine")
_TEENS = _words("ten eleven twelve thirteen fourteen fifteen sixteen seventeen eighteen nineteen")
_TENS = _words("twenty thirty forty fifty sixty seventy eighty ninety")
_MONTHS = _words("january february march april may june july august september october november december")
_ORDINALS = _words("first second third fourth fifth sixth seventh eighth ninth")
_COMMANDS = _words("yes no go stop start help repeat")
_EDITS = _words("enter erase rubout")
_PLACES = _words(
    "athens bergen bombay boston cairo denver dublin geneva havana jakarta kyoto lima lisbon madrid naples "
    "oslo oxford prague quebec quito sydney tokyo vienna warsaw york zagreb zurich"
)


def random_prompt(random: Random) -> str:
    """Return the text of one utterance."""
    kind = random.choices((_spelling, _code, _digits, _date, _command), weights=(3, 3, 2, 2, 1))[0]
    return " ".join(kind(random))


def _spelling(random: Random) -> list[str]:
    return list(random.choice(_PLACES))


def _code(random: Random) -> list[str]:
    edit = [random.choice(_EDITS)] if random.random() < 0.6 else []
    return edit + random.choices(ascii_lowercase, k=random.randint(2, 5)) + _number(random.randrange(100))


def _digits(random: Random) -> list[str]:
    return random.choices([*_DIGITS, "oh"], k=random.randint(3, 7))


def _date(random: Random) -> list[str]:
    day = ["twenty"] if random.randint(0, 1) else []
    day.append(random.choice(_ORDINALS))
    return [random.choice(_MONTHS), *day, "nineteen", *_number(random.randrange(10, 100))]


def _command(random: Random) -> list[str]:
    return [random.choice(_COMMANDS)]


def _number(value: int) -> list[str]:
    """Return the words for a number below 100."""
    tens, ones = divmod(value, 10)
    if tens < 2:
        return [(_DIGITS + _TEENS)[value]]
    return [_TENS[tens - 2], _DIGITS[ones]] if ones else [_TENS[tens - 2]]
