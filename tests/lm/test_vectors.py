"""Word vectors: counting and PPMI against plain twins, the text format, and e2e lm vectors."""

import gzip
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from lm.support.errors import InputError
from lm.vectors import ppmi
from lm.vectors.model import WordVectors, holds_vectors

EXAMPLE = "3 2\ncat 1.0 0.0\ndog 3.0 4.0\nrun -1.0 0.0\n"


@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    st.lists(st.lists(st.integers(0, 3), min_size=1, max_size=6), min_size=1, max_size=4), st.integers(1, 4)
)
def test_counts_equal_those_of_plain_loops(sentences, window):
    expected = np.zeros((4, 4))
    for sentence in sentences:
        for i, j in itertools.combinations(range(len(sentence)), 2):
            expected[sentence[i], sentence[j]] += (j - i <= window) / (j - i)
    numbers = np.repeat(range(len(sentences)), list(map(len, sentences)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ppmi, "_TOKENS_AT_A_TIME", 5)
        assert np.allclose(
            ppmi.following_counts(np.concatenate(sentences), numbers, 4, window).toarray(), expected
        )


def test_ppmi_on_a_worked_example():
    """The contexts occur 16 times and once, which smoothing makes 8 to 1."""
    association = ppmi.ppmi(sparse.coo_array(np.array([[15.0, 0], [1, 1]]))).toarray()
    assert np.allclose(association, [[np.log(9 / 8), 0], [0, np.log(9 / 2)]])


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.lists(st.text("aé1.字\xa0", min_size=1), min_size=1, max_size=4, unique=True), st.integers(1, 6))
def test_the_text_format_reads_back(tmp_path_factory, words, dimensions):
    path = tmp_path_factory.mktemp("vectors") / "words.vec"
    written = WordVectors(words, np.random.default_rng(0).normal(size=(len(words), dimensions)))
    written.save(path)
    assert holds_vectors(path) and WordVectors.load(path).words == words
    assert np.allclose(WordVectors.load(path).vectors, written.vectors, atol=1e-5)


def test_gensim_reads_our_file_and_we_read_its(tmp_path):
    models = pytest.importorskip("gensim.models", reason="needs the peer gensim")
    WordVectors(list("abcdef"), np.random.default_rng(0).normal(size=(6, 9))).save(tmp_path / "ours.vec")
    theirs = models.KeyedVectors.load_word2vec_format(tmp_path / "ours.vec")
    theirs.save_word2vec_format(tmp_path / "theirs.vec")
    assert dict(WordVectors.load(tmp_path / "theirs.vec").neighbors("a", 3)) == pytest.approx(
        dict(theirs.most_similar("a", topn=3)), abs=1e-5
    )
    theirs.save_word2vec_format(tmp_path / "theirs.bin", binary=True)
    with pytest.raises(InputError, match="binary format"):
        holds_vectors(tmp_path / "theirs.bin")


def test_words_in_the_same_contexts_are_neighbours(cli, tmp_path):
    sentences = itertools.product(["The", "A"], ["cat", "dog"], ["eats", "sees"], ["bread.", "fish."])
    (tmp_path / "text.txt").write_text("\n".join(map(" ".join, sentences)))
    for _ in range(2):  # an earlier file of vectors is replaced
        assert "8 words" in cli("lm", "vectors", tmp_path / "text.txt", "--out", tmp_path / "words.txt").out
    done = cli("lm", "vectors", tmp_path / "words.txt", "--neighbors", "Cat", "eats", "--top", 1)
    assert done.out == "Cat\tdog\t1.000\neats\tsees\t1.000\n"


def test_neighbours_from_a_gzipped_file(cli, tmp_path):
    (tmp_path / "words.vec.gz").write_bytes(gzip.compress(EXAMPLE.replace("\n", " \r\n").encode()))
    done = cli("lm", "vectors", tmp_path / "words.vec.gz", "--neighbors", "cat")
    assert done.out == "cat\tdog\t0.600\ncat\trun\t-1.000\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (EXAMPLE.replace("cat", "cats"), "Did you mean cats?"),
        (EXAMPLE.replace("4.0", "nan"), "file:3: is not a word and 2 numbers"),
        (EXAMPLE.replace("3 2", "4 2"), "has 3 vectors"),
        ("one cat\n", "has too few words"),
    ],
)
def test_bad_input(cli, tmp_path, content, message):
    (tmp_path / "file").write_text(content)
    done = cli("lm", "vectors", tmp_path / "file", "--neighbors", "cat")
    assert done.status == 2 and message in done.err
