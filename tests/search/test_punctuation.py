import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from e2e.search.attention.punctuation import punctuate
from e2e.text.normalizer import Normalizer
from e2e.text.vocabulary import Vocabulary


class Bytes(Vocabulary):
    """A space and the byte after it are one token, so that a word's first token shows its case."""

    kind, end = "bytes of a test", 512

    def __init__(self, proto=b""):
        self.spellings = (*(lead + bytes([n]) for lead in (b"", b" ") for n in range(256)), b"")

    def encode(self, text):
        words = [word.encode() for word in text.split()]
        return [token for first, *others in words for token in (256 + first, *others)]


class Script:
    """Its logits for each row are those that `wish` gives for the row and the step."""

    def __init__(self, rows, wish):
        self.rows, self.wish, self.steps = np.arange(rows), wish, -1

    def step(self, tokens):
        assert len(tokens) == len(self.rows)
        self.steps += 1
        return np.stack([self.wish(row, self.steps) for row in self.rows])[:, None]

    def reorder(self, selection):
        self.rows = selection.of_utterances(self.rows)


def punctuated(texts, wish, most_tokens=500):
    return punctuate(Script(len(texts), wish), np.zeros((len(texts), 1), int), Bytes(), texts, most_tokens)


@pytest.mark.parametrize(("most_tokens", "last"), [(50, "Well, is Ann in? No."), (10, "well is ann in no")])
def test_a_decoder_that_knows_the_text_gets_its_way_if_there_is_room(most_tokens, last):
    wanted = ["Oh!", "", "Well, is Ann in? No."]
    tokens = [[*Bytes().encode(text), Bytes.end] for text in wanted]
    found = punctuated(
        list(map(Normalizer(), wanted)), lambda row, step: np.eye(513)[tokens[row][step]], most_tokens
    )
    assert found == ["Oh!", "", last]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.text("ab1 'ßıǆя世", max_size=12), min_size=1, max_size=4), st.integers(0, 99))
def test_no_decoder_can_change_the_words(texts, seed):
    texts, random = list(map(Normalizer(), texts)), np.random.default_rng(seed)
    assert list(map(Normalizer(), punctuated(texts, lambda *_: random.normal(size=513)))) == texts
