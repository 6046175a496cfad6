"""Unigram LM look-ahead on a lexical prefix tree (Ortmanns and Ney, 2000).

A word LM can score a word only at its end. Until then, a partial word is scored by the total unigram
probability of the words that begin with it, so that the LM guides pruning from the first letter on.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from e2e.search.inlining import inlined
from e2e.search.labels import SPACE
from e2e.search.trie import OUTSIDE, ROOT, Trie, build_trie, child

NO_WORD = -1
FIRST_LETTER = SPACE + 1  # letters are renumbered densely from here
_MASKED_LETTERS = 64  # the bits of a node's mask; children for later letters are found by binary search
NODE = np.dtype(
    [
        ("mask", np.uint64),  # bit n: whether the letter FIRST_LETTER + n has a child
        ("first", np.uint32),  # its first child
        ("lookahead", np.float32),  # log of the unigram probability of all words at and below it
        ("word", np.int32),  # the LM's id of the word that ends here
        ("depth", np.int32),  # the number of letters from the root
    ],
    align=True,
)


class LookaheadTree(NamedTuple):
    """The prefix tree of a word LM's vocabulary, with look-ahead scores.

    `nodes` has a `NODE` record for each node of `trie`, and a last one, at index OUTSIDE, for
    out-of-vocabulary words.
    """

    trie: Trie
    nodes: np.ndarray


def build_lookahead_tree(
    words: Sequence[str], ids: Sequence[int], unigrams: np.ndarray, unknown: int
) -> LookaheadTree:
    """Return the look-ahead tree of `words`, whose `ids` index the LM's `unigrams` log-probabilities.

    If a word is listed twice, its first id is used. Look-up is fastest if letters are numbered from
    FIRST_LETTER on.
    """
    trie, ends = build_trie(words)
    parents = trie.parents()
    nodes = np.zeros(len(parents) + 1, NODE)
    nodes["first"] = trie.first
    bits = trie.letters - FIRST_LETTER
    masked = np.flatnonzero((bits >= 0) & (bits < _MASKED_LETTERS))
    np.bitwise_or.at(nodes["mask"], parents[masked], np.uint64(1) << bits[masked].astype(np.uint64))

    ends, firsts = np.unique(ends, return_index=True)
    nodes["word"] = NO_WORD
    nodes["word"][ends] = np.asarray(ids, np.int32)[firsts]
    nodes["word"][OUTSIDE] = unknown
    # Sum the words' probabilities from the leaves up to the root.
    mass = np.where(nodes["word"] == NO_WORD, 0, np.exp(unigrams[nodes["word"]].astype(np.float64)))
    for depth, level in reversed(list(enumerate(trie.levels()))[1:]):
        np.add.at(mass, parents[level], mass[level].copy())
        nodes["depth"][level] = depth
    mass[ROOT] = 1
    nodes["lookahead"] = np.log(np.maximum(mass, np.finfo(float).tiny))
    return LookaheadTree(trie, nodes)


@inlined
def next_lookahead_node(lexicon: LookaheadTree, node: int, letter: int) -> int:
    """Return the node after `letter`, or OUTSIDE. A child's rank is the number of mask bits below its own."""
    if letter >= FIRST_LETTER + _MASKED_LETTERS:
        return OUTSIDE if node == OUTSIDE else child(lexicon.trie, node, letter)
    here = lexicon.nodes[node]
    bit = np.uint64(1) << np.uint64(letter - FIRST_LETTER)
    return here.first + _count_bits(here.mask & (bit - np.uint64(1))) if here.mask & bit else OUTSIDE


@inlined
def _count_bits(bits: np.uint64) -> int:
    """Return the number of set bits. The compiler turns this loop into one popcount instruction."""
    count = 0
    while bits:
        bits &= bits - np.uint64(1)
        count += 1
    return count
