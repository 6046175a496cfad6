import random
import re
import shutil
import subprocess

import jiwer
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from e2e.evaluation.scoring.bootstrap import binomial_interval, bootstrap_interval, paired_difference
from e2e.evaluation.scoring.rates import WER, Edit, Pair, Scores

sentences = st.lists(st.sampled_from(["a", "b", "cd", "é"]), max_size=8).map(" ".join)


def scores_of(pairs):
    return Scores([Pair(str(number), *pair) for number, pair in enumerate(pairs)])


def counts(summary):
    return summary["substitutions"], summary["deletions"], summary["insertions"]


def test_wer_divides_by_the_references_length():
    scores = scores_of([("errors are common here", "his errors are comma here")])
    assert scores.rate == 2 / 4
    assert dict(scores.confusions(5)) == {Edit("", "his"): 1, Edit("common", "comma"): 1}


@given(st.lists(st.tuples(sentences, sentences), min_size=1, max_size=6))
def test_agrees_with_jiwer(pairs):
    references, hypotheses = map(list, zip(*pairs, strict=True))
    summary, theirs = scores_of(pairs).summary(), jiwer.process_words(references, hypotheses)
    assert counts(summary) == (theirs.substitutions, theirs.deletions, theirs.insertions)
    assert summary["wer"] == pytest.approx(theirs.wer)
    assert summary["cer"] == pytest.approx(jiwer.cer(references, hypotheses))
    assert summary["sentence_errors"] == sum(said != heard for said, heard in pairs)


@given(sentences, sentences)
def test_an_alignment_spells_both_texts_at_the_least_cost(reference, hypothesis):
    edits = WER.align(Pair("", reference, hypothesis))
    assert [edit.reference for edit in edits if edit.reference] == reference.split()
    assert [edit.hypothesis for edit in edits if edit.hypothesis] == hypothesis.split()
    assert sum(edit.kind != "correct" for edit in edits) == WER.errors([reference], [hypothesis])[0]


def sclite(pairs, folder):
    """Each utterance's substitutions, deletions and insertions."""
    if not shutil.which("sctk"):
        pytest.skip("needs sclite, from Debian's sctk")
    for side, name in enumerate(("ref", "hyp")):
        (folder / name).write_text("".join(f"{pair[side]} (s-{n:04})\n" for n, pair in enumerate(pairs)))
    command = "sctk sclite -r ref trn -h hyp trn -i spu_id -o pra stdout"
    printed = subprocess.run(command.split(), cwd=folder, capture_output=True, text=True, check=True).stdout
    return np.array(re.findall(r"\(#C #S #D #I\) \d+ (\d+) (\d+) (\d+)", printed), dtype=int)


def test_agrees_with_sclite_except_where_its_weights_choose_otherwise(tmp_path):
    rng, words = random.Random(0), [f"w{n}" for n in range(50)]
    said = [rng.choices(words, k=rng.randint(1, 12)) for _ in range(300)]
    heard = [[w for word in s for w in rng.choice([[word]] * 12 + [[], ["x"], [word, "y"]])] for s in said]
    pairs = [(" ".join(s), " ".join(h)) for s, h in zip(said, heard, strict=True)]
    theirs, scores = sclite(pairs, tmp_path), scores_of(pairs)
    kinds = [[edit.kind for edit in WER.align(pair)] for pair in scores.pairs]
    ours = np.array([[k.count("substitution"), k.count("deletion"), k.count("insertion")] for k in kinds])
    assert ours.sum(axis=1).tolist() == theirs.sum(axis=1).tolist()
    differing = (ours != theirs).any(axis=1)
    assert differing.mean() < 0.05
    assert (theirs[differing] @ [4, 3, 3] < ours[differing] @ [4, 3, 3]).all()


def test_the_documented_case_where_sclite_counts_more_errors(tmp_path):
    pairs = [("a b c d e", "x y z a b")]
    assert counts(scores_of(pairs).summary()) == (5, 0, 0)
    assert sclite(pairs, tmp_path).tolist() == [[0, 3, 3]]


def test_the_bootstrap_agrees_with_plain_resampling():
    rng = np.random.default_rng(1)
    lengths = rng.integers(1, 20, 200)
    errors = rng.binomial(lengths, rng.beta(1, 4, 200))
    drawn = rng.integers(0, 200, (10_000, 200))
    expected = np.quantile(errors[drawn].sum(axis=1) / lengths[drawn].sum(axis=1), [0.025, 0.975])
    assert bootstrap_interval(errors, lengths) == pytest.approx(expected, abs=0.003)


def test_the_binomial_interval():
    assert binomial_interval(0.1, 900) == pytest.approx((0.0804, 0.1196))
    assert binomial_interval(1.5, 10) == (1.5, 1.5)


def test_pairing_finds_a_small_steady_gain_that_the_intervals_hide():
    lengths, errors = np.full(100, 20), np.random.default_rng(0).integers(1, 15, 100)
    better = errors - (np.arange(100) < 20)
    assert bootstrap_interval(better, lengths)[1] > bootstrap_interval(errors, lengths)[0]
    assert paired_difference(errors, better, lengths).p < 0.001
    assert paired_difference(errors, errors, lengths).p == 1


def test_equal_systems_are_seldom_called_different():
    rng, lengths = np.random.default_rng(0), np.full(60, 8)
    ps = [paired_difference(*rng.binomial(8, 0.1, (2, 60)), lengths).p for _ in range(100)]
    assert 0 < np.mean(np.array(ps) < 0.05) <= 0.1


def test_two_utterances_prove_nothing():
    assert paired_difference(np.array([3, 3]), np.array([0, 0]), np.array([5, 5])).p == 0.5
