"""sclite's references of several wordings: ``{ it's / it is } (uh) fine { now / @ }``."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from lm.support.errors import InputError

_MARK = re.compile(r"(\{[^{}/]*\}|[{}/]|(?<![^\s{/])(?:\([^\s(){}/]+\)|@)(?![^\s}/]))")
_DEEPEST = 20


@dataclass(frozen=True)
class Optional:
    """A word that may be left out."""

    text: str


@dataclass(frozen=True)
class Alternatives:
    branches: tuple["Wording", ...]


Wording = tuple[str | Optional | Alternatives, ...]


def has_choices(text: str) -> bool:
    return "(" in text or "{" in text


def parse_wording(text: str) -> Wording:
    return _branches(iter(enumerate(_MARK.split(text))), 0)[0]


def _branches(pieces: Iterator[tuple[int, str]], depth: int) -> tuple[Wording, ...]:
    """Up to the brace that closes this depth. Pieces at odd places are marks."""
    if depth > _DEEPEST:
        raise InputError(f"the alternatives are nested more than {_DEEPEST} deep.")
    branches: list[list[str | Optional | Alternatives]] = [[]]
    for place, piece in pieces:
        if piece == "{":
            branches[-1].append(Alternatives(_branches(pieces, depth + 1)))
        elif depth and piece == "}":
            return tuple(map(tuple, branches))
        elif depth and piece == "/":
            branches.append([])
        elif place % 2 and piece[0] == "(":
            branches[-1].append(Optional(piece[1:-1]))
        elif not (depth and piece == "@"):
            before = branches[-1].pop() if branches[-1] and isinstance(branches[-1][-1], str) else ""
            branches[-1].append(f"{before}{piece}")
    if depth:
        raise InputError("a { is never closed. Alternatives are written { it's / it is }.")
    return (tuple(branches[0]),)


def first_choice(text: str) -> str:
    """The text with the first of each set of alternatives. Optional words keep their brackets."""
    return " ".join(_first(parse_wording(text)).split()) if "{" in text else text


def _first(wording: Wording) -> str:
    return " ".join(
        _first(item.branches[0])
        if isinstance(item, Alternatives)
        else f"({item.text})"
        if isinstance(item, Optional)
        else item
        for item in wording
    )
