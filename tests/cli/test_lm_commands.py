import json
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

import lm
from e2e.recognizers.base import FORMAT, VERSION
from e2e.text.normalizer import Normalizer
from e2e.text.tokenizer import Tokenizer
from lm.support.container import Container
from tests.plain_ngrams import TRIGRAMS

TEXT = ["the sky is blue", "the sea is green", "a sky"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("text").write_text("\n".join(TEXT).title())
    Path("small.arpa").write_text(TRIGRAMS, encoding="utf-8")
    for kind in ("char", "bpe"):
        arrays = {"tokenizer": np.frombuffer(Tokenizer.train(TEXT, kind, 30).proto, np.uint8)}
        Container(FORMAT, VERSION, {"normalizer": asdict(Normalizer())}, arrays).write(f"{kind}.e2e")


def test_perplexity_of_a_worked_example(cli):
    Path("dev").write_text("The dog!\n")
    result = json.loads(cli("lm", "perplexity", "small.arpa", "dev", "--json").out)
    assert (result["oov"], result["tokens"]) == (1, 3)
    assert result["perplexity"] == pytest.approx(10 ** ((0.4 + 2.4 + 1.0) / 3))
    assert result["perplexity_known"] == pytest.approx(10 ** ((0.4 + 1.0) / 2))


def test_build_convert_and_warn_of_seen_sentences(cli):
    assert "10 1-grams, 12 2-grams" in cli("lm", "ngram", "text", "--order", 3, "--out", "lm.arpa").out
    cli("lm", "convert", "lm.arpa", "--out", "lm.bin")
    Path("dev").write_text("a sky\nthe sky is green\nthe sea is green\n")
    arpa, binary = (cli("lm", "perplexity", name, "dev") for name in ("lm.arpa", "lm.bin"))
    assert (arpa.status, arpa.out) == (0, binary.out)
    assert "2 of the 3 sentences" in binary.err


def test_pruning_several_texts_and_keeping_capitals(cli):
    Path("more").write_text("A Dog\n")
    cli("lm", "ngram", "text", "more", "--order", 2, "--prune", 1, "--no-normalize", "--out", "lm.bin")
    assert set(lm.load("lm.bin").vocabulary) == {"<s>", "</s>", "<unk>", "The", "Sky", "Is", "A"}


def test_a_piece_model_splits_plain_text_and_knows_its_tokenizer(cli):
    cli("lm", "ngram", "text", "--tokenizer", "char.e2e", "--out", "lm.arpa")
    result = json.loads(cli("lm", "perplexity", "lm.arpa", "text", "--json").out)
    assert (result["tokens"], result["oov"]) == (sum(len(line) + 2 for line in TEXT), 0)
    refused = cli("lm", "perplexity", "lm.arpa", "text", "--tokenizer", "bpe.e2e")
    assert (refused.status, "another tokenizer" in refused.err) == (2, True)


def test_convert_records_the_tokenizer_of_another_toolkits_file(cli):
    cli("lm", "ngram", "text", "--tokenizer", "bpe.e2e", "--out", "lm.arpa")
    Path("bare.arpa").write_text("".join(Path("lm.arpa").read_text().partition("\\data\\")[1:]))
    refused = cli("lm", "convert", "bare.arpa", "--tokenizer", "char.e2e", "--out", "lm.bin")
    assert "not pieces of the tokenizer" in refused.err
    cli("lm", "convert", "bare.arpa", "--tokenizer", "bpe.e2e", "--out", "lm.bin")
    assert lm.load("lm.bin").units == lm.load("lm.arpa").units


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("ngarm", "Did you mean ngram?"),
        ("ngram text --oder 3 --out out", "Did you mean --order?"),
        ("ngram text --order 0 --out out", "from 1 to 64"),
        ("ngram gone --out out", "gone: no such file"),
        ("ngram text --out text", "one of the inputs"),
        ("ngram small.arpa --out out", "is a language model already"),
        ("ngram text --out out --tokenizer text", "not a model file"),
        ("perplexity text small.arpa", "text: is not a language model"),
        ("perplexity . text", "is a folder"),
        ("convert gone --out out", "gone: no such file"),
    ],
)
def test_bad_input_gets_a_message_and_leaves_nothing(cli, command, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = cli("lm", *command.split())
    assert (result.status, result.out) == (2, "")
    assert message in result.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_ngram_commands_never_import_torch():
    script = """import sys
from e2e.cli.main import main
for command in ("ngram text --tokenizer char.e2e --out a", "convert a --out b.bin", "perplexity b.bin text"):
    assert main(["lm", *command.split()]) == 0
assert "torch" not in sys.modules"""
    subprocess.run([sys.executable, "-c", script], check=True)
