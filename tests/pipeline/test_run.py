import json
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import pytest
import soundfile
import yaml

import e2e
import lm
from e2e.data.manifest import Utterance, read_manifest
from e2e.pipeline.profile import CorpusProfile
from e2e.pipeline.sizing import choose_recipe
from e2e.pipeline.systems import SystemId
from e2e.recognizers.runs import note_best
from e2e.training.finetuning import load_for_finetuning
from tests import tiny
from tests.tones import WORDS, write_corpus


def test_one_command_from_a_folder_of_clips_to_a_table(cli, toy_data, tmp_path):
    source, out = tmp_path / "my clips", tmp_path / "run"
    source.mkdir()
    for row in read_manifest(toy_data / "train.jsonl"):
        Path(shutil.copy(row.audio, source)).with_suffix(".txt").write_text(row.text.title() + "!")
    command = ["run", source, "--out", out, "--config", tiny.recipe(tmp_path / "recipe.yaml")]
    first = cli(*command)
    assert first.status == 0, first.err
    assert [line.split("  ")[1] for line in first.out.splitlines()[1:5]] == [
        "greedy",
        "beam",
        "beam, tuned",  # dev has no errors that the LM could mend, so its weight is 0
        "HMM",
    ]
    assert json.loads((out / "results" / "beam-lm" / "result.json").read_text())["wer"] < 0.1
    assert "did best on dev" in first.out and "did best on dev" in (out / "report.html").read_text()
    moved = out.rename(tmp_path / "moved")
    heard = cli("transcribe", moved / "model.e2e", source / "train000.wav", "--config", moved / "tuned.yaml")
    assert heard.out.strip() == read_manifest(toy_data / "train.jsonl")[0].text
    moved.rename(out)

    again = cli(*command)
    assert again.out == first.out
    assert all(line.endswith("already done") for line in again.err.splitlines() if line.startswith("=="))

    (tmp_path / "more.txt").write_text("bad bed\ncab dab ace\n")
    more_text = cli(*command, "--lm-text", tmp_path / "more.txt", "--no-baselines").err
    assert "== Training the network: already done" in more_text
    assert "== Building an n-gram language model (LM)\n" in more_text
    assert "on the dev set: beam search with the language model\n" in more_text

    before = {path: path.read_bytes() for path in (out / "model.e2e", out / "data" / "train.jsonl")}
    assert "changed: trainer.max_epochs" in cli(*command, "--trainer.max_epochs", 1).err
    (source / "train001.txt").write_text("bed bed bed bed")
    refused = cli(*command)
    assert refused.status == 2
    assert "--overwrite" in refused.err
    assert before == {path: path.read_bytes() for path in before}


def test_words_that_only_dev_has_get_an_lm_of_pieces(cli, toy_data, tmp_path):
    source, out = shutil.copytree(toy_data, tmp_path / "corpus"), tmp_path / "run"
    rows = (source / "train.jsonl").read_text().splitlines(keepends=True)
    (source / "train.jsonl").write_text("".join(row for row in rows if "dab" not in row))
    command = ["run", source, "--out", out, "--config", tiny.recipe(tmp_path / "recipe.yaml")]
    done = cli(*command, "--no-baselines")
    assert done.status == 0, done.err
    assert "Tuning “beam + piece LM”" in done.err
    assert lm.load(out / "lm.bin").units.are_words
    assert not lm.load(out / "pieces.bin").units.are_words

    def dev_rate(config):
        result = tmp_path / config.stem
        cli("evaluate", out / "model.e2e", out / "data/dev.jsonl", "--config", config, "--out", result)
        return json.loads((result / "result.json").read_text())["wer"]

    advised = Path(done.out.split("--config ")[-1].splitlines()[0])
    assert dev_rate(advised) == min(dev_rate(out / "tuned.yaml"), dev_rate(out / "pieces.yaml"))

    (tmp_path / "more.txt").write_text("dab bed\n")
    assert "piece LM" not in cli(*command, "--no-baselines", "--lm-text", tmp_path / "more.txt").err


