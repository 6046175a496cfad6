from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

from e2e.baselines.hmm import lattice
from e2e.baselines.hmm.decoder import DecodingGraph, HmmDecoder
from e2e.baselines.hmm.decoding_lm import DecodingLm
from e2e.baselines.hmm.gmm import moments
from e2e.baselines.hmm.graph import NO_WORD, Topology, transcript_graph
from e2e.baselines.hmm.lexicon import Lexicon
from e2e.baselines.hmm.lexicon_tree import lexicon_tree
from e2e.baselines.hmm.trellis import viterbi
from e2e.search.jsgf import Grammar
from lm.ngram.model import NgramModel
from tests.baselines.hmm.toys import random_frames, random_gmm, random_tying

ENTRIES = {"a": ["x"], "b": ["x y", "z x y"], "c": ["x y z", "y y"]}
LEXICON = Lexicon.covering(ENTRIES, "phones", ENTRIES)
GRAMMAR = Grammar(
    0, [{"a": (1, -0.5), "b": (2, -1.0)}, {"c": (0, -0.1)}, {"a": (2, -0.7)}], {1: -2.0, 2: -0.3}
)


@settings(max_examples=20)
@given(st.integers(0, 999), st.booleans(), st.booleans())
def test_token_passing_finds_the_best_of_all_sentences(seed, triphones, use_grammar):
    rng, topology = np.random.default_rng(seed), Topology(2, triphones)
    tying = random_tying(rng, 4, topology)
    scorer, inputs = random_gmm(rng, tying.size).scorer, moments(2 * random_frames(rng, rng.integers(3, 10)))
    ngram = NgramModel.estimate([rng.choice(list(ENTRIES), 3).tolist() for _ in range(5)], 3)
    if use_grammar:
        language = DecodingLm.from_grammar(GRAMMAR, LEXICON, ngram.table, "grammar")
    else:
        language = DecodingLm.from_ngram(ngram, ENTRIES)

    expected = {}
    for words in (words for count in range(5) for words in product(ENTRIES, repeat=count)):
        graph = transcript_graph([LEXICON.pronounce(word) for word in words], topology)
        if graph.min_frames <= len(inputs):
            log_prob = (GRAMMAR.score(words) if words else 0.0) if use_grammar else ngram.score(words)
            acoustic = viterbi(graph, tying.senones(graph.contexts), scorer, inputs).log_likelihood
            expected[" ".join(words)] = (0.9 * acoustic, 0.7 * log_prob, 1.5 * len(words))

    tree = lexicon_tree([LEXICON.pronounce(word) for word in language.words], topology, tying)
    decoder = HmmDecoder(
        DecodingGraph(language, LEXICON, tree), scorer, 0.9, 0.7, 1.5, 0.0, beam=50, score_beam=1e3
    )
    best = decoder.best(decoder.lattice(inputs), np.arange(len(inputs) + 1), nbest=5)
    assert best.score == pytest.approx(max(map(sum, expected.values())), abs=1e-3)
    assert [best.parts[name] for name in ("acoustic", "lm", "length")] == pytest.approx(
        expected[best.text], abs=1e-3
    )
    scores = [other.score for other in best.nbest]
    assert scores == sorted(scores, reverse=True)
    assert len({other.text for other in best.nbest}) == len(scores)
    assert all(other.score <= sum(expected[other.text]) + 1e-3 for other in best.nbest)


@given(st.integers(0, 999))
def test_lattice_paths_and_posteriors_match_listing_every_path(seed):
    rng = np.random.default_rng(seed)
    # Each of three stretches of ten frames holds word 0 or word 1. Node 9 leads nowhere.
    gains, nodes = rng.normal(size=(3, 2)), [lattice.ORIGIN, 2, 3, 4]
    before = np.append(0, np.cumsum(gains.max(axis=1)))
    edges = [(lattice.ORIGIN, 9, 0, 5, 99.0)]
    edges += [
        (nodes[i], nodes[i + 1], w, 10 * i + 10, before[i] + gains[i, w]) for i in range(3) for w in (0, 1)
    ]
    found = lattice.WordLattice(np.array([*edges, (4, lattice.END, NO_WORD, 30, before[3])], lattice.EDGE))
    expected = sorted(
        ((gains[range(3), words].sum(), words) for words in product((0, 1), repeat=3)), reverse=True
    )
    for (score, spans), (total, words) in zip(found.paths(), expected, strict=True):
        assert score == pytest.approx(total)
        assert spans == tuple((word, 10 * i, 10 * i + 10) for i, word in enumerate(words))
        posteriors = softmax(lattice._POSTERIOR_SCALE * gains, axis=1)[range(3), words]
        assert [found.confidence(span) for span in spans] == pytest.approx(posteriors)
