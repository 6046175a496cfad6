"""From rule trees to one network of words, with every reference written out."""

import math
from collections.abc import Callable
from functools import cache
from itertools import count, pairwise
from pathlib import Path

from e2e.search.jsgf.automaton import FINAL, START, Network
from e2e.search.jsgf.imports import Library
from e2e.search.jsgf.syntax import Chain, Choice, Node, Reference, Repeat, Source, Token
from lm.support.errors import InputError

MAX_DEPTH = 300


def expand(path: Path, normalize: Callable[[str], str]) -> Network:
    library = Library(path)
    public = library.root.public.values()
    if not public:
        raise InputError(f"{path}: has no public rule. Put `public` before the rule to recognise.")
    builder = _Builder(library, normalize)
    everything = Choice(tuple((rule, -math.log(len(public))) for rule in public))
    builder.connect(everything, library.root, START, FINAL, 0.0, 0)
    return builder.network


class _Builder:
    def __init__(self, library: Library, normalize: Callable[[str], str]) -> None:
        self.library, self.network = library, Network(library.root.path)
        self.words = cache(lambda token: normalize(token).split())
        self.states = count(max(START, FINAL) + 1)
        self.entries: dict[tuple[Source, str, int], int] = {}
        self.open_rules: set[tuple[Source, str]] = set()

    def spans(self, start: int, end: int, parts: int) -> list[tuple[int, int]]:
        return list(pairwise([start, *(next(self.states) for _ in range(parts - 1)), end]))

    def connect(self, node: Node, source: Source, start: int, end: int, log_prob: float, depth: int) -> None:
        """Add paths for `node`. None enters `start` or leaves `end`, so that alternatives can share them."""
        self.network.spend(5)
        match node:
            case Token(text):
                words = self.words(text) or [""]
                self.network.spend(5 * len(words))
                for word, span in zip(words, self.spans(start, end, len(words)), strict=True):
                    self.network.add(*span, word or None, log_prob if span[0] == start else 0.0)
            case Chain(items):
                for item, span in zip(items, self.spans(start, end, len(items)), strict=True):
                    self.connect(item, source, *span, log_prob if span[0] == start else 0.0, depth + 1)
            case Choice(options):
                for option, share in options:
                    self.connect(option, source, start, end, log_prob + share, depth + 1)
            case Repeat(item, optional, loops):
                if optional:
                    self.network.add(start, end, None, log_prob)
                if loops:
                    _, (first, last), _ = self.spans(start, end, 3)
                    self.network.add(start, first, None, log_prob)
                    self.network.add(last, first, None, 0.0)
                    self.network.add(last, end, None, 0.0)
                    start, end, log_prob = first, last, 0.0
                self.connect(item, source, start, end, log_prob, depth + 1)
            case Reference():
                self.network.add(start, self.entry(node, source, end, depth + 1), None, log_prob)

    def entry(self, reference: Reference, source: Source, end: int, depth: int) -> int:
        """A state from which the rule leads to `end`. Reusing it turns right recursion into a loop."""
        home, name = self.library.find(source, reference)
        if (home, name, end) not in self.entries:
            if (home, name) in self.open_rules:
                raise source.error(
                    reference.line,
                    f"<{name}> refers to itself before its end. Only right recursion works: use * or +.",
                )
            if depth > MAX_DEPTH:
                raise source.error(reference.line, f"rules and brackets nest more than {MAX_DEPTH} deep.")
            self.entries[home, name, end] = first = next(self.states)
            self.open_rules.add((home, name))
            self.connect(home.rules[name], home, first, end, 0.0, depth + 1)
            self.open_rules.remove((home, name))
        return self.entries[home, name, end]
