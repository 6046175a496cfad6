import json
import shutil

import pytest

import e2e
from e2e.data.manifest import read_manifest
from e2e.pipeline.adapting import remark_on_whole_test
from e2e.pipeline.clock import Clock
from e2e.pipeline.context import RunContext
from e2e.pipeline.plan import AdaptationPlan
from e2e.pipeline.request import RunRequest
from e2e.pipeline.systems import System, SystemId
from e2e.text.normalizer import Normalizer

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
    # A random Whisper is far from right. test_decisions.py tests the decision itself.
    monkeypatch.setattr("e2e.pipeline.adapting.should_polish", lambda untouched, profile: True)
    command = ["run", toy_data, "--from", random_whisper, "--language", "en", "--out", tmp_path, *BRIEF]
    done = cli(*command)
    assert done.status == 0, done.err
    assert "== Fine-tuning the decoder on punctuated transcripts" in done.err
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


def test_the_best_system_is_scored_on_the_whole_test_set_if_there_is_time(toy_hybrid, toy_data, tmp_path):
    context = RunContext(RunRequest(source=toy_data, out=tmp_path), Clock(None))
    shutil.copytree(toy_data, context.layout.data)
    clips = len(context.utterances("test"))

    def remark(best, compared=2, clip_seconds=0.01):
        plan = AdaptationPlan(600, {"all": [1.0]}, 8, 8, compared, 60, 1, clip_seconds)
        return remark_on_whole_test(context, plan, best)

    adapted = System(SystemId.ADAPTED, toy_hybrid)
    assert remark(adapted, compared=clips) == ""
    assert "e2e evaluate" in remark(adapted, clip_seconds=60)
    assert "e2e evaluate" in remark(System(SystemId.UNTOUCHED, context.layout.base_model))
    assert not (tmp_path / "results").exists()

    scored = remark(adapted)
    result = json.loads((tmp_path / "results" / "whole-test" / "result.json").read_text())
    assert result["utterances"] == clips
    assert f"2 of the {clips} test utterances. On all, “adapted” has {result['wer']:.2%} WER" in scored
