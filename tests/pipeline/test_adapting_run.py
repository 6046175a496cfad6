import json
import re
import shutil

import numpy as np
import pytest
import soundfile

import e2e
from e2e.data.manifest import read_manifest
from e2e.pipeline.decisions import Choices
from e2e.pipeline.lm_text import LmText
from e2e.search import CtcBeamSearch
from e2e.text.normalizer import Normalizer
from tests import tones

BRIEF = ["--no-baselines", "--time", "5m", "--trainer.max_epochs", 1, "--data.speeds", "[1]"]


@pytest.fixture(scope="module")
def few(tmp_path_factory):
    return tones.write_corpus(tmp_path_factory.mktemp("few"), train=12, dev=3, test=3)


@pytest.fixture(autouse=True)
def skip_drawing(monkeypatch):
    """The charts take longer than the training. test_run.py draws them."""
    for module in ("tuning.objective", "report.page"):
        monkeypatch.setattr(f"e2e.evaluation.{module}.tuning_chart", lambda *_: None)


def rewritten(data, folder, rewrite):
    shutil.copytree(data, folder)
    for path in folder.glob("*.jsonl"):
        rows = map(json.loads, path.read_text().splitlines())
        path.write_text("".join(json.dumps(row | {"text": rewrite(row["text"])}) + "\n" for row in rows))
    return folder


def test_one_command_adapts_compares_and_stands_for_the_winner(cli, random_whisper, toy_data, tmp_path):
    start, out = shutil.copytree(random_whisper, tmp_path / "start"), tmp_path / "run"
    command = ["run", toy_data, "--from", start, "--language", "fr", "--out", out, *BRIEF]
    command += ["--trainer.max_epochs", 5]
    first = cli(*command)
    assert first.status == 0, first.err
    assert first.err.startswith("The run will train on the CPU in ")
    assert first.err.index("The run will take about") < first.err.index("== Fine-tuning")
    again = cli(*command)
    assert again.out == first.out
    assert all(line.endswith("already done") for line in again.err.splitlines() if line.startswith("=="))
    assert "--overwrite" in cli(*command, "--language", "en").err
    assert "--overwrite" in cli(*command, "--time", "6m").err

    # A random Whisper gets most words wrong, so characters count.
    verdict = json.loads((out / "verdict.json").read_text())
    assert (verdict["metric"], verdict["utterances"], verdict["is_significant"]) == ("cer", 8, True)
    for shown in (first.out, (out / "report.html").read_text()):
        assert verdict["text"] in " ".join(shown.split())
    stage_seconds = [
        json.loads((out / name / "history.json").read_text())["seconds"] for name in ("joint", "head")
    ]
    assert verdict["training_seconds"] >= sum(stage_seconds)

    shutil.rmtree(start)
    moved = out.rename(tmp_path / "moved")
    test = toy_data / "test.jsonl"
    assert e2e.evaluate(moved, test).cer == verdict["adapted"] < verdict["untouched"]
    assert e2e.evaluate(moved / "base.e2e", test).cer == verdict["untouched"]
    assert e2e.load(moved).calibration and not e2e.load(moved / "base.e2e").calibration


