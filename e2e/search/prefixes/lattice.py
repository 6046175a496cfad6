"""The lattice of a finished prefix beam search, which gives n-best lists and word confidences.

When two prefixes are recombined, the search assumes that every continuation scores the same after both. So
each sequence that begins with the winner has an alternative that begins with the loser, and that is behind by
the score gap at their recombination.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from operator import eq

import numpy as np

from e2e.search.fusion import Fusion
from e2e.search.inlining import borrowing_kernel, inlined
from e2e.search.labels import SPACE, PackedStrings
from e2e.search.prefixes.beam import Beam
from e2e.search.prefixes.kernels import finish, hash_mix

_SEQUENCES_PER_TEXT = 20  # token sequences to try for each n-best entry, since many spell the same text


class PrefixLattice:
    """The best token sequence of a search, `tokens`, and the alternatives that were recombined into it.

    Args:
        beam: The beam after the last frame. Making the lattice ends its search.
        fusion: The search's shallow fusion.
        end_scores: The neural LM's end-of-sentence score for each prefix in the beam.
        repeats: Whether repeated tokens merge, as in CTC, so that two equal tokens need a blank between them.
    """

    def __init__(self, beam: Beam, fusion: Fusion, end_scores: np.ndarray, repeats: bool) -> None:
        self._labels = fusion.labels
        self._repeats = repeats
        progress = beam.progress
        self._frames = int(progress["frame"][0])
        self._recombined_in_search = int(progress["recombination_count"][0])  # `finish` adds more
        self._best, can_end = finish(beam, fusion.tables, fusion.weights, end_scores)
        self._tree = beam.tree[: progress["tree_size"][0]]
        self._recombinations = beam.recombinations[: progress["recombination_count"][0]]
        self.tokens, self._keys = traceback(self._tree, self._best)
        # The audio may end inside a word. A closed vocabulary forbids that, so the partial word is dropped.
        while not can_end and fusion.parts(self.tokens)["unknown"] == -np.inf:
            self.tokens = self.tokens[:-1]
            self._best = int(self._tree["parent"][self._best])

    def word_margins(self, words: int) -> np.ndarray:
        """Return each word's score margin over the closest alternative that lacks it; inf if none does."""
        margins = np.full(words, np.inf)
        scratch = np.empty((3, len(self.tokens) + words + 1), np.int64)
        _find_word_margins(
            self._tree,
            self._recombinations,
            self.tokens,
            self._keys,
            self._labels.spellings,
            scratch,
            margins,
        )
        return margins

    def runners_up(self, count: int) -> list[np.ndarray]:
        """Return up to `count` more token sequences, the best first. All have different texts."""
        found = {self._labels.text(self.tokens.tolist()): self.tokens}
        for tokens in islice(self._sequences(), count * _SEQUENCES_PER_TEXT):
            # An alternative with more tokens than the best may not fit into the frames.
            blanks = sum(map(eq, tokens, tokens[1:])) if self._repeats else 0
            if len(tokens) + blanks <= self._frames:
                found.setdefault(self._labels.text(tokens), np.array(tokens, np.int32))
            if len(found) > count:
                break
        return list(found.values())[1:]

    def _sequences(self) -> Iterator[tuple[int, ...]]:
        """Yield the lattice's token sequences, the best first, by tracing back from the end.

        An entry of the queue is a score gap to the best sequence, a tree node, and the tokens that follow
        that node.
        """
        tree = self._tree.tolist()
        recombinations: dict[int, list[tuple[int, float]]] = defaultdict(list)
        for winner, loser, score_gap in self._recombinations[: self._recombined_in_search].tolist():
            recombinations[tree[winner][0]].append((loser, score_gap))
        queue: list[tuple[float, int, tuple[int, ...]]] = [(0.0, self._best, ())]
        # These lost to the best sequence at the end of the utterance.
        for _, loser, score_gap in self._recombinations[self._recombined_in_search :].tolist():
            heapq.heappush(queue, (score_gap, loser, ()))
        seen = set()
        while queue:
            behind, node, tokens = heapq.heappop(queue)
            while (tree[node][0], tokens) not in seen:
                key, node, token, length = tree[node]
                seen.add((key, tokens))
                for loser, score_gap in recombinations.get(key, ()):
                    heapq.heappush(queue, (behind + score_gap, loser, tokens))
                if not length:
                    yield tokens
                    break
                tokens = (token, *tokens)


