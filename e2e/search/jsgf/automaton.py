"""Weighted determinisation of a word network."""

import heapq
import logging
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from lm.support.errors import InputError

log = logging.getLogger(__name__)

START, FINAL = 0, 1
MAX_STEPS = 5_000_000
MAX_STATES = 100_000
_MAX_WEIGHTINGS = 32

Weighted = dict[int, float]
"""States of the network, each with a log-probability."""


@dataclass(frozen=True)
class Grammar:
    """`arcs[state][word]` is the next state and a log-probability. Every state can reach one of `finals`."""

    start: int
    arcs: list[dict[str, tuple[int, float]]]
    finals: dict[int, float]

    def score(self, words: Iterable[str]) -> float:
        """The log-probability of the sentence's best parse; minus infinity if it has none."""
        state, total = self.start, 0.0
        for word in words:
            if word not in self.arcs[state]:
                return -math.inf
            state, log_prob = self.arcs[state][word]
            total += log_prob
        return total + self.finals.get(state, -math.inf)


class Network:
    """An automaton from START to FINAL that may be ambiguous and has `jumps`, which take no word."""

    def __init__(self, path: Path) -> None:
        self.path, self._steps = path, 0
        self.arcs: dict[int, list[tuple[int, str, float]]] = defaultdict(list)
        self.jumps: dict[int, list[tuple[int, float]]] = defaultdict(list)
        self._sources: dict[int, list[int]] = defaultdict(list)

    def add(self, start: int, end: int, word: str | None, log_prob: float) -> None:
        self._sources[end].append(start)
        if word is None:
            self.jumps[start].append((end, log_prob))
        else:
            self.arcs[start].append((end, word, log_prob))

    def spend(self, steps: int) -> None:
        """A few lines of grammar can mean exponential work, so all of it is counted."""
        self._steps += steps
        if self._steps > MAX_STEPS:
            raise self.too_large()

    def too_large(self) -> InputError:
        return InputError(
            f"{self.path}: is too large once its rules are written out. Simplify it, or use an LM."
        )

    def live_states(self) -> set[int]:
        """Those from which FINAL can be reached."""
        live, waiting = {FINAL}, [FINAL]
        while waiting:
            found = set(self._sources[waiting.pop()]) - live
            live |= found
            waiting.extend(found)
        return live

    def closure(self, states: Weighted) -> Weighted:
        """The states with arcs, and FINAL, that jumps lead to. Dijkstra's search: no jump gains."""
        best: Weighted = {}
        queue = sorted((-log_prob, state) for state, log_prob in states.items())
        while queue:
            cost, state = heapq.heappop(queue)
            if state not in best:
                best[state] = -cost
                self.spend(2 + len(self.jumps.get(state, ())))
                for end, log_prob in self.jumps.get(state, ()):
                    heapq.heappush(queue, (cost - log_prob, end))
        return {state: best[state] for state in sorted(best) if state in self.arcs or state == FINAL}


class _Subsets:
    """The new states: sets of old ones, each with the log-probability that it is still owed."""

    def __init__(self, network: Network) -> None:
        self.network, self.exact = network, True
        self.members: list[Weighted] = []
        self._weightings: dict[tuple[int, ...], list[int]] = defaultdict(list)
        self._known: dict[tuple[tuple[int, float], ...], int] = {}

    def number(self, reached: Weighted) -> int:
        key = tuple(reached.items())
        if key not in self._known:
            self._known[key] = self._match(self.network.closure(reached))
        return self._known[key]

    def _match(self, subset: Weighted) -> int:
        """Rival loops with different weights would need endless states: past a limit, take the nearest."""
        alike = self._weightings[tuple(subset)]
        self.network.spend(len(alike) * len(subset))
        gaps = ((max(abs(self.members[n][s] - owed) for s, owed in subset.items()), n) for n in alike)
        gap, closest = min(gaps, default=(math.inf, -1))
        if gap < 1e-9 or len(alike) == _MAX_WEIGHTINGS:
            self.exact &= gap < 1e-9
            return closest
        if len(self.members) == MAX_STATES:
            raise self.network.too_large()
        alike.append(len(self.members))
        self.members.append(subset)
        return alike[-1]


def determinize(network: Network) -> Grammar:
    """The subset construction with weights: an arc takes the best log-probability, the rest is owed."""
    live = network.live_states()
    if START not in live:
        raise InputError(f"{network.path}: allows no sentence: each meets <VOID> or a recursion without end.")
    subsets = _Subsets(network)
    grammar = Grammar(subsets.number({START: 0.0}), [], {})
    for number, subset in enumerate(subsets.members):  # grows as new subsets are found
        if FINAL in subset:
            grammar.finals[number] = subset[FINAL]
        arcs = {}
        for word, reached in _moves(network, subset, live).items():
            best = max(reached.values())
            arcs[word] = subsets.number({state: value - best for state, value in reached.items()}), best
        grammar.arcs.append(arcs)
    if not subsets.exact:
        log.warning(
            "%s: is so ambiguous that some weights are approximate; its sentences are exact.", network.path
        )
    return grammar


def _moves(network: Network, subset: Weighted, live: set[int]) -> dict[str, Weighted]:
    moves: dict[str, Weighted] = defaultdict(dict)
    for state, owed in subset.items():
        network.spend(3 * len(network.arcs.get(state, ())))
        for end, word, log_prob in network.arcs.get(state, ()):
            if end in live:
                moves[word][end] = max(moves[word].get(end, -math.inf), owed + log_prob)
    return moves
