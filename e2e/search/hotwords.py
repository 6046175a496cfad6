"""Contextual biasing: an Aho-Corasick automaton (Aho and Corasick, 1975) that matches hotwords.

The automaton reads a hypothesis letter by letter. Part of a hotword's bonus is added as each letter matches,
so that the hypothesis survives pruning, and is taken back if the phrase is not completed.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from e2e.search.inlining import inlined
from e2e.search.labels import SPACE
from e2e.search.trie import OUTSIDE, ROOT, Trie, build_trie, child


class HotwordAutomaton(NamedTuple):
    """An Aho-Corasick automaton. Its node is the longest suffix of the text that is a prefix of a hotword.

    Args:
        trie: The prefix tree of the hotwords.
        failure: Each node's failure link, which leads to the next longest such suffix.
        completed: How many bonuses the hotwords that end at each node earn.
        partial_bonus: The share of a hotword's bonus that a hypothesis holds at each node.
        start: The node at the start of a sentence, which counts as a word boundary.
    """

    trie: Trie
    failure: np.ndarray
    completed: np.ndarray
    partial_bonus: np.ndarray
    start: int


def build_hotword_automaton(patterns: Mapping[str, float]) -> HotwordAutomaton:
    """Return the automaton of `patterns`, which has the multiple of the bonus that each pattern gets.

    A pattern with a space at each end matches whole words only.
    """
    trie, ends = build_trie(list(patterns))
    nodes = len(trie.letters)
    parents = trie.parents()
    failure = np.zeros(nodes, np.int32)
    completed = np.zeros(nodes)
    partial_bonus = np.zeros(nodes)
    completed[ends] = list(patterns.values())
    for (pattern, scale), node in zip(patterns.items(), ends, strict=True):
        length = len(pattern.lstrip(" "))
        for matched in range(length - 1, 0, -1):
            node = parents[node]
            partial_bonus[node] = max(partial_bonus[node], scale * matched / length)
    # Failure links, breadth first. Those of the root's children lead to the root.
    for node in range(int(trie.first[ROOT + 1]), nodes):
        suffix = next_hotword_node(trie, failure, int(failure[parents[node]]), int(trie.letters[node]))
        failure[node] = suffix
        completed[node] += completed[suffix]
        partial_bonus[node] = max(partial_bonus[node], partial_bonus[suffix])
    start = next_hotword_node(trie, failure, ROOT, SPACE)
    return HotwordAutomaton(trie, failure, completed, partial_bonus, int(start))


@inlined
def next_hotword_node(trie: Trie, failure: np.ndarray, node: int, letter: int) -> int:
    """Return the node after `letter`, following failure links until a node has a child for that letter."""
    while True:
        found = child(trie, node, letter)
        if found != OUTSIDE or node == ROOT:
            return max(found, ROOT)
        node = failure[node]
