from pathlib import Path

import numpy as np
import pytest

import lm
from e2e.text.normalizer import Normalizer
from e2e.text.tokenizer import Tokenizer
from lm.ngram.lookup import advance
from lm.ngram.model import NgramModel
from lm.ngram.vocabulary import normalize_vocabulary
from lm.support.errors import InputError
from tests.plain_ngrams import LN10

TEXT = ["the sky is blue", "the sea is green", "a sky", "no"]
PIECES = Path(__file__).parents[2] / "fixtures" / "ngram-pieces-v1.arpa"


def estimate(order, text=TEXT):
    return NgramModel.estimate(map(str.split, text), order)


def state_after(model, sentence):
    state = model.start_state
    for unit in sentence.split():
        _, state = advance(model.table, state, model.index(unit))
    return state


def test_states_keep_only_the_history_that_matters():
    model = estimate(4)
    assert state_after(model, "no is") == state_after(model, "a is") != state_after(model, "the sky is")
    assert state_after(model, "the sky dog") == state_after(model, "cat")


@pytest.mark.parametrize("name", ["lm.arpa", "lm.arpa.gz", "lm.bin"])
def test_every_form_keeps_scores_and_tokenizer(tmp_path, name):
    units = Tokenizer.train(TEXT, "bpe", 30).units
    model = NgramModel.estimate(map(units.split, TEXT), 5, units)
    model.save(tmp_path / name)
    loaded = lm.load(tmp_path / name, Normalizer())
    assert (loaded.units.fingerprint, loaded.vocabulary) == (units.fingerprint, model.vocabulary)
    sentence = units.split("the green sky is zany")
    assert loaded.unit_scores(sentence) == pytest.approx(model.unit_scores(sentence), abs=1e-5)


def test_a_version_1_piece_file_is_still_read_here_and_by_kenlm():
    model = lm.load(PIECES)
    assert model.units.split("ab") == ["▁", "a", "b"]
    assert model.score(["▁", "a", "b"]) == pytest.approx(-5.5642, abs=1e-4)
    kenlm = pytest.importorskip("kenlm")
    assert kenlm.Model(str(PIECES)).score("▁ a b") * LN10 == pytest.approx(-5.5642, abs=1e-4)


def test_pieces_of_an_unnamed_tokenizer_are_not_taken_for_words(tmp_path):
    estimate(2, ["▁the ▁sk y"]).save(tmp_path / "lm.arpa")
    assert "▁the" in lm.load(tmp_path / "lm.arpa")
    with pytest.raises(InputError, match=r"pieces.*--tokenizer"):
        lm.load(tmp_path / "lm.arpa", Normalizer())


@pytest.mark.parametrize("name", ["lm.arpa", "lm.bin"])
def test_an_upper_case_file_is_matched_through_the_normaliser(tmp_path, name):
    estimate(3, [line.upper() for line in TEXT]).save(tmp_path / name)
    model = lm.load(tmp_path / name, Normalizer())
    assert model.score(["the", "sky", "dog"]) == pytest.approx(estimate(3).score(["the", "sky", "dog"]))


def test_markers_in_capitals_are_markers(tmp_path):
    estimate(3).save(tmp_path / "lm.arpa")
    (tmp_path / "lm.arpa").write_text((tmp_path / "lm.arpa").read_text().upper())
    model = lm.load(tmp_path / "lm.arpa", Normalizer())
    assert model.score(["the", "sky", "dog"]) == pytest.approx(estimate(3).score(["the", "sky", "dog"]))


def test_the_likeliest_spelling_takes_the_normal_form():
    words = ["London", "london", "LONDON", "the", "The", "<s>", "S", "[noise]", ",", "Well-Known", "It’s"]
    spelled = ["london", "London", "LONDON", "the", "The", "<s>", "s", "[noise]", ",", "Well-Known", "it's"]
    assert normalize_vocabulary(words, -np.arange(len(words)), Normalizer()) == spelled


@pytest.mark.parametrize("order", [3, 4, 8])
def test_has_seen_exactly_the_training_sentences(order):
    model = estimate(order)
    assert all(model.has_seen(line.split()) for line in TEXT)
    for other in ["the sky is green", "the sky", "sky is blue", "a sky is blue", "the dog", "", "no no"]:
        assert not model.has_seen(other.split())


def test_short_ngrams_claim_to_have_seen_nothing():
    units = Tokenizer.train(TEXT).units
    assert not estimate(1).has_seen(["no"])
    assert not NgramModel.estimate(map(units.split, TEXT), 3, units).has_seen(units.split(TEXT[0]))
    assert NgramModel.estimate(map(units.split, TEXT), 9, units).has_seen(units.split(TEXT[0]))


def test_a_string_is_not_taken_for_its_letters():
    with pytest.raises(TypeError, match="split"):
        estimate(2).score("the sky")
