from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from e2e.baselines.pronunciation import Pronouncer
from e2e.baselines.pronunciation.graphones import posteriors

RULES = {"sh": "SH", "ce": "S EH", "ci": "S IH", "c": "K", "x": "K S", "a": "AA", "e": "EH", "i": "IH"}


def spoken(word):
    """A regular language, with a digraph, a letter of two phones, and one that depends on the next."""
    if not word:
        return []
    letters = next((each for each in RULES if word.startswith(each)), word[0])
    return RULES.get(letters, letters.upper()).split() + spoken(word[len(letters) :])


SYLLABLES = [a + b for a in ("sh", "c", "x", "t", "s") for b in "aei"]
WORDS = np.random.default_rng(0).permutation(list(map("".join, product(SYLLABLES, repeat=3)))).tolist()


@pytest.fixture
def lexicon(tmp_path):
    path = tmp_path / "lexicon.txt"
    path.write_text("".join(f"{w.upper()}  {' '.join(spoken(w))}\n" for w in WORDS[:300]) + "ATE EY1 T\n")
    return path


@given(st.integers(0, 999), st.integers(1, 4), st.integers(1, 4))
def test_posteriors_match_listing_every_alignment(seed, letters, phones):
    weights = np.random.default_rng(seed).random((1, letters, min(phones, 2 * letters) + 1, 3))
    expected = np.zeros_like(weights)
    for runs in (runs for runs in product(range(3), repeat=letters) if sum(runs) == weights.shape[2] - 1):
        cells = 0, np.arange(letters), np.cumsum(runs) - runs, np.array(runs)
        expected[cells] += weights[cells].prod()
    np.testing.assert_allclose(posteriors(weights), expected / expected[0, 0].sum(), atol=1e-12)


def test_rules_are_learnt_from_examples():
    pronouncer = Pronouncer.learn({word: [" ".join(spoken(word))] for word in WORDS[:300]})
    assert all(pronouncer.guess(word) == [" ".join(spoken(word))] for word in WORDS[300:400])
    assert pronouncer.guess("t'écí") == ["T EH S IH"]
    assert len(set(pronouncer.guess("caceci", 3))) == 3
    assert pronouncer.guess("zzz") == pronouncer.guess("") == pronouncer.guess("ta" * 99) == []


def test_the_command_keeps_known_words_and_guesses_the_others(cli, lexicon, tmp_path):
    (tmp_path / "words").write_text("ate\nShaxe ta-ci\n\nate Зима\n", encoding="utf-8")
    done = cli("lexicon", lexicon, tmp_path / "words", "--out", tmp_path / "new")
    assert done.status == 0 and "1 of 4 words have letters that the lexicon lacks" in done.err
    assert (tmp_path / "new").read_text() == "ate EY T\nShaxe SH AA K S EH\nta-ci T AA S IH\n"


@pytest.mark.parametrize(
    ("words", "flags", "message"),
    [("", (), "has no words"), ("зима", (), "another language"), ("ta", ("--variants", 0), "from 1 to")],
)
def test_bad_input_writes_nothing(cli, lexicon, tmp_path, words, flags, message):
    (tmp_path / "words").write_text(words, encoding="utf-8")
    done = cli("lexicon", lexicon, tmp_path / "words", "--out", tmp_path / "new", *flags)
    assert done.status == 2 and message in done.err and not (tmp_path / "new").exists()


def test_an_input_is_never_replaced(cli, lexicon):
    assert "is one of the inputs" in cli("lexicon", lexicon, lexicon, "--out", lexicon).err
