import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

import e2e
from e2e.keywords import KeywordSearch
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from lm.ngram.model import NgramModel
from tests.tones import RATE, say

FIXTURES = Path(__file__).parents[1] / "fixtures"
SENTENCES = ["bad ace", "cab", "bed dab", "ace bad", "dab bad ace"] * 3


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Its file, and the times at which each sentence starts."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("spot") / "call.wav"
    parts = [np.append(say(text, rng), rng.normal(0, 0.003, RATE)) for text in SENTENCES]
    soundfile.write(path, np.concatenate(parts), RATE)
    return path, np.cumsum([0, *map(len, parts)]) / RATE


def assert_finds(hits, keywords, starts):
    found = [(hit.text, np.searchsorted(starts, (hit.start + hit.end) / 2) - 1) for hit in hits]
    said = [(each, n) for n, text in enumerate(SENTENCES) for each in keywords if each in text]
    assert sorted(found) == sorted(said)
    assert all(0.5 <= hit.confidence <= 1 and 0.1 < hit.end - hit.start < 1.5 for hit in hits)


def without_ctc(model):
    bare = TorchRecognizer(model.network.without("ctc"), model.vocabularies, model.normalizer)
    bare.clip_seconds = model.clip_seconds
    return bare


@pytest.mark.parametrize(
    "kind", ["hmm-v1", "dtw-v2", "joint", "attention", "transducer", "bare transducer", "seconded"]
)
def test_every_kind_of_model_finds_words_and_phrases(request, recording, kind):
    trained = "toy_transducer" if "transducer" in kind else "toy_hybrid"
    model = e2e.load(FIXTURES / f"{kind}.e2e" if "-" in kind else request.getfixturevalue(trained))
    if kind in ("attention", "bare transducer"):
        model = without_ctc(model)
    elif kind == "seconded":
        model = e2e.load(request.getfixturevalue(trained), second=FIXTURES / "hmm-v1.e2e")
    keywords = ["cab"] if kind == "attention" else ["cab", "bad ace"]  # alone, that decoder stops early
    assert_finds(KeywordSearch(model, keywords).find(recording[0]), keywords, recording[1])


def test_an_hmm_finds_a_word_that_no_lm_has():
    model, samples = e2e.load(FIXTURES / "hmm-v1.e2e"), say("bed cad ace", np.random.default_rng(0))
    assert "cad" not in model.transcribe(samples, RATE).text
    (hit,) = KeywordSearch(model, ["Cad!"]).find(samples, RATE)
    assert (hit.text, hit.start, hit.end) == (
        "Cad!",
        pytest.approx(0.67, abs=0.1),
        pytest.approx(1.03, abs=0.1),
    )


@pytest.mark.parametrize("has_ctc", [True, False])
def test_a_network_finds_what_its_lm_keeps_out_of_the_transcript(toy_transducer, tmp_path, has_ctc):
    NgramModel.estimate([["ace", "dab"]], 2).save(tmp_path / "lm.bin")
    model = e2e.load(toy_transducer) if has_ctc else without_ctc(e2e.load(toy_transducer))
    model.settings = model.settings.updated(lm=tmp_path / "lm.bin", closed_vocabulary=True)
    samples = say("ace cab ace", np.random.default_rng(0))
    assert "cab" not in model.transcribe(samples, RATE).text
    (hit,) = KeywordSearch(model, ["cab", "bed"], threshold=0.3).find(samples, RATE)
    assert hit.text == "cab" and 0.6 < (hit.start + hit.end) / 2 < 1.2


@pytest.mark.usefixtures("keeps_loops")
def test_whisper_is_searched_in_its_transcript_and_near_it(random_whisper):
    model = e2e.load(random_whisper, language="en", hotwords=["bad"], hotword_weight=99)
    samples = say("bad", np.random.default_rng(0))
    hits = KeywordSearch(model, ["bad", "bed"], threshold=0).find(samples, RATE)
    best = {hit.text: hit.confidence for hit in sorted(hits, key=lambda hit: hit.confidence)}
    assert best["bad"] >= 0.5 > best["bed"]


def test_a_spoken_example_finds_a_word_without_templates(cli, tmp_path):
    rng = np.random.default_rng(0)
    soundfile.write(tmp_path / "cede.wav", say("cede", rng), RATE)
    soundfile.write(tmp_path / "call.wav", say("bad cede ace", rng), RATE)
    done = cli("spot", FIXTURES / "dtw-v1.e2e", tmp_path / "call.wav", "--example", tmp_path / "cede.wav")
    (hit,) = map(json.loads, done.out.splitlines())
    assert list(hit) == ["id", "keyword", "start", "end", "confidence"]
    assert list(hit.values())[:4] == [
        "call",
        "cede",
        pytest.approx(0.67, abs=0.1),
        pytest.approx(1.15, abs=0.1),
    ]


def test_a_bad_file_does_not_stop_the_others_and_torch_is_not_needed(recording, tmp_path):
    (tmp_path / "bad.wav").write_text("no audio")
    (tmp_path / "list").write_text("\ncab\r\n")
    program = "import sys, e2e.cli.main as m; sys.modules['torch'] = None; sys.exit(m.main())"
    files = FIXTURES / "hmm-v1.e2e", tmp_path / "bad.wav", recording[0], "--keywords", tmp_path / "list"
    done = subprocess.run([sys.executable, "-c", program, "spot", *files], capture_output=True, text=True)
    assert done.returncode == 2 and "bad.wav" in done.stderr
    assert [json.loads(line)["keyword"] for line in done.stdout.splitlines()] == ["cab"] * 3


@pytest.mark.parametrize(
    ("model", "flags", "message"),
    [
        ("hmm", (), "Give a --keyword"),
        ("hmm", ("--keyword", "?"), "has no letters"),
        ("hmm", ("--keyword", "zoo"), "cannot be spelled"),
        ("hmm", ("--keyword", "cab", "--threshold", "50"), "from 0 to 1"),
        ("hmm", ("--example", "a.wav"), "need a DTW model"),
        ("dtw", ("--keyword", "cad"), "Give a spoken --example"),
        ("dtw", ("--example", "cad=missing.wav"), "missing.wav"),
    ],
)
def test_bad_input_is_named(cli, recording, model, flags, message):
    done = cli("spot", FIXTURES / f"{model}-v1.e2e", recording[0], *flags)
    assert (done.status, done.out) == (2, "") and message in done.err
