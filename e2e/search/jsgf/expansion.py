"""Expands a grammar's rules into one nondeterministic word automaton, with every reference inlined."""

import math
from collections.abc import Callable
from functools import cache
from itertools import count, pairwise
from pathlib import Path

from e2e.search.jsgf.automaton import FINAL, START, WordNfa
from e2e.search.jsgf.imports import RuleResolver
from e2e.search.jsgf.syntax import Chain, Choice, GrammarFile, Node, Reference, Repeat, Token
from lm.support.errors import InputError

MAX_DEPTH = 300  # levels of rules, sequences and brackets together


def expand(path: Path, normalize: Callable[[str], str]) -> WordNfa:
    """Return the automaton of the file's public rules, which are equally likely."""
    resolver = RuleResolver(path)
    public = resolver.root.public.values()
    if not public:
        raise InputError(f"{path}: has no public rule. Put `public` before the rule to recognise.")
    builder = _NfaBuilder(resolver, normalize)
    everything = Choice(tuple((rule, -math.log(len(public))) for rule in public))
    builder.connect(everything, resolver.root, START, FINAL, 0.0, 0)
    return builder.nfa


class _NfaBuilder:
    """Builds the automaton from the rules' syntax trees, in the manner of Thompson's construction."""

    def __init__(self, resolver: RuleResolver, normalize: Callable[[str], str]) -> None:
        self.resolver = resolver
        self.nfa = WordNfa(resolver.root.path)
        self.words = cache(lambda token: normalize(token).split())
        self.states = count(max(START, FINAL) + 1)
        self.entries: dict[tuple[GrammarFile, str, int], int] = {}
        self.open_rules: set[tuple[GrammarFile, str]] = set()

    def spans(self, start: int, end: int, parts: int) -> list[tuple[int, int]]:
        """Return the (start, end) states of `parts` consecutive pieces, with new states between them."""
        return list(pairwise([start, *(next(self.states) for _ in range(parts - 1)), end]))

    def connect(
        self, node: Node, source: GrammarFile, start: int, end: int, log_prob: float, depth: int
    ) -> None:
        """Add the paths of `node` from `start` to `end`, with `log_prob` on their first arcs.

        No arc enters `start` or leaves `end`, so alternatives can share those states.
        """
        self.nfa.count_work(5)
        match node:
            case Token(text):
                words = self.words(text) or [""]
                self.nfa.count_work(5 * len(words))
                for word, span in zip(words, self.spans(start, end, len(words)), strict=True):
                    self.nfa.add(*span, word or None, log_prob if span[0] == start else 0.0)
            case Chain(items):
                for item, span in zip(items, self.spans(start, end, len(items)), strict=True):
                    self.connect(item, source, *span, log_prob if span[0] == start else 0.0, depth + 1)
            case Choice(options):
                for option, share in options:
                    self.connect(option, source, start, end, log_prob + share, depth + 1)
            case Repeat(item, optional, loops):
                if optional:
                    self.nfa.add(start, end, None, log_prob)
                if loops:
                    _, (first, last), _ = self.spans(start, end, 3)
                    self.nfa.add(start, first, None, log_prob)
                    self.nfa.add(last, first, None, 0.0)
                    self.nfa.add(last, end, None, 0.0)
                    start = first
                    end = last
                    log_prob = 0.0
                self.connect(item, source, start, end, log_prob, depth + 1)
            case Reference():
                self.nfa.add(start, self.entry(node, source, end, depth + 1), None, log_prob)

    def entry(self, reference: Reference, source: GrammarFile, end: int, depth: int) -> int:
        """Return a state from which the rule leads to `end`. Reusing it turns right recursion into a loop."""
        home, name = self.resolver.find(source, reference)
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
