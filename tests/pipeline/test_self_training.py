import json
import shutil

import numpy as np
import pytest
import soundfile

from e2e.data.manifest import read_manifest
from e2e.pipeline import self_training
from tests import tones
from tests.review.projects import check, drafted_project
from tests.transcription.fakes import joined

BRIEF = ["--no-baselines", "--time", "5m", "--trainer.max_steps", 1, "--data.speeds", "[1]"]


@pytest.fixture(autouse=True)
def skip_drawing(monkeypatch):
    for module in ("tuning.objective", "report.page"):
        monkeypatch.setattr(f"e2e.evaluation.{module}.tuning_chart", lambda *_: None)


def pseudo_labels(run):
    return [each for each in read_manifest(run / "data/self-training/train.jsonl") if "pseudo" in each.id]


@pytest.mark.parametrize("adapts", [True, False])
def test_unlabelled_audio_is_labelled_and_kept_only_if_dev_gains(
    cli, toy_hybrid, tmp_path, adapts, monkeypatch
):
    data = tones.write_corpus(tmp_path / "data", train=12, dev=3, test=3)
    (folder := tmp_path / "more").mkdir()
    samples, clips = joined(10, gap=1.6)
    soundfile.write(folder / "talk.wav", samples, tones.RATE)
    (folder / "broken.wav").write_text("no audio")
    shutil.copy(read_manifest(data / "test.jsonl")[0].audio, folder / "copy-of-a-test-clip.wav")
    # The toy model makes no errors on dev, so the student is given one more or fewer than its teacher.
    monkeypatch.setattr(self_training, "dev_errors", lambda *_: np.array([9 if adapts else -1, 0, 0]))
    start = ["--from", toy_hybrid]
    if not adapts:
        start = ["--config", toy_hybrid.with_name("recipe.yaml"), f"--model.init_from={toy_hybrid}"]
    command = ["run", data, *start, "--unlabeled", folder, "--out", tmp_path / "run", *BRIEF]
    done = cli(*command)
    assert done.status == 0, done.err
    assert "broken.wav: is not audio" in done.err
    labels = pseudo_labels(tmp_path / "run")
    assert 4 <= len(labels) <= 8 and {each.audio for each in labels} == {str(folder / "talk.wav")}
    for label in labels:
        assert any(text == label.text and abs(start - label.offset) < 0.4 for text, start, _ in clips)
    assert ("did not help" if adapts else "pseudo-labels helped") in done.err
    assert ("self-training" in json.loads((tmp_path / "run/best.json").read_text())["model"]) != adapts
    again = cli(*command)
    assert all(line.endswith("already done") for line in again.err.splitlines() if line.startswith("=="))


def test_a_project_trains_on_its_checked_and_unchecked_segments_but_never_on_its_random_share(
    cli, toy_hybrid, tmp_path
):
    project, _ = drafted_project(tmp_path, counts=(60,))
    segments = project.segments_of(project.recordings()[0])
    for segment in segments[:36]:
        check(project, segment)
    done = cli("run", project.folder, "--from", toy_hybrid, "--out", tmp_path / "run", *BRIEF)
    assert done.status == 0, done.err
    unchecked = {segment.start for segment in segments[36:] if segment.split == "train"}
    assert len(unchecked) < 24
    assert set() < {each.offset for each in pseudo_labels(tmp_path / "run")} <= unchecked


def test_a_folder_without_audio_is_refused_before_any_work(cli, toy_data, tmp_path):
    for folder, cause in (
        (tmp_path, "holds no audio files"),
        (tmp_path / "absent", "no such file or folder"),
    ):
        done = cli("run", toy_data, "--unlabeled", folder, "--out", tmp_path / "run")
        assert done.status == 2 and cause in done.err
    assert not (tmp_path / "run").exists()
