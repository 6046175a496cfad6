"""Weighted determinisation (Mohri, 1997) of a word automaton, keeping each sentence's best parse."""

import heapq
import logging
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from lm.support.errors import InputError

log = logging.getLogger(__name__)

START = 0
FINAL = 1
MAX_STEPS = 5_000_000  # units of work, as `WordNfa.count_work` counts them
MAX_STATES = 100_000  # of the deterministic automaton
_MAX_WEIGHTINGS = 32  # subsets that may have the same states and differ only in their residual weights
_WEIGHT_TOLERANCE = 1e-9  # nats within which two residual weights count as equal

Weighted = dict[int, float]
"""States of the nondeterministic automaton, each with a log-probability."""


@dataclass(frozen=True)
class Grammar:
    """A deterministic weighted automaton over words. Every state can reach a final state.

    Args:
        start: The initial state.
        arcs: ``arcs[state][word]`` is the next state and the arc's log-probability.
        finals: The log-probability of ending in each final state.
    """

    start: int
    arcs: list[dict[str, tuple[int, float]]]
    finals: dict[int, float]

    def score(self, words: Iterable[str]) -> float:
        """Return the log-probability of the sentence's best parse, or minus infinity if it has none."""
        state = self.start
        total = 0.0
        for word in words:
            if word not in self.arcs[state]:
                return -math.inf
            state, log_prob = self.arcs[state][word]
            total += log_prob
        return total + self.finals.get(state, -math.inf)


class WordNfa:
    """A nondeterministic weighted automaton (NFA) from START to FINAL, with word arcs and epsilon arcs."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._steps = 0
        self.arcs: dict[int, list[tuple[int, str, float]]] = defaultdict(list)
        self.epsilon_arcs: dict[int, list[tuple[int, float]]] = defaultdict(list)
        self._predecessors: dict[int, list[int]] = defaultdict(list)

    def add(self, start: int, end: int, word: str | None, log_prob: float) -> None:
        """Add an arc. It is an epsilon arc if `word` is None."""
        self._predecessors[end].append(start)
        if word is None:
            self.epsilon_arcs[start].append((end, log_prob))
        else:
            self.arcs[start].append((end, word, log_prob))

    def count_work(self, steps: int) -> None:
        """Count work against MAX_STEPS, since a few lines of grammar can expand exponentially."""
        self._steps += steps
        if self._steps > MAX_STEPS:
            raise self.too_large()

    def too_large(self) -> InputError:
        return InputError(
            f"{self.path}: is too large once its rules are written out. Simplify it, or use an LM."
        )

    def live_states(self) -> set[int]:
        """Return the states from which FINAL can be reached."""
        live = {FINAL}
        waiting = [FINAL]
        while waiting:
            found = set(self._predecessors[waiting.pop()]) - live
            live |= found
            waiting.extend(found)
        return live

    def epsilon_closure(self, states: Weighted) -> Weighted:
        """Return the epsilon closure of `states`, keeping only FINAL and the states that have word arcs.

        Dijkstra's algorithm applies, because no arc has a positive log-probability.
        """
        best: Weighted = {}
        queue = sorted((-log_prob, state) for state, log_prob in states.items())
        while queue:
            cost, state = heapq.heappop(queue)
            if state not in best:
                best[state] = -cost
                self.count_work(2 + len(self.epsilon_arcs.get(state, ())))
                for end, log_prob in self.epsilon_arcs.get(state, ()):
                    heapq.heappush(queue, (cost - log_prob, end))
        return {state: best[state] for state in sorted(best) if state in self.arcs or state == FINAL}


class _Subsets:
    """The deterministic automaton's states. Each is a set of NFA states with their residual weights."""

    def __init__(self, nfa: WordNfa) -> None:
        self.nfa = nfa
        self.exact = True
        self.members: list[Weighted] = []
        self._weightings: dict[tuple[int, ...], list[int]] = defaultdict(list)
        self._known: dict[tuple[tuple[int, float], ...], int] = {}

    def number(self, reached: Weighted) -> int:
        """Return the deterministic state for the NFA states in `reached`, adding it if it is new."""
        key = tuple(reached.items())
        if key not in self._known:
            self._known[key] = self._match(self.nfa.epsilon_closure(reached))
        return self._known[key]

    def _match(self, subset: Weighted) -> int:
        """Return the number of an equal subset, or add this one.

        Loops over the same words with different weights would need infinitely many states. Past a limit, the
        subset with the nearest weights is taken, and `exact` becomes False.
        """
        same_states = self._weightings[tuple(subset)]
        self.nfa.count_work(len(same_states) * len(subset))
        gaps = (
            (max(abs(self.members[n][s] - residual) for s, residual in subset.items()), n)
            for n in same_states
        )
        gap, closest = min(gaps, default=(math.inf, -1))
        if gap < _WEIGHT_TOLERANCE or len(same_states) == _MAX_WEIGHTINGS:
            self.exact &= gap < _WEIGHT_TOLERANCE
            return closest
        if len(self.members) == MAX_STATES:
            raise self.nfa.too_large()
        same_states.append(len(self.members))
        self.members.append(subset)
        return same_states[-1]


def determinize(nfa: WordNfa) -> Grammar:
    """Return the deterministic automaton, by the weighted subset construction.

    Each arc takes the best log-probability of its word. The differences from that stay in the next subset as
    residual weights.
    """
    live = nfa.live_states()
    if START not in live:
        raise InputError(f"{nfa.path}: allows no sentence: each meets <VOID> or a recursion without end.")
    subsets = _Subsets(nfa)
    grammar = Grammar(subsets.number({START: 0.0}), [], {})
    for number, subset in enumerate(subsets.members):  # grows as new subsets are found
        if FINAL in subset:
            grammar.finals[number] = subset[FINAL]
        arcs = {}
        for word, reached in _transitions(nfa, subset, live).items():
            best = max(reached.values())
            arcs[word] = subsets.number({state: value - best for state, value in reached.items()}), best
        grammar.arcs.append(arcs)
    if not subsets.exact:
        log.warning(
            "%s: is so ambiguous that some weights are approximate; its sentences are exact.", nfa.path
        )
    return grammar


def _transitions(nfa: WordNfa, subset: Weighted, live: set[int]) -> dict[str, Weighted]:
    """Return, for each word, the live states that it leads to from `subset`, with their best weights."""
    transitions: dict[str, Weighted] = defaultdict(dict)
    for state, residual in subset.items():
        nfa.count_work(3 * len(nfa.arcs.get(state, ())))
        for end, word, log_prob in nfa.arcs.get(state, ()):
            if end in live:
                transitions[word][end] = max(transitions[word].get(end, -math.inf), residual + log_prob)
    return transitions
