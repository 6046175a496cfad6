from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from e2e.baselines.dtw.decoding import WordScoring, best_paths
from e2e.baselines.dtw.onepass import WordEndLattice, backtrack, one_pass, word_chain, word_loop
from lm.ngram.model import NgramModel

RNGS = st.integers(0, 10**6).map(np.random.default_rng)
WARP_PENALTY = 0.2


def problem(rng):
    def frames(count):
        return rng.standard_normal((count, 2), np.float32)

    words = [[frames(rng.integers(1, 5)) for _ in range(2)] for _ in range(2)]
    return frames(rng.integers(6, 10)), words, [frames(1)]


def segment_cost(frames, templates):
    def one(costs):
        row = {-1: 0.0}
        for local in costs:
            steps = ((0, WARP_PENALTY), (1, 0), (2, WARP_PENALTY))
            row = {j: d + min(row.get(j - n, np.inf) + p for n, p in steps) for j, d in enumerate(local)}
        return row[costs.shape[1] - 1]

    return min(one(cdist(frames, template)) for template in templates)


@given(RNGS)
def test_one_pass_finds_the_best_of_all_segmentations(rng):
    frames, words, silence = problem(rng)
    units = [(words[0], 0.5), (words[1], 0.5), (silence, 0)]

    @cache
    def best(end):
        ways = (best(at) + segment_cost(frames[at:end], u) + p for at in range(end) for u, p in units)
        return min(ways, default=0)

    lattice = one_pass(frames, word_loop(words, silence, 0.5), "euclidean", WARP_PENALTY)
    assert lattice.totals[-1].min() == pytest.approx(best(len(frames)), abs=0.01)
    (path,) = best_paths(lattice, WordScoring(np.full(2, -0.5), np.zeros(0, np.int64)), None, 1, 1)
    found = sum(
        segment_cost(frames[lattice.starts[t, u] : t + 1], units[u][0]) + units[u][1] for t, u in path
    )
    assert found == pytest.approx(best(len(frames)), abs=0.01)


@given(RNGS)
def test_a_chain_takes_each_word_once_and_in_order(rng):
    frames, words, silence = problem(rng)

    @cache
    def best(end, said):
        if end == 0:
            return np.inf if said else 0
        ways = [
            best(at, said - 1) + segment_cost(frames[at:end], words[said - 1]) for at in range(end) if said
        ]
        return min([*ways, best(end - 1, said) + segment_cost(frames[end - 1 : end], silence)])

    chain = word_chain(words, silence)
    lattice = one_pass(frames, chain, "euclidean", WARP_PENALTY)
    path = backtrack(lattice, chain, 3 + lattice.totals[-1, 3:].argmin())
    assert [unit for _, unit in path if unit % 2] == [1, 3]
    assert sum(lattice.costs[end] for end in path) == pytest.approx(best(len(frames), 2), abs=0.01)


@given(RNGS)
def test_the_n_best_under_an_lm_are_those_of_exhaustive_search(rng):
    ngram = NgramModel.estimate([["a", "b"], ["b", "b", "a"], ["a"]], 2)
    costs = rng.random((5, 3), np.float32) * 3
    lattice = WordEndLattice(
        costs.astype(float), costs, rng.integers(0, np.arange(1, 6)[:, None], (5, 3), np.int32)
    )

    def paths(t):
        return (
            [[*path, (t, u)] for u in range(3) for path in paths(lattice.starts[t, u] - 1)]
            if t >= 0
            else [[]]
        )

    def scored(path):
        words = tuple("ab"[unit] for _, unit in path if unit < 2)
        return words, 0.3 * len(words) + 0.7 * ngram.score(words) - sum(costs[end] for end in path)

    exact = sorted(dict(sorted(map(scored, paths(4)), key=lambda pair: pair[1])).values(), reverse=True)
    scoring = WordScoring(
        np.full(2, 0.3), np.array([*map(ngram.index, "ab"), ngram.end]), ngram.start_state, 0.7
    )
    for count in (1, 3):
        found = [scored(path)[1] for path in best_paths(lattice, scoring, ngram.table, 100, count)]
        assert found == pytest.approx(exact[:count], abs=1e-4)