def test_a_streaming_run_within_its_time(cli, toy_data, tmp_path):
    flags = "--streaming", "--time=100s", "--no-baselines", "--data.hmm=null", "--trainer.max_steps=2"
    done = cli("run", toy_data, "--out", tmp_path, *flags)
    assert "  live  " in done.out and "e2e stream" in done.out and " left)" in done.err
    assert e2e.load(tmp_path).streams
    assert (
        "00:00:00:25"
        <= yaml.safe_load((tmp_path / "config.yaml").read_text())["trainer"]["max_time"]
        < "00:00:01:30"
    )


def test_a_run_in_noise_trains_for_longer(cli, toy_data, tmp_path):
    flags = "--no-baselines", "--data.hmm=null", "--trainer.max_steps=1"
    done = cli("run", toy_data, "--out", tmp_path, *flags, "--model.augmentation.rooms", "generated")
    assert done.status == 0, done.err
    quiet = choose_recipe(CorpusProfile(read_manifest(toy_data / "train.jsonl")))["trainer"]["max_epochs"]
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["trainer"]["max_epochs"] == 3 * quiet


def test_another_lexicon_is_another_teacher(cli, toy_data, tmp_path):
    lexicon, recipe = tmp_path / "lexicon.txt", tiny.recipe(tmp_path / "recipe.yaml", epochs=1)
    lexicon.write_text("".join(f"{word} {' '.join(word)}\n" for word in WORDS))
    command = ["run", toy_data, "--out", tmp_path / "run", "--config", recipe, "--data.hmm", "auto"]
    assert cli(*command, "--lexicon", lexicon, "--no-baselines").status == 0
    lexicon.write_text(lexicon.read_text().replace("a c e", "a s e"))
    refused = cli(*command, "--lexicon", lexicon, "--no-baselines")
    assert refused.status == 2
    assert "--overwrite" in refused.err


def test_the_demo_says_when_its_speech_is_synthetic(cli, monkeypatch, tmp_path):
    pytest.importorskip("espeakng_loader")
    from e2e.data import demo

    monkeypatch.setattr(demo, "is_an4", lambda folder: False)
    monkeypatch.setattr(
        demo, "synthesize_corpus", lambda folder, _, make=demo.synthesize_corpus: make(folder, 1)
    )
    done = cli("demo", "--offline", "--out", tmp_path, "--time", "1s", "--no-baselines")
    assert done.status == 0, done.err
    assert "This speech is synthetic" in done.out
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["trainer"]["max_time"] == "00:00:00:01"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--config an4/ctx", "Did you mean an4/ctc?"),
        ("--lm-text missing.txt", "missing.txt: no such file"),
        ("--time soon", "30m"),
        ("--lm-txt a", "Did you mean --lm-text?"),
    ],
)
def test_bad_flags_are_refused_before_anything_is_written(cli, toy_data, tmp_path, arguments, message):
    refused = cli("run", toy_data, "--out", tmp_path / "run", *arguments.split())
    assert refused.status == 2
    assert message in refused.err
    assert not (tmp_path / "run").exists()


def test_the_recipe_follows_the_data(tmp_path):
    def recipe(rate, count, seconds, text):
        soundfile.write(tmp_path / "clip.wav", [0.0] * 100, rate)
        rows = [
            Utterance(str(number), str(tmp_path / "clip.wav"), text(number), seconds)
            for number in range(count)
        ]
        return choose_recipe(CorpusProfile(rows)), CorpusProfile(rows).baselines

    digits, baselines = recipe(8000, 2000, 0.5, lambda number: ("one", "two")[number % 2])
    assert (digits["model"]["frontend"]["sample_rate"], digits["model"]["tokenizer"]["kind"]) == (8000, "bpe")
    assert baselines == [SystemId.HMM, SystemId.DTW]
    gabble, _ = recipe(48000, 300, 1.0, lambda number: f"{pow(7, number + 50, 10**30)} is said fast")
    assert gabble["model"]["frontend"]["sample_rate"] == 16000
    assert gabble["model"]["encoder"]["init_args"]["subsampling"] == 1
    assert gabble["model"]["encoder"]["init_args"]["patch_filters"]
    chinese, baselines = recipe(16000, 20000, 10.0, lambda number: "你好" + chr(0x4E00 + number % 3000))
    assert (chinese["model"]["tokenizer"]["kind"], baselines) == ("char", [])
    assert (
        chinese["model"]["encoder"]["init_args"]["width"] > digits["model"]["encoder"]["init_args"]["width"]
    )
    assert chinese["trainer"]["max_epochs"] < digits["trainer"]["max_epochs"]
    prose, _ = recipe(16000, 3000, 10.0, lambda number: f"these are {number} words")
    assert prose["model"]["decoder"]["class_path"] == "e2e.models.Transducer"
    assert "decoder" not in gabble["model"].keys() | chinese["model"].keys()


