"""What a finished search leaves: the best sequence, and the rivals that lost to it on the way.

A rival had the same future as the prefix that beat it. So any sequence that begins with the winner
has a twin that begins with the rival, and that stays behind by what the rival lost then.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from operator import eq

import numpy as np

from e2e.search.fusion import Fusion
from e2e.search.inlining import borrowing_kernel, inlined
from e2e.search.labels import SPACE, Spellings
from e2e.search.prefixes.beam import Beam
from e2e.search.prefixes.steps import finish, mix

_TRIES_PER_TEXT = 20


class Lattice:
    """`end_scores` are added to the beam's prefixes for ending the sentence.

    If a token `repeats` over frames, as in CTC, two of a kind need a frame between them.
    """

    def __init__(self, beam: Beam, fusion: Fusion, end_scores: np.ndarray, repeats: bool) -> None:
        self._labels, self._repeats = fusion.labels, repeats
        self._frames, _, _, self._merges, _ = beam.progress.item()
        self._best, can_end = finish(beam, fusion.text, fusion.weights, end_scores)
        _, _, steps, rivals, _ = beam.progress.item()
        self._steps, self._rivals = beam.steps[:steps], beam.rivals[:rivals]
        self.tokens, self._keys = tokens_to(self._steps, self._best)
        # A closed vocabulary cannot end inside a word, as audio may: that word is dropped.
        while not can_end and fusion.parts(self.tokens)["unknown"] == -np.inf:
            self.tokens, self._best = self.tokens[:-1], int(self._steps["parent"][self._best])

    def leads(self, words: int) -> np.ndarray:
        """For each of the best sequence's words, the lead over the closest rival without it, or inf."""
        leads, room = np.full(words, np.inf), np.empty((3, len(self.tokens) + words + 1), np.int64)
        _find_leads(self._steps, self._rivals, self.tokens, self._keys, self._labels.spellings, room, leads)
        return leads

    def runners_up(self, count: int) -> list[np.ndarray]:
        """Up to `count` more sequences, each with a text of its own, the best first."""
        found = {self._labels.text(self.tokens.tolist()): self.tokens}
        for tokens in islice(self._sequences(), count * _TRIES_PER_TEXT):
            # The ending may have been too quick to follow a longer rival.
            if len(tokens) + self._repeats * sum(map(eq, tokens, tokens[1:])) <= self._frames:
                found.setdefault(self._labels.text(tokens), np.array(tokens, np.int32))
            if len(found) > count:
                break
        return list(found.values())[1:]

    def _sequences(self) -> Iterator[tuple[int, ...]]:
        """Best first. An entry of the queue is a step, and the tokens that are to follow it."""
        steps = self._steps.tolist()
        rivals: dict[int, list[tuple[int, float]]] = defaultdict(list)
        for winner, loser, loss in self._rivals[: self._merges].tolist():
            rivals[steps[winner][0]].append((loser, loss))
        queue: list[tuple[float, int, tuple[int, ...]]] = [(0.0, self._best, ())]
        for _, loser, loss in self._rivals[self._merges :].tolist():  # these lost as whole sentences
            heapq.heappush(queue, (loss, loser, ()))
        seen = set()
        while queue:
            behind, step, tokens = heapq.heappop(queue)
            while (steps[step][0], tokens) not in seen:
                key, step, token, length = steps[step]
                seen.add((key, tokens))
                for loser, loss in rivals.get(key, ()):
                    heapq.heappush(queue, (behind + loss, loser, tokens))
                if not length:
                    yield tokens
                    break
                tokens = (token, *tokens)


def tokens_to(steps: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
    """The tokens that end with `step`, and the keys of their prefixes by length."""
    length = steps["length"][step]
    tokens, keys = np.empty(length, np.int32), np.empty(length + 1, np.uint64)
    _trace(steps, int(step), tokens, keys)
    return tokens, keys


@borrowing_kernel
def _trace(steps: np.ndarray, step: int, tokens: np.ndarray, keys: np.ndarray) -> None:
    keys[0] = steps[0].key
    for position in range(len(tokens) - 1, -1, -1):
        tokens[position], keys[position + 1], step = steps[step].token, steps[step].key, steps[step].parent


@borrowing_kernel
def _find_leads(
    steps: np.ndarray,
    rivals: np.ndarray,
    tokens: np.ndarray,
    keys: np.ndarray,
    spellings: Spellings,
    room: np.ndarray,
    leads: np.ndarray,
) -> None:
    """Each rival of the best path contests the words between where their words part and meet again."""
    begun, ours, theirs = room[0], room[1], room[2]  # begun[n]: the words begun in the first n tokens
    begun[0], previous = 0, SPACE
    for position in range(len(tokens)):
        begun[position + 1] = begun[position]
        for index in range(spellings.starts[tokens[position]], spellings.starts[tokens[position] + 1]):
            begun[position + 1] += previous == SPACE and spellings.letters[index] != SPACE
            previous = spellings.letters[index]
    for rival in rivals:
        winner = steps[rival.winner]
        if winner.length > len(tokens) or keys[winner.length] != winner.key:
            continue
        fork = steps[rival.loser]
        while fork.length > winner.length or keys[fork.length] != fork.key:
            fork = steps[fork.parent]
        our_words = _words_backwards(steps, rival.winner, fork.length, spellings, ours)
        their_words = _words_backwards(steps, rival.loser, fork.length, spellings, theirs)
        same = 0
        while same < min(our_words, their_words) and ours[same] == theirs[same]:
            same += 1
        while same < min(our_words, their_words) and ours[our_words - 1] == theirs[their_words - 1]:
            our_words, their_words = our_words - 1, their_words - 1
        for back in range(same, our_words):
            word = begun[winner.length] - 1 - back
            leads[word] = min(leads[word], rival.loss)


@inlined
def _words_backwards(
    steps: np.ndarray, step: int, shared: int, spellings: Spellings, hashes: np.ndarray
) -> int:
    """Hash the words that end with `step`, back to the one that the first `shared` tokens end in."""
    words, inside = 0, False
    while steps[step].length:
        token = steps[step].token
        for index in range(
            np.int64(spellings.starts[token + 1]) - 1, np.int64(spellings.starts[token]) - 1, -1
        ):
            letter = spellings.letters[index]
            if letter == SPACE:
                if steps[step].length <= shared or words == len(hashes):
                    return words
            else:
                if not inside:
                    hashes[words], words = 0, words + 1
                hashes[words - 1] = mix(np.uint64(hashes[words - 1] + letter))
            inside = letter != SPACE
        step = steps[step].parent
    return words
