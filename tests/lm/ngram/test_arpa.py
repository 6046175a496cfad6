import gzip
import os
import random
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lm
from lm.ngram import arpa_reader
from lm.support.errors import InputError
from lm.support.textfile import MAX_LINE, fallback_encoding
from tests import plain_ngrams as plain
from tests.plain_ngrams import LN10, TRIGRAMS


@pytest.fixture
def load(tmp_path):
    def load(content, normalize=None):
        (tmp_path / "lm.arpa").write_bytes(content.encode() if isinstance(content, str) else content)
        return lm.load(tmp_path / "lm.arpa", normalize)

    return load


def log10_scores(model, sentence):
    return pytest.approx(np.array(model.unit_scores(sentence.split())) / LN10, abs=1e-5)


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(TRIGRAMS, id="clean"),
        pytest.param(gzip.compress(TRIGRAMS.encode()), id="gzip"),
        pytest.param(TRIGRAMS.replace("\n", "\r\n"), id="crlf"),
        pytest.param(TRIGRAMS.replace("\n", "\r"), id="cr"),
        pytest.param(TRIGRAMS.replace("\t", " "), id="spaces"),
        pytest.param(TRIGRAMS.replace("\n", " \n\n  ").replace("=", " =  "), id="padded"),
        pytest.param("Made by a toolkit.\nThe \\data\\ mark follows.\n\n" + TRIGRAMS + "Bye", id="preamble"),
        pytest.param(TRIGRAMS.replace("<unk>", "<UNK>"), id="UNK"),
        pytest.param(TRIGRAMS.replace("-0.6", "-6E-1").replace("-0.25", "-2.5e-01"), id="exponents"),
        pytest.param(TRIGRAMS.replace("-99", "-inf"), id="infinity"),
        pytest.param(TRIGRAMS.rstrip(), id="no-last-newline"),
        pytest.param(TRIGRAMS.encode("utf-8-sig"), id="bom"),
        pytest.param(TRIGRAMS.encode("utf-16"), id="utf-16"),
    ],
)
def test_every_spelling_of_a_file_gives_the_worked_scores(load, content):
    model = load(content)
    assert log10_scores(model, "the café") == [-0.4, -0.2, -0.25 - 0.3]
    assert log10_scores(model, "the the dog") == [-0.4, -0.1 - 0.3 - 0.7, -0.3 - 2.0, -1.0]


def test_a_named_code_page_is_used(load):
    with fallback_encoding("cp1252"):
        assert "café" in load(TRIGRAMS.encode("cp1252"))


def test_unigrams_only_and_no_unk(load):
    model = load("\\data\\\nngram 1=3\n\\1-grams:\n-99 <s> 0\n-1.0 </s> -99\n-1.0 a -0.5\n\\end\\\n")
    assert model.unit_scores(["a", "b"]) == pytest.approx([-2.3026, -230.2585, -2.3026], abs=1e-4)


def test_the_an4_model(corpora):
    (path,) = (corpora / "an4" / "etc").glob("*.lm")
    model = lm.load(path, str.lower)
    assert "rubout" in model
    assert np.exp(model.unit_scores(["rubout"])[0]) == pytest.approx(1 / 106, rel=1e-3)


def test_a_missing_context_and_a_missing_suffix(load):
    pruned = TRIGRAMS.replace("2=3", "2=1").replace("-0.4\t<s> the\t-0.1\n-0.6\tthe café\t-0.25\n", "")
    assert log10_scores(load(pruned), "the café") == [-0.5 - 0.7, -0.2, -0.3]


@given(
    st.integers(1, 5), st.integers(2, 30), st.sampled_from(["{}", "{:e}", "{:E}", "{:.25f}"]), st.integers()
)
def test_any_set_of_ngrams_scores_as_the_definition_and_survives_writing(
    tmp_path_factory, order, words, number, seed
):
    chance = random.Random(seed)
    units = ["<s>", "</s>", "<unk>", *(f"é{word}" for word in range(words))]
    listed = [tuple(chance.choices(units, k=chance.randint(1, order))) for _ in range(chance.randint(0, 600))]
    ngrams = {
        ngram: (chance.uniform(-20, -4), chance.choice([0, chance.uniform(-2, 1)]))
        for ngram in listed + [(unit,) for unit in units]
    }
    path = tmp_path_factory.getbasetemp() / "random.arpa"
    path.write_text(plain.format_arpa(ngrams, order, number), encoding="utf-8")
    sentence = [unit for ngram in listed[:60] for unit in ngram if unit not in ("<s>", "</s>")]
    for _ in range(2):
        model = lm.load(path)
        assert model.unit_scores(sentence) == pytest.approx(
            plain.unit_scores(ngrams, order, sentence), abs=1e-4
        )
        model.save(path)