def traceback(tree: np.ndarray, node: int) -> tuple[np.ndarray, np.ndarray]:
    """Trace back from a tree node. Return its tokens, and the hash keys of all their prefixes by length."""
    length = tree["length"][node]
    tokens = np.empty(length, np.int32)
    keys = np.empty(length + 1, np.uint64)
    _trace(tree, int(node), tokens, keys)
    return tokens, keys


@borrowing_kernel
def _trace(tree: np.ndarray, node: int, tokens: np.ndarray, keys: np.ndarray) -> None:
    keys[0] = tree[0].key
    for position in range(len(tokens) - 1, -1, -1):
        tokens[position] = tree[node].token
        keys[position + 1] = tree[node].key
        node = tree[node].parent


@borrowing_kernel
def _find_word_margins(
    tree: np.ndarray,
    recombinations: np.ndarray,
    tokens: np.ndarray,
    keys: np.ndarray,
    spellings: PackedStrings,
    scratch: np.ndarray,
    margins: np.ndarray,
) -> None:
    """Lower each word's entry of `margins` to the score gap of every alternative that lacks the word.

    Only recombinations into the best path count. An alternative disputes the words from where it leaves that
    path to where it rejoins it, less the words at either end that the two share.
    """
    words_begun = scratch[0]  # words_begun[n] is the number of words that begin in the first n tokens
    winner_hashes = scratch[1]
    loser_hashes = scratch[2]
    words_begun[0] = 0
    previous = SPACE
    for position in range(len(tokens)):
        words_begun[position + 1] = words_begun[position]
        for index in range(spellings.starts[tokens[position]], spellings.starts[tokens[position] + 1]):
            words_begun[position + 1] += previous == SPACE and spellings.letters[index] != SPACE
            previous = spellings.letters[index]
    for recombination in recombinations:
        winner = tree[recombination.winner]
        if winner.length > len(tokens) or keys[winner.length] != winner.key:
            continue
        fork = tree[recombination.loser]
        while fork.length > winner.length or keys[fork.length] != fork.key:
            fork = tree[fork.parent]
        winner_words = _hash_words_backwards(
            tree, recombination.winner, fork.length, spellings, winner_hashes
        )
        loser_words = _hash_words_backwards(tree, recombination.loser, fork.length, spellings, loser_hashes)
        common = 0
        while common < min(winner_words, loser_words) and winner_hashes[common] == loser_hashes[common]:
            common += 1
        while (
            common < min(winner_words, loser_words)
            and winner_hashes[winner_words - 1] == loser_hashes[loser_words - 1]
        ):
            winner_words, loser_words = winner_words - 1, loser_words - 1
        for back in range(common, winner_words):
            word = words_begun[winner.length] - 1 - back
            margins[word] = min(margins[word], recombination.score_gap)


@inlined
def _hash_words_backwards(
    tree: np.ndarray, node: int, shared: int, spellings: PackedStrings, hashes: np.ndarray
) -> int:
    """Fill `hashes` with the hashes of the words before a tree node, the last first. Return their number.

    It stops after the word in which the first `shared` tokens end.
    """
    words = 0
    in_word = False
    while tree[node].length:
        token = tree[node].token
        for index in range(
            np.int64(spellings.starts[token + 1]) - 1, np.int64(spellings.starts[token]) - 1, -1
        ):
            letter = spellings.letters[index]
            if letter == SPACE:
                if tree[node].length <= shared or words == len(hashes):
                    return words
            else:
                if not in_word:
                    hashes[words] = 0
                    words = words + 1
                hashes[words - 1] = hash_mix(np.uint64(hashes[words - 1] + letter))
            in_word = letter != SPACE
        node = tree[node].parent
    return words
