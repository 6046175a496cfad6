import numpy as np
import pytest

from e2e.evaluation.confidence import first_quarter_share, right_words
from e2e.evaluation.harness import evaluate
from e2e.evaluation.report.standings import Comparison
from e2e.evaluation.report.verdict import Verdict
from e2e.evaluation.scoring.bootstrap import paired_difference
from e2e.text.normalizer import Normalizer
from tests.evaluation.fakes import Scripted, write_set


@pytest.fixture(scope="module")
def verdict(tmp_path_factory):
    """The verdict on two systems that get the last of two words wrong in the given clips, of 40."""
    manifest = write_set(tmp_path_factory.mktemp("test"), {str(n): "one two" for n in range(40)})

    def system(name, wrong):
        return evaluate(
            Scripted(lambda n, _: "one too" if int(n) in wrong else "one two"), manifest, None, name
        )

    def make(untouched, adapted, chosen="adapted"):
        standings = Comparison([system("untouched", untouched), system("adapted", adapted)], chosen)
        return Verdict.of(standings, 0, 1, training_seconds=630)

    return make


def test_a_clear_gain_is_stated_with_both_rates(verdict):
    clear = verdict(range(20), range(5))
    assert (clear.untouched, clear.adapted, clear.words, clear.words_to_settle) == (0.25, 0.0625, 80, None)
    for phrase in ("75% fewer errors", "25.00% of the words", "6.25%", "18.75 points", "10.5 min"):
        assert phrase in str(clear)
    assert "did not help" in str(verdict(range(5), range(20), chosen="untouched"))


def test_an_unclear_gain_names_a_test_set_that_would_settle_it(verdict):
    unclear = verdict(range(10), range(7, 14))
    assert "cannot tell" in str(unclear) and f"{unclear.words_to_settle:,} words" in str(unclear)
    differences = np.array([1] * 7 + [-1] * 4 + [0] * 29)
    random = np.random.default_rng(0)
    larger_tests = random.choice(differences, (30, unclear.words_to_settle // 2))
    settled = [paired_difference(each, 0 * each, 0 * each + 2).is_significant for each in larger_tests]
    assert 0.6 < np.mean(settled) < 0.95
    assert verdict(range(5), range(5)).words_to_settle is None


def test_words_are_right_or_wrong_by_their_alignment():
    words = ["The", "well-known", "cat,", "uh", "sat."]
    assert right_words(words, "the well known dog sat down", Normalizer())[[0, 1, 2]].tolist() == [
        True,
        True,
        False,
    ]
    assert right_words(["你好", "世间"], "你好世界", Normalizer()).tolist() == [True, False]


def test_the_first_quarter_counts_a_clip_that_it_ends_in_by_its_share():
    errors, seconds = np.array([4, 4, 2]), np.array([1.0, 2.0, 5.0])
    assert first_quarter_share(np.array([3.0, 2.0, 4.0]), errors, seconds) == pytest.approx(0.6)