@pytest.mark.parametrize("size", [1, 2, 3, 17])
def test_blocks_and_chunks_may_end_anywhere(load, monkeypatch, size):
    whole = load(TRIGRAMS)
    monkeypatch.setattr(arpa_reader, "_BLOCK_CHARACTERS", size)
    monkeypatch.setattr(arpa_reader, "_CHUNK_NGRAMS", size)
    assert np.array_equal(load(TRIGRAMS).table.rows, whole.table.rows)
    with pytest.raises(InputError, match=r"lm\.arpa:19: "):
        load(TRIGRAMS.replace("-0.2\t<s>", "x\t<s>"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</s>", "end", "has no </s>"),
        ("2=3", "2=4", ":18: the header promises 4 2-grams, not 3"),
        ("1=5", "1=4", ":13: the header promises 4 1-grams, not 5"),
        ("3=1", "3=999999999999999", ":21: the header promises"),
        ("ngram 3=1\n", "", r":17: expected \\end\\, not"),
        ("ngram 1=5\n", "", ":2: expected ngram 1=COUNT"),
        ("\\2-grams:", "\\3-grams:", r":13: expected \\2-grams:"),
        ("-0.6", "-0,6", ":15: expected a log probability, a 2-gram"),
        ("-0.6", "nan", ":15: expected a log probability"),
        ("-0.25", "inf", ":15: expected a log probability"),
        ("-0.25", "-0.25 -1", ":15: expected a log probability"),
        ("-0.6", "0.6", ":15: the log probability 0.6 is above 0"),
        ("café </s>", "café", ":16: expected a log probability"),
        ("café </s>", "cat </s>", ":16: .*'cat' is not"),
        ("café </s>", "the café", "the 2-gram 'the café' is listed twice"),
        ("\tcafé\t", "\tthe\t", ":11: the 1-gram 'the' is listed twice"),
        ("\\data\\", "data", "is not a language model.*e2e lm ngram"),
        ("\\data\\", "# sentencepiece-v1 A\n\\data\\", "tokenizer .* is damaged"),
        ("\\data\\", "# sentencepiece-v1 AAAA\n\\data\\", "tokenizer .* is damaged"),
        ("\\data\\", "# sentencepiece-v2 AAAA\n\\data\\", "Upgrade"),
    ],
)
def test_faults_are_named(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(TRIGRAMS.replace(old, new))


def test_a_file_cut_anywhere_is_refused(load):
    for length in range(len("\\data\\"), len(TRIGRAMS.rstrip())):
        with pytest.raises(InputError, match="cut off"):
            load(TRIGRAMS[:length])
    with pytest.raises(InputError, match="cut off"):
        load(gzip.compress(TRIGRAMS.encode())[:-20])


def test_limits(load):
    with pytest.raises(InputError, match="longer than"):
        load("\\data\\\n" + "x" * 2 * MAX_LINE)
    with pytest.raises(InputError, match=r"highest order .* 64"):
        load("\\data\\\n" + "".join(f"ngram {n}=0\n" for n in range(1, 100)))


def test_a_pipe_is_refused_unread(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="is a pipe"):
        lm.load(tmp_path / "pipe")


def test_a_kenlm_binary_says_what_to_do(load):
    with pytest.raises(InputError, match=r"KenLM binary.*ARPA file"):
        load(b"mmap lm http://kheafield.com/code format version 5\n\0" + bytes(100))


def test_a_mangled_file_is_refused_or_works(load, tmp_path):
    chance = random.Random(0)
    scraps = [*TRIGRAMS.encode().split(), *b"- . e- e+400 1e-400 nan \0 \xff \\".split(), b"9" * 400]
    scraps += [b"", b"\n", b"\t", b"\v", b"\r"]
    loaded = 0
    for _ in range(1000):
        content = bytearray(TRIGRAMS.encode())
        for _ in range(chance.randint(1, 2)):
            at = chance.randrange(len(content))
            content[at : at + chance.choice([0, 1, 4])] = chance.choice(scraps)
        with suppress(InputError):
            assert np.isfinite(load(content).score(["the", "café", "dog"]))
            loaded += 1
    assert 0 < loaded < 500
