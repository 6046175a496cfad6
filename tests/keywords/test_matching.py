from itertools import groupby, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_softmax

from e2e.hypothesis import Word
from e2e.keywords.ctc import TokenIndex, find_matches
from e2e.keywords.examples import subsequence_dtw
from e2e.keywords.phrases import Keyword, TextIndex
from e2e.keywords.spotters import _match_style
from e2e.text.normalizer import Normalizer
from e2e.text.vocabulary import CharacterVocabulary


@given(
    st.integers(0, 999),
    st.sampled_from([["a", "", " ", "b"], ["", " a", "a", "b", " ab"]]),
    st.sampled_from(["a", "ab", "aa", "a a"]),
)
def test_the_cheapest_match_is_the_best_of_all_labellings_that_say_the_phrase(seed, texts, phrase):
    log_probs = log_softmax(np.random.default_rng(seed).normal(size=(4, len(texts))), axis=1)
    expected = min(
        (log_probs.max(axis=1) - log_probs[range(4), path]).sum()
        for path in product(range(len(texts)), repeat=4)
        if f" {phrase} " in " " * (" " in texts) + "".join(texts[token] for token, _ in groupby(path)) + " "
    )
    tokens = TokenIndex(CharacterVocabulary.of(texts, texts.index("")))
    found = find_matches(tokens.frame_costs(log_probs), tokens.keyword_graph(phrase), 99)
    assert min(cost for *_, cost in found) == pytest.approx(expected, abs=1e-5)


def test_a_match_spans_its_letters_and_no_part_of_a_word_is_one():
    texts = ["", " ", "A", "B"]
    tokens = TokenIndex(CharacterVocabulary.of(texts, 0))
    costs = tokens.frame_costs(log_softmax(9 * np.eye(4)[[3, 2, 3, 1, 0, 2, 0, 3, 3, 0, 1]], axis=1))
    assert set(find_matches(costs, tokens.keyword_graph("ab"), 5)) == {(5, 9, 0)}
    assert tokens.keyword_graph("abc") is None


@given(st.integers(0, 999), st.integers(1, 5))
def test_subsequence_dtw_follows_its_recurrence(seed, length):
    costs = np.random.default_rng(seed).random((length, 7))

    def best(i, j):
        if min(i, j) < 0:
            return np.inf, -1
        if i == 0:
            return costs[0, j], j
        steps = (1, 1, 0), (1, 2, 0.1), (2, 1, 0.1 + costs[i - 1, j])
        return min((best(i - a, j - b)[0] + c + costs[i, j], best(i - a, j - b)[1]) for a, b, c in steps)

    for j, (total, start) in enumerate(zip(*subsequence_dtw(costs, 0.1), strict=True)):
        assert total == pytest.approx(best(length - 1, j)[0])
        assert total == np.inf or start == best(length - 1, j)[1]


@pytest.mark.parametrize(
    ("transcript", "keyword", "spans"),
    [
        ("Call Jane, Doe. Jane", "jane doe", [(1, 3)]),
        ("in 1984 or so", "nineteen eighty-four", [(1, 2)]),
        ("room twenty one", "21", [(1, 3)]),
        ("refunds", "refund", []),
        ("我们北京 北", "北京", [(0.5, 1)]),
    ],
)
def test_a_transcript_is_searched_as_it_is_said(transcript, keyword, spans):
    words = [Word(text, start, start + 1, 1.0) for start, text in enumerate(transcript.split())]
    hits = TextIndex(words, Normalizer(), None).find(Keyword.of(keyword, Normalizer(), None))
    assert sorted({(hit.start, hit.end) for hit in hits}) == spans


def test_a_keyword_takes_the_style_of_what_it_replaces():
    assert [_match_style("doe", old) for old in ("dough,", "“Dough", "DOUGH.")] == ["doe,", "“Doe", "DOE."]
