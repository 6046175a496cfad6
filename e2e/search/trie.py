"""Tries (prefix trees) over letters, stored in flat arrays that kernels can read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from e2e.search.inlining import as_int64, inlined
from e2e.search.labels import PackedStrings

ROOT = 0
OUTSIDE = -1  # the node of a string that is not in the trie
_CODE_POINTS = 0x110000


class Trie(NamedTuple):
    """A trie whose nodes are numbered breadth first. A node's children are ``first[node] : first[node + 1]``.

    `letters` has the code point that leads to each node. Siblings are sorted by it.
    """

    first: np.ndarray
    letters: np.ndarray

    def parents(self) -> np.ndarray:
        """Return the parent of every node. The root is its own parent."""
        return np.append(ROOT, np.repeat(np.arange(len(self.letters)), np.diff(self.first)))

    def levels(self) -> list[slice]:
        """Return the nodes at each depth, from the root down."""
        levels = [slice(0, 1)]
        while levels[-1].stop < len(self.letters):
            levels.append(slice(levels[-1].stop, int(self.first[levels[-1].stop])))
        return levels


def build_trie(texts: Sequence[str]) -> tuple[Trie, np.ndarray]:
    """Return the trie of `texts`, and the node at which each text ends."""
    spellings = PackedStrings.of(texts)
    starts, lengths = spellings.starts[:-1], np.diff(spellings.starts)
    ends = np.zeros(len(texts), np.int64)
    arcs = [np.zeros(1, np.int64)]
    nodes = 1
    unfinished = np.arange(len(texts))
    # Build a level at a time. An arc is one integer, which sorts by its parent node and then by its letter.
    for depth in range(lengths.max(initial=0)):
        unfinished = unfinished[lengths[unfinished] > depth]
        next_arcs = ends[unfinished] * _CODE_POINTS + spellings.letters[starts[unfinished] + depth]
        level, arc_of_text = np.unique(next_arcs, return_inverse=True)
        ends[unfinished] = nodes + arc_of_text
        arcs.append(level)
        nodes += len(level)
    parents, letters = np.divmod(np.concatenate(arcs), _CODE_POINTS)
    first = 1 + np.searchsorted(parents[1:], np.arange(nodes + 1))
    return Trie(first.astype(np.uint32), letters.astype(np.int32)), ends


@inlined
def child(trie: Trie, node: int, letter: int) -> int:
    """Return the child that `letter` leads to, or OUTSIDE, by a branch-free binary search."""
    found = as_int64(trie.first[node])
    count = as_int64(trie.first[node + 1] - trie.first[node])
    while count > 1:
        half = count >> 1
        found += half * (trie.letters[found + half] <= letter)
        count -= half
    return found if count and trie.letters[found] == letter else OUTSIDE
