from dataclasses import replace
from unittest.mock import Mock

import pytest
import soundfile

import e2e
from e2e.data.manifest import read_manifest, write_manifest
from e2e.pipeline import distillation, pseudo_labels
from lm.support.errors import InputError
from tests import tones
from tests.transcription.fakes import joined


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    """A few transcribed clips, a folder with a recording that has no transcript, and what is said in it."""
    folder = tmp_path_factory.mktemp("distillation")
    samples, said = joined(10, gap=1.6)
    (folder / "more").mkdir()
    soundfile.write(folder / "more" / "talk.wav", samples, tones.RATE)
    return tones.write_corpus(folder / "data", train=12, dev=3, test=2), folder / "more", said


def test_a_student_trains_on_the_teachers_transcripts_which_are_made_once(
    cli, toy_hybrid, corpus, tmp_path, monkeypatch
):
    for module in ("tuning.objective", "report.page"):
        monkeypatch.setattr(f"e2e.evaluation.{module}.tuning_chart", lambda *_: None)
    data, unlabeled, said = corpus
    run = tmp_path / "run"
    command = ["run", data, "--teacher", toy_hybrid, "--unlabeled", unlabeled, "--out", run]
    command += ["--streaming", "--no-baselines", "--data.hmm=null", "--trainer.max_steps=1"]
    append, stored = pseudo_labels.append_to_journal, []

    def crash_at_the_fourth_segment(path, row):
        stored.append(row["start"])
        if len(stored) == 4:
            raise RuntimeError("as planned")
        append(path, row)

    monkeypatch.setattr(pseudo_labels, "append_to_journal", crash_at_the_fourth_segment)
    assert "as planned" in cli(*command).err
    done = cli(*command)
    assert done.status == 0, done.err
    assert min(stored[4:]) > stored[2]
    assert f"the transcripts of the teacher {toy_hybrid}" in done.out
    assert e2e.load(run).streams

    assert str(run / "data/distilled") in (run / "config.yaml").read_text()
    train = read_manifest(run / "data/distilled/train.jsonl")
    assert len(train) >= 12 + 8
    for label in train[12:]:
        assert any(text == label.text and abs(start - label.offset) < 0.4 for text, start, _ in said)
    again = cli(*command)
    assert all(line.endswith("already done") for line in again.err.splitlines() if line.startswith("=="))


@pytest.mark.parametrize(
    ("letters", "cause"),
    [("абсде", "writes another alphabet"), ("edbac", "seems to be for another language")],
)
def test_a_teacher_that_does_not_fit_is_refused_before_training(
    cli, toy_hybrid, corpus, tmp_path, letters, cause
):
    for split in ("train", "dev", "test"):
        rows = read_manifest(corpus[0] / f"{split}.jsonl")
        respelled = [replace(row, text=row.text.translate(str.maketrans("abcde", letters))) for row in rows]
        write_manifest(tmp_path / "data" / f"{split}.jsonl", respelled)
    refused = cli("run", tmp_path / "data", "--teacher", toy_hybrid, "--out", tmp_path / "run")
    assert refused.status == 2 and cause in refused.err
    assert not (tmp_path / "run" / "fit.json").exists()


def test_the_teacher_is_tried_only_on_dev_clips_that_it_can_take(
    cli, toy_hybrid, corpus, tmp_path, monkeypatch
):
    shortest = min(row.duration for row in read_manifest(corpus[0] / "dev.jsonl"))
    tried = []

    def record_trial(teacher, manifest, seconds):
        tried.extend(read_manifest(manifest))
        raise InputError("as planned")

    monkeypatch.setattr(distillation, "recognize_in_order", record_trial)
    for limit, message in ((shortest + 0.005, "as planned"), (shortest / 2, "there are none")):
        monkeypatch.setattr(distillation, "_open_teacher", Mock(return_value=Mock(longest_seconds=limit)))
        assert message in cli("run", corpus[0], "--teacher", toy_hybrid, "--out", tmp_path / "run").err
    assert [row.duration for row in tried] == [pytest.approx(shortest, abs=0.005)]


def test_too_little_time_for_the_teacher_is_refused_before_training(
    cli, toy_hybrid, corpus, tmp_path, monkeypatch
):
    data, unlabeled, _ = corpus
    monkeypatch.setattr(distillation, "_checked_rtf", lambda *_: 100.0)
    refused = cli(
        "run", data, "--teacher", toy_hybrid, "--unlabeled", unlabeled, "--out", tmp_path, "--time=1m"
    )
    assert refused.status == 2 and "--time is too short: the teacher can transcribe about" in refused.err
    assert not (tmp_path / "fit.json").exists()
    assert "does not go with --from" in cli("run", data, "--teacher=a", "--from=b", "--out", tmp_path).err
