from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from e2e.baselines.hmm.gmm import moments
from e2e.baselines.hmm.graph import SILENCE_TRIPHONE, Topology, transcript_graph
from e2e.baselines.hmm.trellis import forward_backward, viterbi
from tests.baselines.hmm.toys import random_frames, random_gmm, senone_scores

spellings = st.lists(st.integers(1, 3), min_size=1, max_size=3).map(tuple)
transcripts = st.lists(st.lists(spellings, min_size=1, max_size=2, unique=True), max_size=3)


def successors(graph, state):
    return graph.targets[graph.offsets[state] : graph.offsets[state + 1]].tolist()


def every_path(graph, frames):
    paths = [[state] for state in graph.starts.tolist()]
    for _ in range(frames - 1):
        paths = [[*path, state] for path in paths for state in [path[-1], *successors(graph, path[-1])]]
    return [path for path in paths if graph.remaining[path[-1]] == 0]


@given(transcripts, st.booleans())
def test_graph_holds_every_pronunciation_with_and_without_pauses_in_context(words, triphones):
    topology = Topology(1, triphones)
    expected = set()
    for chosen, pauses in product(product(*words), product((True, False), repeat=len(words) + 1)):
        units = [SILENCE_TRIPHONE] * pauses[0]
        for number, spelling in enumerate(chosen):
            before = chosen[number - 1][-1] if triphones and number and not pauses[number] else 0
            runs_on = triphones and number + 1 < len(chosen) and not pauses[number + 1]
            after = chosen[number + 1][0] if runs_on else 0
            units += [topology.triphone(spelling, index, before, after) for index in range(len(spelling))]
            units += [SILENCE_TRIPHONE] * pauses[number + 1]
        if units:
            expected.add(topology.contexts(units).tobytes())

    graph = transcript_graph(words, topology)
    found, paths = [], [[state] for state in graph.starts.tolist()]
    while paths:
        found += [path for path in paths if graph.remaining[path[-1]] == 0]
        paths = [[*path, state] for path in paths for state in successors(graph, path[-1])]
    assert {graph.contexts[path].tobytes() for path in found} == expected
    assert graph.min_frames == min(map(len, found))


@given(transcripts.map(lambda words: words[:2]), st.integers(0, 4), st.integers(0, 999))
def test_forward_backward_and_viterbi_agree_with_listing_every_path(words, spare, seed):
    rng = np.random.default_rng(seed)
    graph, gmm = transcript_graph(words, Topology(1, True)), random_gmm(rng, 5)
    senones = rng.integers(5, size=len(graph.words)).astype(np.int32)
    frames = random_frames(rng, graph.min_frames + spare)
    emitted, stay = senone_scores(gmm, frames)[:, senones], gmm.stay[senones]
    paths = every_path(graph, len(frames))
    scores = np.array(
        [
            emitted[np.arange(len(path)), path].sum()
            + sum(np.log(stay[a] if a == b else 1 - stay[a]) for a, b in pairwise([*path, None]))
            for path in paths
        ]
    )
    weights, stays = np.zeros((2, *emitted.shape))
    for path, posterior in zip(paths, np.exp(scores - logsumexp(scores)), strict=True):
        for t, (a, b) in enumerate(pairwise([*path, None])):
            weights[t, a] += posterior
            stays[t, a] += posterior * (a == b)

    total, occupancy, _ = forward_backward(graph, senones, gmm.scorer, moments(frames))
    assert total == pytest.approx(logsumexp(scores), abs=1e-3)
    for expected, sparse in ((weights, occupancy.weights), (stays, occupancy.stays)):
        dense = np.zeros_like(expected)
        dense[occupancy.frames, occupancy.states] = sparse
        np.testing.assert_allclose(dense, expected, atol=1e-3)

    best, occupancy, _ = viterbi(graph, senones, gmm.scorer, moments(frames))
    assert best == pytest.approx(scores.max(), abs=1e-3)
    assert scores[paths.index(occupancy.states.tolist())] == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("algorithm", [forward_backward, viterbi])
def test_the_narrowest_beam_still_reaches_the_end(algorithm):
    rng = np.random.default_rng(0)
    graph, gmm = transcript_graph([[(1, 2)]] * 30, Topology(3, True)), random_gmm(rng, 9)
    senones = rng.integers(9, size=len(graph.words)).astype(np.int32)
    total, occupancy, _ = algorithm(graph, senones, gmm.scorer, moments(random_frames(rng, 200)), 0.0)
    assert np.isfinite(total)
    np.testing.assert_allclose(np.bincount(occupancy.frames, occupancy.weights), np.ones(200), atol=1e-4)
    assert set(graph.words[occupancy.states]) >= set(range(30))


def test_likelihood_and_one_baum_welch_step_match_hmmlearn():
    pytest.importorskip("hmmlearn")
    from benchmarks.hmm import Comparison

    rng = np.random.default_rng(0)
    clips = [random_frames(rng, 30, 3) + np.linspace(0, 3, 30, dtype=np.float32)[:, None] for _ in range(10)]
    likelihood, parameters = Comparison(clips, states=4, mixtures=2).differences()
    assert likelihood < 1e-5
    assert parameters < 1e-3
