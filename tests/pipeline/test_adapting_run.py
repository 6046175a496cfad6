import json
import shutil

import numpy as np
import pytest

import e2e
from e2e.data.manifest import Utterance, read_manifest
from e2e.evaluation.tuning.trials import Record, Trial, trials_path
from e2e.pipeline.budget import Budget, Pace
from e2e.pipeline.sizing import Profile
from e2e.pipeline.stages import System, best_on_dev
from e2e.text.normalizer import Normalizer
from lm.support.errors import InputError

BRIEF = ["--no-baselines", "--time", "5m", "--trainer.max_epochs", 2, "--data.speeds", "[1]"]


def rewritten(data, folder, rewrite):
    shutil.copytree(data, folder)
    for path in folder.glob("*.jsonl"):
        rows = map(json.loads, path.read_text().splitlines())
        path.write_text("".join(json.dumps(row | {"text": rewrite(row["text"])}) + "\n" for row in rows))
    return folder


def test_one_command_adapts_compares_and_stands_for_the_winner(cli, random_whisper, toy_data, tmp_path):
    start, out = shutil.copytree(random_whisper, tmp_path / "start"), tmp_path / "run"
    command = [
        "run",
        toy_data,
        "--from",
        start,
        "--language",
        "fr",
        "--out",
        out,
        *BRIEF,
        "--trainer.max_epochs",
        10,
    ]
    first = cli(*command)
    assert first.status == 0, first.err
    rows = [line.split("  ")[1] for line in first.out.splitlines()[1:6]]
    assert rows == ["untouched", "untouched + LM", "adapted", "CTC head + LM", "adapted + LM"]
    again = cli(*command)
    assert again.out == first.out
    assert all(line.endswith("already done") for line in again.err.splitlines() if line.startswith("=="))
    assert "--overwrite" in cli(*command, "--language", "en").err

    shutil.rmtree(start)
    moved = out.rename(tmp_path / "moved")
    assert cli("evaluate", moved, toy_data / "test.jsonl", "--out", tmp_path / "again").status == 0
    results = (json.loads(path.read_text()) for path in tmp_path.rglob("result.json"))
    rates = {result["name"]: result["wer"] for result in results}
    assert rates["again"] == rates[json.loads((moved / "best.json").read_text())["name"]] < rates["untouched"]


@pytest.mark.parametrize(
    ("rewrite", "more"),
    [
        (lambda text: text.translate(str.maketrans("abcde", "你好世界人", " ")), []),
        (lambda text: text.capitalize() + ".", ["--keep-punctuation"]),
    ],
)
def test_another_script_and_punctuation_are_learnt(cli, random_wav2vec2, toy_data, tmp_path, rewrite, more):
    data = rewritten(toy_data, tmp_path / "data", rewrite)
    done = cli("run", data, "--from", random_wav2vec2, "--out", tmp_path / "run", *BRIEF, *more)
    assert done.status == 0, done.err
    assert e2e.load(tmp_path / "run").tokenizer.alphabet >= set(rewrite("bad ace")) - {" "}


def test_a_whisper_that_is_nearly_right_learns_the_same_words_in_its_own_style(
    cli, random_whisper, toy_data, tmp_path, monkeypatch
):
    monkeypatch.setattr("e2e.pipeline.adapting._NEARLY_RIGHT", 1e3)
    monkeypatch.setattr(Profile, "closed_vocabulary", False)
    command = ["run", toy_data, "--from", random_whisper, "--language", "en", "--out", tmp_path, *BRIEF]
    done = cli(*command)
    assert done.status == 0, done.err
    assert "== train polish" in done.err
    plain, written = (
        [each.text for each in read_manifest(tmp_path / "data" / folder / "train.jsonl")]
        for folder in (".", "punctuated")
    )
    assert plain == list(map(Normalizer(), written)) != written
    assert e2e.load(tmp_path / "model.e2e").normalizer == Normalizer()
    assert cli(*command).out == done.out


def test_a_model_of_our_own_is_not_made_worse(cli, toy_hybrid, toy_data, tmp_path):
    ruinous = ["--model.optimization.lr", 3, "--model.optimization.weight_decay", 0.3]
    done = cli("run", toy_data, "--from", toy_hybrid, "--out", tmp_path, *BRIEF, *ruinous)
    assert done.status == 0, done.err
    assert json.loads((tmp_path / "best.json").read_text())["model"] == "base.e2e"


def test_the_budget_follows_the_machine_and_the_corpus():
    def share_out(minutes, hours, ways=("all", "decoder", "head")):
        corpus = Profile([Utterance("a", "a.wav", "a", 10.0)] * round(360 * hours))
        return Budget.share_out(60 * minutes, 10, ways, Pace(0.6, 0.4, 0.25), corpus)

    assert share_out(60, 10).speeds == {"decoder": [1.0], "head": [1.0]}
    assert list(share_out(20, 10).speeds) == ["head"]
    assert list(share_out(10, 0.2).speeds) == ["all", "head"]
    assert len(share_out(60, 1, ["head"]).speeds["head"]) > 1
    assert share_out(60, 1).test > share_out(10, 1).test
    with pytest.raises(InputError, match=r"too short.*--time \d+m or more"):
        share_out(10, 10)


def test_systems_are_compared_on_the_utterances_that_both_were_tuned_on(tmp_path):
    def system(name, errors):
        Record("", "wer", 9, [Trial({}, False, np.array(errors))], 0).save(trials_path(tmp_path / name))
        return System(name, tmp_path, tmp_path / name)

    adapted = system("adapted", [1, 0, 4, 4])
    assert best_on_dev([adapted, system("worse", [1, 1])]) == adapted
    assert best_on_dev([adapted, system("equal", [0, 1])]) == adapted
    assert best_on_dev([adapted, system("better", [0, 0])]).name == "better"
