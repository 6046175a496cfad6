"""Files of every format version, with what they gave then. Never write these fixtures anew."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import e2e
import lm
from e2e.pipeline.ledger import Ledger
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
    ledger = Ledger(run / "stages.json")
    assert ledger.stage("prepare", [run / "recipe.yaml", "text"], [], pytest.fail) == "an4.dic"


def test_an_adapted_run_of_version_2():
    heard = e2e.load(FIXTURES / "run-v2").transcribe(tones.say("bad", np.random.default_rng(0)), tones.RATE)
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
