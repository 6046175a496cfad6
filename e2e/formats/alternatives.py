"""References with alternatives and optional words, as in sclite: ``{ it's / it is } (uh) { now / @ }``."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from lm.support.errors import InputError

_MARK = re.compile(r"(\{[^{}/]*\}|[{}/]|(?<![^\s{/])(?:\([^\s(){}/]+\)|@)(?![^\s}/]))")
_MAX_DEPTH = 20


@dataclass(frozen=True)
class OptionalWord:
    """A word that may be left out."""

    text: str


@dataclass(frozen=True)
class Alternatives:
    """Wordings of which any one is right. ``@`` stands for an empty one."""

    branches: tuple["Wording", ...]


Wording = tuple[str | OptionalWord | Alternatives, ...]
"""A parsed reference: plain text, optional words and alternatives, in order."""


def has_alternatives(text: str) -> bool:
    """Return whether a text may hold alternatives or optional words, without parsing it."""
    return "(" in text or "{" in text


def parse_wording(text: str) -> Wording:
    return _parse_branches(iter(enumerate(_MARK.split(text))), 0)[0]


def _parse_branches(pieces: Iterator[tuple[int, str]], depth: int) -> tuple[Wording, ...]:
    """Parse up to the brace that closes this depth. The pieces with odd indices are marks."""
    if depth > _MAX_DEPTH:
        raise InputError(f"the alternatives are nested more than {_MAX_DEPTH} deep.")
    branches: list[list[str | OptionalWord | Alternatives]] = [[]]
    for index, piece in pieces:
        if piece == "{":
            branches[-1].append(Alternatives(_parse_branches(pieces, depth + 1)))
        elif depth and piece == "}":
            return tuple(map(tuple, branches))
        elif depth and piece == "/":
            branches.append([])
        elif index % 2 and piece[0] == "(":
            branches[-1].append(OptionalWord(piece[1:-1]))
        elif not (depth and piece == "@"):
            before = branches[-1].pop() if branches[-1] and isinstance(branches[-1][-1], str) else ""
            branches[-1].append(f"{before}{piece}")
    if depth:
        raise InputError("a { is never closed. Alternatives are written { it's / it is }.")
    return (tuple(branches[0]),)


def first_alternative(text: str) -> str:
    """Return the text with the first of each set of alternatives. Optional words keep their brackets."""
    return " ".join(_first_branches(parse_wording(text)).split()) if "{" in text else text


def _first_branches(wording: Wording) -> str:
    texts = []
    for item in wording:
        if isinstance(item, Alternatives):
            texts.append(_first_branches(item.branches[0]))
        elif isinstance(item, OptionalWord):
            texts.append(f"({item.text})")
        else:
            texts.append(item)
    return " ".join(texts)