def test_a_stopped_run_goes_on_with_its_plan(cli, random_whisper, few, tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    command = ["run", few, "--from", random_whisper, "--language", "French", "--out", tmp_path, *BRIEF]
    with monkeypatch.context() as patch:
        patch.setattr("e2e.pipeline.finetuning._cache_encoder_output", stop)
        assert cli(*command).status == 130
    trained = (tmp_path / "joint" / "model.e2e").stat().st_mtime_ns
    done = cli(*command, "--metric", "wer")
    assert done.status == 0, done.err
    assert (tmp_path / "joint" / "model.e2e").stat().st_mtime_ns == trained
    assert "of the words wrong" in " ".join(done.out.split())
    assert e2e.load(tmp_path).language == "fr"


@pytest.mark.parametrize("has_time", [True, False])
def test_a_new_language_gets_a_character_lm_and_the_slow_search_only_if_there_is_time(
    cli, random_whisper, few, tmp_path, monkeypatch, has_time
):
    data = shutil.copytree(few, tmp_path / "data")
    (data / "dev.jsonl").write_text(re.sub(r"\b(bad|cab|ace)\b", r"\1e", (few / "dev.jsonl").read_text()))
    if not has_time:
        monkeypatch.setattr("e2e.pipeline.lm_tuning._JOINT_DEV_PASSES", 10**9)
    out = tmp_path / "run"
    done = cli("run", data, "--from", random_whisper, "--language", "fr", "--out", out, *BRIEF)
    assert done.status == 0, done.err
    assert e2e.load(out / "model.e2e", config=out / "characters.yaml").settings.search == "ctc"
    assert (out / "tuned.yaml").exists() == has_time
    assert ("There is no time to try the decoder" in done.err) != has_time


def test_a_character_lm_mends_the_spelling_of_a_word_that_its_text_lacks(tmp_path):
    (tmp_path / "text.txt").write_text("a cab\nbe bad\nabed\ndabbed\nbed dad\n")
    text = LmText([tmp_path / "text.txt"], tmp_path / "no model", Normalizer())
    labels = ["", " ", *"abcde"]
    probs = np.full((7, len(labels)), 0.001)
    probs[np.arange(7), [labels.index(each) for each in ("c", "a", "b", "", "b", "e", "d")]] = 1
    probs[5, labels.index("c")] = 2  # it sounds more like "cabbcd" than "cabbed"
    log_probs = np.log(probs / probs.sum(1, keepdims=True))
    assert CtcBeamSearch(labels, 0).decode(log_probs).text == "cabbcd"
    assert CtcBeamSearch(labels, 0, lm=text.character_ngram_with_spaces()).decode(log_probs).text == "cabbed"


def test_a_model_too_large_for_the_memory_learns_by_lora(cli, random_whisper, few, tmp_path, monkeypatch):
    low_memory = Choices(methods=["all"], saves_memory=True)
    monkeypatch.setattr("e2e.pipeline.planning.choose", lambda *_, **__: low_memory)
    done = cli("run", few, "--from", random_whisper, "--language", "en", "--out", tmp_path, *BRIEF)
    assert done.status == 0, done.err
    assert "way: lora" in (tmp_path / "all" / "config.yaml").read_text()
    assert "of the pretrained weights, which suits dev best" in done.err
    base, adapted = (e2e.load(tmp_path / name).network.encoder for name in ("base.e2e", "model.e2e"))
    assert not base.layers[0].fc1.weight.equal(adapted.layers[0].fc1.weight)


def test_a_costly_script_gets_a_ctc_head_in_place_of_the_decoder(cli, random_whisper, few, tmp_path):
    data = rewritten(few, tmp_path / "data", lambda text: text.translate(str.maketrans("abcde", "აბცდე")))
    done = cli("run", data, "--from", random_whisper, "--out", tmp_path / "run", *BRIEF)
    assert done.status == 0, done.err
    assert "The decoder writes at most 28 tokens" in done.err
    adapted = e2e.load(tmp_path / "run" / "model.e2e")
    assert list(adapted.heads) == ["ctc"] and adapted.tokenizer.alphabet >= set("აბცდე")


@pytest.mark.parametrize(
    ("rewrite", "more"),
    [
        (lambda text: text.translate(str.maketrans("abcde", "你好世界人", " ")), []),
        (lambda text: text.capitalize() + ".", ["--keep-punctuation"]),
    ],
)
def test_another_script_and_punctuation_are_learnt(cli, random_wav2vec2, few, tmp_path, rewrite, more):
    data = rewritten(few, tmp_path / "data", rewrite)
    done = cli("run", data, "--from", random_wav2vec2, "--out", tmp_path / "run", *BRIEF, *more)
    assert done.status == 0, done.err
    assert e2e.load(tmp_path / "run").tokenizer.alphabet >= set(rewrite("bad ace")) - {" "}


def test_a_whisper_that_is_nearly_right_learns_the_same_words_in_its_own_style(
    cli, random_whisper, few, tmp_path, monkeypatch
):
    # A random Whisper is far from right. test_decisions.py tests the decision itself.
    polishing = Choices(methods=["polish"], is_nearly_right=True)
    monkeypatch.setattr("e2e.pipeline.planning.choose", lambda *_, **__: polishing)
    done = cli("run", few, "--from", random_whisper, "--language", "en", "--out", tmp_path, *BRIEF)
    assert done.status == 0, done.err
    assert "== Fine-tuning the decoder on punctuated transcripts" in done.err
    plain, written = (
        {each.id: each.text for each in read_manifest(tmp_path / "data" / folder / "train.jsonl")}
        for folder in (".", "polish")
    )
    assert plain == {name: Normalizer()(text) for name, text in written.items()} != written
    assert e2e.load(tmp_path / "model.e2e").normalizer == Normalizer()
    assert not (tmp_path / "lm.bin").exists()
    # Three dev clips can prove no gain.
    assert json.loads((tmp_path / "best.json").read_text())["model"] == "base.e2e"


def test_a_model_of_our_own_is_not_made_worse(cli, toy_hybrid, toy_data, tmp_path):
    ruinous = ["--model.optimization.lr", 3, "--model.optimization.weight_decay", 0.3]
    done = cli("run", toy_data, "--from", toy_hybrid, "--out", tmp_path, *BRIEF, *ruinous)
    assert done.status == 0, done.err
    assert json.loads((tmp_path / "best.json").read_text())["model"] == "base.e2e"
    assert "The run keeps “untouched”" in " ".join(done.out.split())


def test_a_long_recording_is_cut_and_a_later_run_never_tests_on_trained_clips(cli, toy_hybrid, few, tmp_path):
    random = np.random.default_rng(0)
    sentences = [" ".join(random.choice(tones.WORDS, 3)) for _ in range(20)]
    pause = random.normal(0, 0.003, tones.RATE)
    talk = tmp_path / "talk"
    talk.mkdir()
    samples = np.concatenate([part for each in sentences for part in (tones.say(each, random), pause)])
    soundfile.write(talk / "talk.wav", samples, tones.RATE)
    (talk / "talk.txt").write_text(". ".join(sentences))

    def run(out, start, *sources):
        done = cli("run", *sources, "--from", start, "--out", tmp_path / out, *BRIEF)
        assert done.status == 0, done.err
        return {
            name: read_manifest(tmp_path / out / "data" / f"{name}.jsonl")
            for name in ("train", "dev", "test")
        }

    first = run("first", toy_hybrid, talk)
    clips = sorted((clip for split in first.values() for clip in split), key=lambda clip: clip.offset)
    assert " ".join(clip.text for clip in clips) == " ".join(sentences)
    assert all(first.values()) and max(clip.duration for clip in clips) < 30
    heard = e2e.evaluate(toy_hybrid, tmp_path / "first" / "data" / "train.jsonl")
    assert heard.wer < 0.1

    second = run("second", tmp_path / "first", talk, few)
    assert len(second["train"]) > len(first["train"])
    for tested in second["dev"] + second["test"]:
        middle = tested.offset + tested.duration / 2
        assert not any(
            old.audio == tested.audio and old.offset < middle < old.offset + old.duration
            for old in first["train"]
        )
