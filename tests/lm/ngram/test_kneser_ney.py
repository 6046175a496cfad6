import random
import shutil
import subprocess
from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lm
from lm.ngram.lookup import advance
from lm.ngram.model import NgramModel
from lm.perplexity import measure
from lm.support.errors import InputError
from tests import plain_ngrams as plain

sentences = st.lists(st.sampled_from("abcdefghijkl"), max_size=8)


def zipf_text(lines, seed=0):
    chance = random.Random(seed)
    weights = list(accumulate(rank**-1.2 for rank in range(1, 2001)))
    words = [f"w{rank}" for rank in range(2000)]
    return [chance.choices(words, cum_weights=weights, k=chance.randint(1, 12)) for _ in range(lines)]


def assert_same_ngrams(model, expected, path):
    model.save(path)
    found = plain.parse_arpa(path.read_text())
    assert found.keys() == expected.keys()
    np.testing.assert_allclose([found[ngram] for ngram in expected], list(expected.values()), atol=1e-5)


@given(
    text=st.lists(sentences, min_size=1, max_size=40).filter(any),
    prune=st.lists(st.integers(0, 2), min_size=1, max_size=8).map(sorted),
    sentence=sentences,
)
def test_agrees_with_the_equations(tmp_path_factory, text, prune, sentence):
    model = NgramModel.estimate(text, len(prune), prune=prune)
    expected = plain.kneser_ney(text, len(prune), prune)
    assert_same_ngrams(model, expected, tmp_path_factory.getbasetemp() / "kneser-ney.arpa")
    for units in (sentence, text[0]):
        assert model.unit_scores(units) == pytest.approx(
            plain.unit_scores(expected, len(prune), units), abs=1e-4
        )


@pytest.mark.parametrize("prune", [[0], [0, 0, 0], [0, 0, 1, 1], [1, 1, 2]])
def test_agrees_with_the_equations_where_discounts_are_estimated(tmp_path, prune, caplog):
    text = zipf_text(1500)
    model = NgramModel.estimate(text, len(prune), prune=prune)
    assert not caplog.text
    assert_same_ngrams(model, plain.kneser_ney(text, len(prune), prune), tmp_path / "lm.arpa")


@pytest.mark.skipif(not shutil.which("lmplz"), reason="needs KenLM's lmplz on PATH")
@pytest.mark.parametrize("prune", [[0], [0] * 6, [0, 0, 1, 1], [1, 1, 2]])
def test_agrees_with_lmplz(tmp_path, prune):
    text = zipf_text(5000)
    flags = f"-o {len(prune)} -S 50M --discount_fallback --prune".split() + [str(count) for count in prune]
    lines = "".join(" ".join(sentence) + "\n" for sentence in text)
    done = subprocess.run(["lmplz", *flags], input=lines, text=True, capture_output=True, check=True)
    expected = plain.parse_arpa(done.stdout)
    expected[("<s>",)] = (-99, expected[("<s>",)][1])
    assert_same_ngrams(NgramModel.estimate(text, len(prune), prune=prune), expected, tmp_path / "lm.arpa")


def test_matches_lmplz_on_real_text(corpora):
    folder = corpora / "librispeech-10h"
    model = NgramModel.estimate(map(str.split, (folder / "lm-text.txt").read_text().splitlines()), 4)
    lines = [line for path in folder.glob("dev/**/*.trans.txt") for line in path.read_text().splitlines()]
    result = measure(model, (line.partition(" ")[2].lower() for line in lines))
    assert model.counts == [34_366, 378_537, 784_158, 929_706]
    assert (result.tokens, result.oov, result.seen) == (7981, 213, 0)
    assert (result.perplexity, result.perplexity_known) == pytest.approx((473.92, 381.09), abs=0.01)


@pytest.mark.parametrize("order", [2, 3, 5])
def test_kenlm_reads_our_files_and_scores_the_same(tmp_path, order):
    kenlm = pytest.importorskip("kenlm")
    NgramModel.estimate(zipf_text(1000), order, prune=[0, 1] if order == 3 else ()).save(tmp_path / "lm.arpa")
    ours, theirs = lm.load(tmp_path / "lm.arpa"), kenlm.Model(str(tmp_path / "lm.arpa"))
    for sentence in zipf_text(50) + zipf_text(50, seed=1):
        expected = [score * plain.LN10 for score, _, _ in theirs.full_scores(" ".join(sentence))]
        assert ours.unit_scores(sentence) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("prune", [(), (1, 1, 2)])
def test_every_context_sums_to_one(prune):
    text = zipf_text(200)
    model = NgramModel.estimate(text, 4, prune=prune)
    state = model.start_state
    for unit in text[0] + text[1]:
        log_probs = [advance(model.table, state, other)[0] for other in range(len(model.vocabulary))]
        assert np.exp(log_probs).sum() == pytest.approx(1, abs=1e-5)
        _, state = advance(model.table, state, model.index(unit))


@pytest.mark.parametrize("order", [1, 2, 4, 6, 12])
def test_a_table_takes_at_most_24_bytes_an_ngram(order):
    words = zipf_text(2000)
    for text in (words, [list("_".join(sentence)) for sentence in words]):
        model = NgramModel.estimate(text, order)
        assert model.table.rows.nbytes <= 24 * sum(model.counts)


def test_four_lines_get_fallback_discounts_and_a_notice(caplog):
    model = NgramModel.estimate([["a"], ["a"], ["a"], ["b"]], 1)
    assert "fallback discounts" in caplog.text
    # 8 tokens; 1.5 + 0.5 + 1.5 is taken from a, b and </s>, and shared with <unk>.
    assert np.exp(model.unit_scores(["a", "b"])) == pytest.approx((np.array([1.5, 0.5, 2.5]) + 3.5 / 4) / 8)


def test_sentence_markers_in_the_text_are_skipped():
    clean = NgramModel.estimate([["a", "b"], ["b"]], 3)
    marked = NgramModel.estimate([["<s>", "a", "</s>", "b", "</s>"], ["b", "<s>"]], 3)
    assert np.array_equal(marked.table.rows, clean.table.rows)
    assert clean.score(["a", "<s>", "</s>"]) == clean.score(["a", "x", "y"])


@pytest.mark.parametrize(
    ("text", "order", "prune", "cause"),
    [
        ([["a"]], 0, (), "from 1 to 64"),
        ([["a"]], 10**9, (), "from 1 to 64"),
        ([["a"]], 2, (1, 0), "never falling"),
        ([["a"]], 2, (-1,), "never falling"),
        ([["a"]], 2, (0, 0, 1), "at most 2 counts"),
        ([], 2, (), "no words"),
        ([[], ["<s>"]], 2, (), "no words"),
        ([["new york"]], 2, (), "white space"),
    ],
)
def test_bad_requests_are_refused(text, order, prune, cause):
    with pytest.raises(InputError, match=cause):
        NgramModel.estimate(text, order, prune=prune)


def test_the_unigrams_of_an_alphabet_fall_back_without_a_notice(caplog):
    random = np.random.default_rng(0)
    letters = list("abcdefghijklmnopqrstuvwxyz")
    shares = 1 / np.arange(1, 27)
    NgramModel.estimate(random.choice(letters, (100, 20), p=shares / shares.sum()).tolist(), 2)
    assert not caplog.text
