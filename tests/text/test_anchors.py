import random

import numpy as np
import pytest
from rapidfuzz.distance import Levenshtein

import e2e
from e2e.text import anchors
from e2e.transcription.matching import match_letters

WORDS = [f"{a}{b}{c}" for a in "bdgklmnprst" for b in "aeiou" for c in ("", "n", "sk", "lle")]


@pytest.fixture
def small_windows(monkeypatch):
    monkeypatch.setattr(anchors, "_WINDOW_UNITS", 512)
    monkeypatch.setattr(anchors, "MAX_EXACT_UNITS", 1024)


def texts(count, error_rate):
    rng = random.Random(0)
    reference = rng.choices(WORDS, k=count)
    edits = rng.choices(["{}", "", "uh", "{} uh"], [1 - error_rate, *[error_rate / 3] * 3], k=count)
    return reference, " ".join(map(str.format, edits, reference)).split()


@pytest.mark.parametrize("error_rate", [0, 0.1, 0.4])
@pytest.mark.parametrize("omitted", [0, 200, 1500])
def test_cutting_gives_the_exact_distance_unless_a_long_passage_is_omitted(
    small_windows, error_rate, omitted
):
    reference, hypothesis = texts(6000, error_rate)
    del hypothesis[2000 : 2000 + omitted]
    for one, other in ((reference, hypothesis), (" ".join(hypothesis), " ".join(reference))):
        assert len(list(anchors.pieces(one, other))) > 3
        cut, exact = anchors.edit_distance(one, other), Levenshtein.distance(one, other)
        # The uncut alignment can save edits by scattering units over the omitted passage.
        assert exact <= cut <= (1.005 * exact if omitted == 1500 else exact)


def test_unrelated_texts_are_not_cut(small_windows):
    reference, _ = texts(4000, 0)
    assert len(list(anchors.pieces(reference[:2000], reference[2000:]))) == 1


def test_the_counts_of_a_long_recording_add_up():
    reference, hypothesis = texts(20_000, 0.15)
    result = e2e.score([" ".join(reference)], [" ".join(hypothesis)])
    errors = Levenshtein.distance(reference, hypothesis)
    assert result.substitutions + result.deletions + result.insertions == round(result.wer * 20_000) == errors


def test_letters_are_matched_across_the_cuts(small_windows):
    reference = " ".join(texts(1000, 0)[0])
    hypothesis = reference[:2000] + "x" * 900 + reference[2000:]
    matches = match_letters(reference, hypothesis, np.zeros(len(hypothesis) + 1, bool))
    assert matches.tolist() == [*range(2000), *range(2900, len(hypothesis))]
