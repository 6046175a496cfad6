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


class Dictation:
    """Writes the `words`. After word n it may add a comma, token 0, for a score of `commas[n]`."""

    def __init__(self, words, commas):
        self.words, self.commas = np.array([*words, 0]), np.array([-np.inf, *commas])
        self.active_counts = []

    def start(self, batch):
        self.written, self.after_comma = np.zeros((1, 1), int), np.zeros((1, 1), bool)

    def score(self, so_far):
        scores = np.where(np.arange(20) == self.words[self.written][..., None], 0.0, -np.inf)
        scores[..., 0] = np.where(self.after_comma, -np.inf, self.commas[self.written])
        return scores

    def finish(self):
        return np.where(self.written == len(self.words) - 1, 0.0, -np.inf)

    def reorder(self, selection):
        self.after_comma = selection.tokens == 0
        self.written = (selection.of_beams(self.written) + ~self.after_comma).clip(0, len(self.words) - 1)
        self.active_counts.append(selection.active.sum())


def dictate(scorer, **options):
    beam_search = BeamSearch(5, stop_margin=9, **options)
    ((best,),) = beam_search({"text": (1.0, scorer)}, np.array([40]), lambda: np.arange(20))
    return best.tokens


@pytest.mark.parametrize(("comma", "expected"), [(-0.5, range(1, 16)), (0.5, [1, 2, 0, *range(3, 16)])])
def test_hypotheses_that_differ_by_a_comma_are_recombined(comma, expected):
    commas = np.where(np.arange(15) == 1, comma, -np.inf)
    plain, lagged = Dictation(range(1, 16), commas), Dictation(range(1, 16), commas)
    assert dictate(plain, recombination_order=3) == tuple(expected)
    assert dictate(lagged, recombination_order=3, max_recombination_offset=2) == tuple(expected)
    assert (plain.active_counts[10], lagged.active_counts[10]) == (2, 1)


@given(st.lists(st.integers(1, 2), min_size=4, max_size=12), st.integers(0, 999))
def test_recombination_never_loses_a_repeated_word(words, seed):
    commas = np.random.default_rng(seed).normal(-1, 1, len(words))
    tokens = dictate(
        Dictation(words, commas), recombination_order=3, max_recombination_offset=4, threshold=2.5
    )
    assert [token for token in tokens if token] == words


def test_the_threshold_prunes_only_hypotheses_that_trail_by_more():
    scorer = Dictation(range(1, 9), [-1, -np.inf, -3, *[-np.inf] * 5])
    assert dictate(scorer, threshold=2) == tuple(range(1, 9))
    assert max(scorer.active_counts) == 2
