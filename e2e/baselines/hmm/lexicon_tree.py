"""The lexicon tree: a prefix tree of the vocabulary's HMMs, with cross-word triphones at both ends.

    junction (a, b) -> HMM of b -> root (b, c) -> shared HMMs -> [word] tail (y, z) -> HMM of z -> junction

Junctions, roots and tails are non-emitting nodes. A junction (a, b) lies between a word that ends in the
unit a and a word that begins with b. A root merges the left contexts of a word's first unit (fan-in), and a
tail branches into the right contexts of its last unit (fan-out). The word label comes before the tail, so
all words that end alike share one fan-out.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from e2e.baselines.hmm.graph import NO_WORD, SILENCE_TRIPHONE, Topology, Triphone
from e2e.baselines.hmm.lexicon import SILENCE, Pronunciation
from e2e.baselines.hmm.tying import StateTying

# Non-emitting nodes have one of these in place of a senone.
LINK = -1  # a root or a tail
JUNCTION = -2
START, BEFORE_SILENCE, AFTER_SILENCE = range(3)
"""The junctions at which an utterance begins, and the two at which it can end."""


class LexiconTree(NamedTuple):
    """The lexicon tree as arrays.

    Node n has the senone senones[n], and the arcs from offsets[n] to offsets[n + 1]. Arc i leads to
    targets[i] and has the word label words[i], or `NO_WORD`.
    """

    senones: np.ndarray
    offsets: np.ndarray
    targets: np.ndarray
    words: np.ndarray


def lexicon_tree(
    vocabulary: Sequence[Sequence[Pronunciation]], topology: Topology, tying: StateTying
) -> LexiconTree:
    """Build the lexicon tree. `vocabulary` holds the pronunciation variants of each word."""
    builder = _LexiconTreeBuilder(
        [pronunciation for word in vocabulary for pronunciation in word], topology, tying
    )
    for word, pronunciations in enumerate(vocabulary):
        for pronunciation in pronunciations:
            builder.add_word(word, pronunciation)
    sources, targets, words = np.array(sorted(builder.arcs), np.int32).T.copy()
    offsets = np.searchsorted(sources, np.arange(len(builder.senones) + 1)).astype(np.int32)
    return LexiconTree(np.array(builder.senones, np.int32), offsets, targets, words)


def look_ahead(tree: LexiconTree, word_scores: np.ndarray) -> np.ndarray:
    """Return each node's LM look-ahead score: the best of `word_scores` among the words that it can reach.

    The score is 0 for the nodes between a word label and the next junction.
    """
    stays_in_word = (tree.words == NO_WORD) & (tree.senones[tree.targets] != JUNCTION)
    arc_word_scores = np.append(word_scores, 0.0)[tree.words]
    best = np.full(len(tree.senones), -np.inf)
    while True:
        updated = np.maximum.reduceat(
            np.where(stays_in_word, best[tree.targets], arc_word_scores), tree.offsets[:-1]
        )
        if np.array_equal(updated, best):
            return best.astype(np.float32)
        best = updated


class _LexiconTreeBuilder:
    """Adds pronunciations to the tree. HMMs with the same senones and predecessor are shared."""

    def __init__(
        self, pronunciations: Sequence[Pronunciation], topology: Topology, tying: StateTying
    ) -> None:
        self.topology = topology
        self.tying = tying
        self.left_contexts = sorted(
            {SILENCE} | {topology.as_context(pronunciation[-1]) for pronunciation in pronunciations}
        )
        self.right_contexts = sorted(
            {SILENCE} | {topology.as_context(pronunciation[0]) for pronunciation in pronunciations}
        )
        self.senones = [JUNCTION] * 3
        self.arcs: set[tuple[int, int, int]] = set()
        self._nodes: dict[Hashable, int] = {}
        self._senones_by_triphone: dict[Triphone, tuple[int, ...]] = {}
        self._add_hmm([START, BEFORE_SILENCE], self._senones([SILENCE_TRIPHONE])[0], [AFTER_SILENCE])

    def add_word(self, word: int, pronunciation: Pronunciation) -> None:
        if len(pronunciation) == 1:
            for before in self.left_contexts:
                tail = self._tail(pronunciation, before)
                self.arcs |= {(junction, tail, word) for junction in self._entries(before, pronunciation[0])}
            return
        node = self._root(pronunciation)
        for index in range(1, len(pronunciation) - 1):
            [senones] = self._senones([self.topology.triphone(pronunciation, index)])
            if (node, senones) not in self._nodes:
                self._nodes[node, senones] = self._add_hmm([node], senones, [])
            node = self._nodes[node, senones]
        self.arcs.add((node, self._tail(pronunciation, SILENCE), word))

    def _root(self, pronunciation: Pronunciation) -> int:
        """Return the node after a word's first unit, adding that unit's HMM for every left context."""
        key = ("root", self.topology.triphone(pronunciation, 0))
        if key not in self._nodes:
            root = self._node(key, LINK)
            groups = self._group_by_senones(
                self.left_contexts, lambda before: self.topology.triphone(pronunciation, 0, before)
            )
            for senones, left_contexts in groups.items():
                self._add_hmm(
                    [node for before in left_contexts for node in self._entries(before, pronunciation[0])],
                    senones,
                    [root],
                )
        return self._nodes[key]

    def _tail(self, pronunciation: Pronunciation, before: int) -> int:
        """Return the node before a word's last unit, adding that unit's HMM for every right context."""
        last = len(pronunciation) - 1
        # A tail is entered from junctions, roots or states, never from a mixture of them: the search
        # relies on that to have all of a tail's tokens before it passes the best on.
        key = ("tail", self.topology.triphone(pronunciation, last, before), min(last, 2))
        if key not in self._nodes:
            tail = self._node(key, LINK)
            unit = self.topology.as_context(pronunciation[-1])
            groups = self._group_by_senones(
                self.right_contexts, lambda after: self.topology.triphone(pronunciation, last, before, after)
            )
            for senones, right_contexts in groups.items():
                self._add_hmm([tail], senones, [self._junction(unit, after) for after in right_contexts])
        return self._nodes[key]

    def _entries(self, before: int, unit: int) -> list[int]:
        """Return the junctions from which a word that begins with `unit` has the left context `before`."""
        if not self.topology.triphones:
            return [START, BEFORE_SILENCE, AFTER_SILENCE]
        return [START, AFTER_SILENCE] if before == SILENCE else [self._junction(before, unit)]

    def _junction(self, before: int, after: int) -> int:
        return BEFORE_SILENCE if after == SILENCE else self._node(("junction", before, after), JUNCTION)

    def _group_by_senones(
        self, contexts: Sequence[int], triphone: Callable[[int], Triphone]
    ) -> dict[tuple[int, ...], list[int]]:
        """Group the `contexts` whose triphones are tied to the same senones."""
        groups = defaultdict(list)
        for context, senones in zip(contexts, self._senones(list(map(triphone, contexts))), strict=True):
            groups[senones].append(context)
        return groups

    def _senones(self, triphones: Sequence[Triphone]) -> list[tuple[int, ...]]:
        """Return the senone sequence of each triphone. All must have the same centre unit."""
        if new := [triphone for triphone in triphones if triphone not in self._senones_by_triphone]:
            senones = self.tying.senones(self.topology.contexts(new)).reshape(len(new), -1)
            self._senones_by_triphone.update(zip(new, map(tuple, senones.tolist()), strict=True))
        return [self._senones_by_triphone[triphone] for triphone in triphones]

    def _node(self, key: Hashable, kind: int) -> int:
        """Return the non-emitting node with this key, adding it if it is new."""
        if key not in self._nodes:
            self._nodes[key] = len(self.senones)
            self.senones.append(kind)
        return self._nodes[key]

    def _add_hmm(self, sources: Sequence[int], senones: Sequence[int], targets: Sequence[int]) -> int:
        """Add an HMM and return its last state."""
        first, last = len(self.senones), len(self.senones) + len(senones) - 1
        self.senones += senones
        self.arcs.update((source, first, NO_WORD) for source in sources)
        self.arcs.update((state, state + 1, NO_WORD) for state in range(first, last))
        self.arcs.update((last, target, NO_WORD) for target in targets)
        return last
