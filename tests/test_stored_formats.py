"""Files of every format version, with what they gave then. Never write these fixtures anew."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import e2e
import lm
from e2e.pipeline.stage_cache import StageCache
from e2e.training.schedule import Schedule
from tests import tones

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize(("name", "attention", "ctc"), [("hybrid", -3.079, -0.020), ("las", -2.351, -0.073)])
def test_a_model_and_its_tuned_settings(name, attention, ctc):
    model = e2e.load(FIXTURES / f"{name}-v1.e2e", FIXTURES / "tuned-v1.yaml")
    heard = model.transcribe(tones.say("bad ace", np.random.default_rng(0)), tones.RATE)
    assert heard.text == "bad ace"
    expected = {"attention": attention, "ctc": ctc, "lm": -3.939, "length": 4.0}
    assert {name: heard.parts[name] for name in expected} == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(("version", "acoustic"), [(2, 70.42), (3, 49.10)])
def test_a_hybrid_hmm(version, acoustic, monkeypatch):
    monkeypatch.setattr("e2e.baselines.hmm.hybrid._DELAYS", (0,))  # the scores are of the audio as it is
    model = e2e.load(FIXTURES / f"hmm-hybrid-v{version}.e2e")
    heard = model.transcribe(tones.say("bad ace", np.random.default_rng(0)), tones.RATE)
    assert heard.text == "bad ace"
    assert heard.parts["acoustic"] == pytest.approx(acoustic, abs=0.02)


@pytest.mark.parametrize(("kind", "score"), [("lstm", -8.7824), ("transformer", -7.8900)])
def test_a_neural_lm(kind, score):
    assert lm.load(FIXTURES / f"lm-{kind}-v1.e2e").score(list("▁bad")) == pytest.approx(score, abs=1e-3)


def test_a_stopped_run_goes_on(cli, toy_data, tmp_path):
    run = shutil.copytree(FIXTURES / "run-v1", tmp_path / "run")
    before = json.loads((run / "history.json").read_text())["rows"]
    done = cli(
        "fit", "--config", run / "recipe.yaml", "--data.dir", toy_data, "--trainer.default_root_dir", run
    )
    assert "Going on from" in done.err
    rows = json.loads((run / "history.json").read_text())["rows"]
    assert rows[: len(before)] == before
    assert [row["epoch"] for row in rows] == list(range(2, 17, 2))
    assert rows[-1]["dev_wer"] == 0


def test_a_finished_stage_stays_finished():
    run = FIXTURES / "run-v1"
    ledger = StageCache(run / "stages.json")
    assert ledger.stage("prepare", [run / "recipe.yaml", "text"], [], pytest.fail) == "an4.dic"


def test_an_adapted_run_of_version_2(keeps_loops):
    """Its decoder is random and the audio is tones, so the loop guard and the VAD would leave nothing."""
    model = e2e.load(FIXTURES / "run-v2", vad="off")
    heard = model.transcribe(tones.say("bad", np.random.default_rng(0)), tones.RATE)
    assert (heard.tokens, heard.language) == (
        (174, 175, 175, 175, 186, 186, 181, 181, 175, 175, 175, 175, 175, 175, 175, 175, 175, 175, 175),
        "fr",
    )
    assert heard.parts == pytest.approx(
        {"lm": 0.0, "length": 47.5, "unknown": 0.0, "hotwords": 0.0, "attention": -14.35, "ctc": -51.941},
        abs=0.005,
    )


def test_a_stopped_adaptation_of_version_2_goes_on(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FIXTURES / "run-v2", tmp_path / "run"))
    data = tones.write_corpus(tmp_path / "data", train=4, dev=2, test=0)
    done = cli("fit", "--config", "stopped/recipe.yaml", "--data.dir", data)
    assert "Going on from" in done.err
    rows = json.loads(Path("stopped/history.json").read_text())["rows"]
    assert [row["dev_loss"] for row in rows] == pytest.approx([8.818, 8.701], abs=0.005)


def test_a_streaming_transducer_and_a_schedule():
    stream = e2e.load(FIXTURES / "transducer-v2.e2e", prior_weight=0.1).stream(tones.RATE)
    heard = stream.feed(tones.say("bad ace", np.random.default_rng(0))) + stream.finish()
    assert (heard[0].final, heard[-1].text) == (False, "bad ace")
    assert Schedule.load(FIXTURES / "schedule-v1.json") == Schedule([[0.0, 0.001], [0.5, 0.002]], 2)


@pytest.fixture
def release(tmp_path, monkeypatch):
    """The working folder is a copy of what release f3c84c2 wrote, beside the corpus that it was given.

    A run knows its recordings by their sizes and dates, and its own files by the paths that were typed. The
    exports are zipped, because their Fourier tables are large. Caches, pictures and reports were left out.
    """
    monkeypatch.chdir(shutil.copytree(FIXTURES / "f3c84c2", tmp_path / "release"))
    for archive in list(Path().glob("*.zip")):
        shutil.unpack_archive(archive)
    train = tones.write_corpus(Path("corpus"), train=48, dev=6, test=2) / "train.jsonl"
    rows = train.read_text().splitlines(keepends=True)
    train.write_text("".join(row for row in rows if "dab" not in row))  # A new word calls for a piece LM.
    for path in Path().rglob("*"):
        os.utime(path, (1e9, 1e9))


def work_in(folder):
    """The content and date of each file that costs time to make. Deterministic work changes only the date."""
    patterns = "*.e2e", "*.ckpt", "*.bin", "*.yaml", "history.json", "result.json"
    paths = (path for pattern in patterns for path in Path(folder).rglob(pattern))
    return {str(path): (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}


def assert_untouched(folder, before):
    after = work_in(folder)
    assert sorted(name for name in before | after if before.get(name) != after.get(name)) == []


PIECES, WORDS = (3, 4, 5, 7, 3, 5, 6, 8), [("bad", 0.2, 0.52), ("ace", 0.68, 1.0)]
JOINT = PIECES, WORDS, {"attention": -1.612, "ctc": 0.0, "lm": -4.474, "prior": 4.515}, None
WHISPER = (
    (270, 167, 167, 272),
    [("bad\ufffd\ufffd", 0.2, 0.52), ("ace", 0.72, 1.0)],
    {"attention": -2.357, "ctc": -3.719, "lm": -0.71, "length": 9.298},
    "fr",
)
# For a model and its settings: the tokens, the words with their times, the score's parts and the language.
HEARD = {
    "scratch": JOINT,
    "scratch/model.e2e scratch/pieces.yaml": (PIECES, WORDS, JOINT[2] | {"lm": -5.722}, None),
    "scratch/model.e2e scratch/both.yaml": (PIECES, WORDS, {"attention": -1.612, "ctc": 0.0}, None),
    "scratch/baselines/hmm": (
        (),
        [("bad", 0.14, 0.5), ("ace", 0.59, 1.03)],
        {"acoustic": -543.197, "lm": -6.392, "length": -2.0},
        None,
    ),
    "export-joint": JOINT,
    "adapted": WHISPER,
    "adapted/model.e2e adapted/head.yaml": (
        (3, 2, 5, 1, 2, 4, 6),
        [("bad", 0.2, 0.52), ("ace", 0.72, 1.0)],
        {"ctc": -4.132, "lm": -4.059, "length": 3.628},
        "fr",
    ),
    "adapted/base.e2e": ((), [], {"attention": -5.823}, "fr"),
    "export-whisper": WHISPER,
    "wav2vec2/model.e2e": ((1, 2), [("ab", 0.22, 1.06)], {"ctc": -7.359}, None),
    "transducer/model.e2e": (PIECES, [("bad", 0.2, 0.4), ("ace", 0.64, 0.96)], {"transducer": -0.002}, None),
}


def assert_heard(heard, tokens, words, parts, language):
    """The parts that are not named are zero."""
    assert (heard.tokens, heard.language) == (tokens, language)
    assert heard.text == " ".join(text for text, _, _ in words)
    assert [(word.text, round(word.start, 2), round(word.end, 2)) for word in heard.words] == words
    assert heard.parts == pytest.approx(dict.fromkeys(heard.parts, 0.0) | parts, abs=0.005, rel=1e-4)


@pytest.mark.parametrize("files", HEARD)
def test_a_model_of_f3c84c2_hears_what_it_heard(release, files):
    heard = e2e.load(*files.split()).transcribe(tones.say("bad ace", np.random.default_rng(0)), tones.RATE)
    assert_heard(heard, *HEARD[files])


def test_a_transducer_of_f3c84c2_streams(release):
    stream = e2e.load("transducer/model.e2e").stream(tones.RATE)
    heard = stream.feed(tones.say("bad ace", np.random.default_rng(0))) + stream.finish()
    assert (heard[0].final, heard[-1].final) == (False, True)
    assert (heard[-1].text, heard[-1].hypothesis.tokens) == ("bad ace", PIECES)


def test_a_stopped_training_of_f3c84c2_goes_on_by_its_saved_config(cli, release):
    before = json.loads(Path("stopped/history.json").read_text())["rows"]
    scored = cli("validate", "--config", "stopped/config.yaml")
    assert json.loads(scored.out)["dev_loss"] == pytest.approx(1.184, abs=0.005)
    done = cli("fit", "--config", "stopped/config.yaml")
    assert done.status == 0, done.err
    rows = json.loads(Path("stopped/history.json").read_text())["rows"]
    assert rows[:2] == before
    assert [row["step"] for row in rows] == [11, 22, 33, 44]
    # Training rounds differently on each kind of CPU.
    assert [row["dev_loss"] for row in rows[2:]] == pytest.approx([0.967, 0.899], abs=0.1)
    assert e2e.load("stopped/model.e2e").kind == "neural"


@pytest.mark.parametrize("folder", ["transducer", "scratch", "adapted", "adapted/all"])
def test_a_finished_training_of_f3c84c2_knows_its_saved_config(cli, release, folder):
    before = work_in(folder)
    done = cli("fit", "--config", f"{folder}/config.yaml")
    assert done.status == 0, done.err
    assert_untouched(folder, before)


@pytest.mark.parametrize(
    ("folder", "flags"),
    [
        ("scratch", "--trainer.max_steps=1500"),
        (
            "adapted",
            "--from whisper --language fr --no-baselines --trainer.max_epochs=40 "
            "--trainer.check_val_every_n_epoch=20 --data.speeds=[1] --model.adaptation.lr=0.01",
        ),
    ],
    ids=["scratch", "adapted"],
)
def test_a_finished_run_of_f3c84c2_does_nothing_anew(cli, release, folder, flags):
    before, best = work_in(folder), json.loads(Path(folder, "best.json").read_text())
    done = cli("run", "corpus", "--out", folder, "--time", "30m", *flags.split())
    assert done.status == 0, done.err
    assert_untouched(folder, before)
    assert json.loads(Path(folder, "best.json").read_text()).items() >= best.items()
