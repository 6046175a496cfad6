import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from e2e.search.attention.beam import BeamSearch


class Chain:
    """`scores` [step, last token, token]. It remembers one token, and ends only after the last step."""

    def __init__(self, scores):
        self.scores = scores

    def start(self, batch):
        self.step, self.last = 0, np.zeros((batch, 1), int)

    def score(self, so_far):
        return self.scores[min(self.step, len(self.scores) - 1)][self.last]

    def finish(self):
        return np.full(self.last.shape, 0.0 if self.step == len(self.scores) else -np.inf)

    def reorder(self, selection):
        self.step, self.last = self.step + 1, selection.tokens


def search(scores, **options):
    limits, choices = np.array([len(scores)]), np.arange(scores.shape[2])
    (found,) = BeamSearch(**options)({"chain": (1.0, Chain(scores))}, limits, lambda: choices)
    return found


@given(st.integers(0, 999), st.integers(1, 2))
def test_recombination_finds_the_best_paths_of_a_first_order_scorer(seed, nbest):
    scores = -np.random.default_rng(seed).exponential(size=(7, 2, 2))
    paths = itertools.product(range(2), repeat=7)
    totals = sorted((scores[range(7), (0, *path[:-1]), path].sum() for path in paths), reverse=True)
    found = search(scores, beam=4 * nbest, nbest=nbest, recombination_order=1)
    assert [each.score for each in found] == pytest.approx(totals[:nbest])


def test_recombination_leaves_room_for_a_token_that_proves_right_later():
    scores = np.full((6, 2, 2), [0.0, -9.0])
    scores[:3] = [0.0, -0.1]
    scores[4] = [0.0, -2.0]
    scores[5, 0] = -5.0
    assert search(scores, beam=4)[0].score == -5
    assert search(scores, beam=4, recombination_order=1)[0].tokens == (0, 0, 0, 0, 1, 0)
