"""The scorers for a decoder that writes bytes: an LM of plain words, and CTC over letters."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from e2e.search.attention.beam import BeamSearch
from e2e.search.attention.ctc_character_prefix import CharacterCtcPrefixScorer
from e2e.search.attention.normalizing_fusion import (
    NormalizingFusion,
    NormalizingLmScorer,
    out_of_vocabulary_tokens,
)
from e2e.search.attention.stepping import Selection
from e2e.text.normalizer import Normalizer
from e2e.text.vocabulary import CharacterVocabulary
from lm.ngram.model import NgramModel

SPELLINGS = (b" A", b"a", b" ", b"aa", b",", b"\xc3", b"\xa9", b" 2", b"1", b"-a")
CHOICES = np.arange(len(SPELLINGS))
LM = NgramModel.estimate([line.split() for line in ("a é two", "twenty one aa", "aé a a")], 2)


def total(scorer, tokens):
    scorer.start(1)
    score = 0.0
    for token in tokens:
        only = np.where(token == CHOICES, 0.0, -np.inf)[None, None]
        score += scorer.score(only)[0, 0, token].item()
        scorer.reorder(Selection(None, np.array([[0]]), np.array([[token]])))
    return score + scorer.finish().item()


def written(**options):
    options = {"lm_weight": 0.5, "length_bonus": 0.3, "unknown_penalty": 0, "hotwords": ()} | options
    return NormalizingFusion(SPELLINGS, Normalizer(), LM, **options)


@pytest.mark.parametrize(
    ("tokens", "said"),
    [
        ((0, 4, 2, 5, 6, 7), "a é two"),
        ((7, 8, 4, 0, 1), "twenty one aa"),
        ((0, 5, 6, 9, 9, 4), "aé a a"),
        ((), ""),
    ],
)
def test_capitals_punctuation_digits_and_split_letters_score_as_the_words_that_are_said(tokens, said):
    expected = 0.5 * LM.score(said.split()) + 0.3 * len(said.split())
    assert total(NormalizingLmScorer(written(), lambda: CHOICES, ["en"]), tokens) == pytest.approx(
        expected, abs=1e-4
    )
    assert sum(written().parts(tokens, "en").values()) == pytest.approx(expected, abs=1e-4)


@given(st.lists(st.integers(0, len(SPELLINGS) - 1), max_size=7))
def test_the_steps_add_up_to_the_whole_texts_score(tokens):
    text = written(unknown_penalty=1.5, hotwords=("A two",))
    stepped = total(NormalizingLmScorer(text, lambda: CHOICES, ["en"]), tokens)
    assert stepped == pytest.approx(sum(text.parts(tokens, "en").values()), abs=1e-3)


def test_a_beam_holds_different_words_and_not_one_text_with_many_commas():
    text = written(length_bonus=3)
    scorers = {"text": (1.0, NormalizingLmScorer(text, lambda: CHOICES, ["en"]))}
    (found,) = BeamSearch(beam=6, nbest=30, stop_margin=99)(scorers, np.array([3]), lambda: CHOICES)
    longest = [text.spoken(each.tokens, "en") for each in found if len(each.tokens) == 3]
    assert len(set(longest)) > 3


@given(
    st.lists(st.sampled_from([(0,), (1,), (3,), (4,), (5, 6)]), max_size=3),
    st.integers(1, 5),
    st.integers(0, 99),
)
def test_spelled_ctc_scores_equal_the_sum_over_all_paths(parts, frames, seed):
    letters, tokens = CharacterVocabulary.of(["a", "", " ", "é"], blank=1), list(itertools.chain(*parts))
    log_probs = np.log(np.random.default_rng(seed).dirichlet(np.ones(4), frames))
    wanted = b"".join(SPELLINGS[token] for token in tokens).decode().lower().replace(",", "").lstrip()
    exact = sum(
        np.exp(log_probs[range(frames), path].sum())
        for path in itertools.product(range(4), repeat=frames)
        if b"".join(letters.spellings[label] for label, _ in itertools.groupby(path)).decode() == wanted
    )
    scorer = CharacterCtcPrefixScorer(
        [log_probs], letters, SimpleNamespace(spellings=SPELLINGS), lambda: CHOICES
    )
    assert np.exp(total(scorer, tokens)) == pytest.approx(exact, rel=1e-6, abs=1e-12)


def test_a_closed_vocabulary_bars_the_tokens_that_fit_none_of_its_words():
    vocabulary = CharacterVocabulary.of([" Twen", "ty,", " ty", "x", " 7", "!", " Zoo", "enty-on"], blank=0)
    assert out_of_vocabulary_tokens(vocabulary, Normalizer(), LM, ()) == [2, 3, 6]
    assert out_of_vocabulary_tokens(vocabulary, Normalizer(), LM, ("zoom",)) == [2, 3]