def test_a_time_limit_on_a_cpu_gets_a_smaller_network(tmp_path):
    soundfile.write(tmp_path / "clip.wav", [0.0] * 100, 16000)
    clip = str(tmp_path / "clip.wav")
    ten_hours = CorpusProfile([Utterance(str(n), clip, f"these are {n} words", 100.0) for n in range(360)])

    def width(seconds):
        return choose_recipe(ten_hours, cpu_seconds=seconds)["model"]["encoder"]["init_args"]["width"]

    assert [width(seconds) for seconds in (60, 1500, 3600, None)] == [96, 128, 160, 160]


def test_the_wheel_carries_the_recipes_and_the_reports_template(tmp_path):
    wheel = pytest.importorskip("hatchling.builders.wheel").WheelBuilder(str(Path(__file__).parents[2]))
    with zipfile.ZipFile(next(wheel.build(directory=str(tmp_path), versions=["standard"]))) as archive:
        archive.extractall(tmp_path / "site")
    program = "from e2e.recipes import find_recipe; print(find_recipe('an4/hybrid'))"
    found = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path / "site", text=True)
    assert Path(found.strip()).resolve() == (tmp_path / "site/e2e/configs/an4/hybrid.yaml").resolve()
    assert list((tmp_path / "site/e2e/evaluation/report/templates").iterdir())


def test_a_hybrid_hmm_from_the_same_training_is_a_candidate(cli, tmp_path, monkeypatch):
    for module in ("tuning.objective", "report.page"):
        monkeypatch.setattr(f"e2e.evaluation.{module}.tuning_chart", lambda *_: None)
    monkeypatch.setattr(CorpusProfile, "baselines", [])  # so that the GMM, which is as good here, cannot win
    data, out = write_corpus(tmp_path / "data", train=24, dev=3, test=3), tmp_path / "run"
    recipe = tiny.recipe(tmp_path / "recipe.yaml", epochs=6)
    done = cli("run", data, "--out", out, "--config", recipe, "--data.hmm=auto", "--data.hybrid_hmm=true")
    assert done.status == 0, done.err
    assert json.loads((out / "results/hybrid-hmm/result.json").read_text())["wer"] == 0
    assert e2e.load(out / "baselines/hybrid-hmm").model.frame_seconds == pytest.approx(0.04)
    note_best(
        out, "hybrid HMM", out / "baselines/hybrid-hmm/model.e2e", out / "baselines/hybrid-hmm/tuned.yaml"
    )
    assert (e2e.load(out).kind, load_for_finetuning(out).kind) == ("hmm", "neural")


def test_only_an_open_vocabulary_that_need_not_stream_gets_a_hybrid_hmm(toy_data):
    rows = read_manifest(toy_data / "train.jsonl")
    closed = CorpusProfile([replace(row, duration=200) for row in rows])
    open_ = CorpusProfile([replace(row, text=f"{row.text} {row.id}") for row in closed.utterances])
    cases = [(open_, False), (open_, True), (closed, False)]
    assert [choose_recipe(*case)["data"]["hybrid_hmm"] for case in cases] == [True, False, False]
