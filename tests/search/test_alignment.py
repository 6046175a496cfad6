import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import log_softmax

from e2e import InputError
from e2e.search.alignment import align, align_words, ctc_posteriors
from e2e.search.greedy import greedy_tokens
from e2e.search.labels import read_labels
from e2e.search.log_probs import to_log_probs
from tests.ctc import LETTERS, all_paths, noise, spoken

WORDS = ["", "▁a", "▁b"]


def spans(path):
    """The frames of each token of a path."""
    runs = itertools.groupby(range(len(path)), key=path.__getitem__)
    return [list(frames) for label, frames in runs if label]


@given(st.integers(0, 1000), st.integers(0, 6), st.lists(st.integers(1, 2), max_size=4))
def test_alignment_and_occupancy_agree_with_listing_all_paths(seed, frames, tokens):
    log_probs, labels = noise(seed, frames, 3), read_labels(WORDS, 0)
    paths = {path: score for path, said, score in all_paths(log_probs, 0) if said == tuple(tokens)}
    if not paths:
        with pytest.raises(InputError, match="do not fit"):
            align_words(log_probs, tokens, WORDS, 0, 1.0)
        assert not ctc_posteriors(log_probs, tokens, 0).any()
        return
    total = np.logaddexp.reduce(list(paths.values()))
    found = align(to_log_probs(log_probs, labels), np.array(tokens, np.int32), labels, margin=100.0)
    assert found.log_prob == pytest.approx(total, abs=1e-4)
    best = [(span[0], span[-1] + 1) for span in spans(max(paths, key=paths.get))]
    assert list(zip(found.starts, found.ends, strict=True)) == best
    expected = np.zeros((len(tokens), frames))
    for path, score in paths.items():
        for row, span in zip(expected, spans(path), strict=True):
            row[span] += np.exp(score - total)
    np.testing.assert_allclose(ctc_posteriors(log_probs, tokens, 0), expected, atol=1e-5)


@given(arrays(np.float32, st.tuples(st.integers(1, 4), st.just(40)), elements=st.floats(-60, -1, width=32)))
def test_logits_are_normalised_as_scipy_does(logits):
    found = to_log_probs(logits, read_labels([f"x{number}" for number in range(40)], 0))
    np.testing.assert_allclose(found, log_softmax(logits.astype(float), axis=1), atol=2e-5)


def test_words_have_the_times_and_the_evidence_of_their_own_frames():
    log_probs = spoken([*"__aab_ _", {"c": 0.25, "d": 0.75}, "_"])
    tokens = [LETTERS.index(letter) for letter in "ab c"]
    first, second = align_words(log_probs, tokens, LETTERS, 0, 0.5)
    assert (first.text, first.start, first.end) == ("ab", 1.0, 2.5)
    assert (second.text, second.start, second.end) == ("c", 4.0, 4.5)
    assert (first.confidence, second.confidence) == pytest.approx((1, 0.25), abs=1e-3)


def test_tokens_that_write_nothing_are_passed_over():
    labels = ["", "<unk>", "▁a", "b"]
    (word,) = align_words(spoken(["▁a", "<unk>", "b"], labels), [2, 1, 3], labels, 0, 1.0)
    assert (word.text, word.start, word.end) == ("ab", 0, 3)


def test_a_text_longer_than_the_band_is_aligned():
    text = "ab " * 1500
    words = align_words(spoken(text), [LETTERS.index(letter) for letter in text], LETTERS, 0, 1.0)
    assert [word.start for word in words] == list(range(0, 4500, 3))


def test_a_text_that_the_frames_do_not_bear_out_still_gets_times():
    words = align_words(spoken("_" * 400), [2, 2, 1] * 100, LETTERS, 0, 1.0)
    assert [(word.start, word.end) for word in words] == [(start, start + 3) for start in range(0, 400, 4)]
    assert max(word.confidence for word in words) < 0.01


def test_greedy_merges_repeats_and_drops_blanks():
    assert greedy_tokens(np.eye(3)[[0, 0, 2, 0, 1, 1, 2]], blank=2) == [0, 0, 1]
    assert greedy_tokens(np.empty((0, 3)), blank=0) == []
