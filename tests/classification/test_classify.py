"""e2e classify: reading labels, holding out speakers, calibration, and the stored classifier."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from scipy.special import softmax
from sklearn.metrics import balanced_accuracy_score

from e2e.classification.corpus import LabelledClip, read_labelled_clips
from e2e.classification.fitting import _folds, fit_temperature, holdout_groups
from e2e.classification.model import Classifier, pooled_statistics
from e2e.classification.report import ClassificationReport
from e2e.data.manifest import Utterance
from e2e.frontend.padding import pad
from e2e.runtime import Runtime
from tests.tones import RATE, say

FIXTURE = Path(__file__).parents[1] / "fixtures" / "classifier-v1.e2e"
PATTERN = "(?P<speaker>[a-z]+)_"


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    """A folder for each of two words, with three takes by each of four speakers."""
    folder = tmp_path_factory.mktemp("clips")
    random = np.random.default_rng(0)
    for word in ("bad", "ace"):
        (folder / word).mkdir()
        for number, speaker in enumerate(("ann", "bob", "cy", "di")):
            for take in range(3):
                samples = say(word, random, pitch=0.98 + 0.01 * number)
                soundfile.write(folder / word / f"{speaker}_{take}.wav", samples, RATE)
    return folder


def labelled(label, speaker=None, audio="a.wav"):
    return LabelledClip(Utterance("id", audio, "", speaker=speaker), label)


@pytest.mark.parametrize("start", ["scratch", "whisper"])
def test_it_learns_and_labels_new_clips(cli, clips, tmp_path, start, random_whisper):
    flags = ["--epochs", 25] if start == "scratch" else ["--from", random_whisper]
    done = cli("classify", "fit", clips, "--pattern", PATTERN, "--out", tmp_path / "run", *flags)
    assert done.status == 0, done.err
    assert "speakers" in done.out and "mean recall" in done.out
    report = json.loads((tmp_path / "run" / "classification.json").read_text())
    assert report["labels"] == ["ace", "bad"] and np.sum(report["confusion"]) == report["clips"]
    for word in report["labels"]:
        soundfile.write(tmp_path / f"{word}.wav", say(word, np.random.default_rng(1)), RATE)
    done = cli("classify", tmp_path / "run", tmp_path / "ace.wav", tmp_path / "bad.wav")
    rows = list(map(json.loads, done.out.splitlines()))
    assert [(row["id"], row["label"]) for row in rows] == [("ace", "ace"), ("bad", "bad")]
    assert all(0.5 < row["confidence"] < 1 for row in rows)


def test_an_encoder_that_only_memorises_gives_no_confidence(cli, clips, tmp_path, random_wav2vec2):
    """With random weights, its statistics do not tell the words apart."""
    cli("classify", "fit", clips, "--from", random_wav2vec2, "--out", tmp_path)
    rows = list(map(json.loads, cli("classify", tmp_path, clips).out.splitlines()))
    assert [row["label"] for row in rows] == ["ace"] * 12 + ["bad"] * 12
    assert np.mean([row["confidence"] for row in rows]) < 0.75


def test_the_test_set_is_reported_and_not_trained_on(cli, clips, tmp_path, random_whisper):
    """Its labels are the wrong way round, so a classifier that had seen them would get some right."""
    rows = [f"{path},{path.parent.name},train" for path in clips.glob("*/[abc]*")]
    rows += [f"{path},{'ace' if 'bad' in path.parts else 'bad'},test" for path in clips.glob("*/di*")]
    (tmp_path / "clips.csv").write_text("\n".join(["file,word,split", *rows]))
    done = cli(
        "classify",
        "fit",
        tmp_path / "clips.csv",
        "--label=word",
        "--from",
        random_whisper,
        "--out",
        tmp_path / "run",
    )
    report = json.loads((tmp_path / "run" / "classification.json").read_text())
    assert (report["clips"], report["accuracy"]) == (6, 0)
    assert "The speakers are not known" in done.err


def test_a_table_a_manifest_and_names_give_the_same_clips(clips, tmp_path):
    paths = sorted(clips.glob("*/*"))
    expected = [(str(path), path.parent.name, path.stem[:-2]) for path in paths]
    lines = ["My clips;;", "File name;Word;Speaker", *(";".join(row) for row in expected), ";;"]
    (tmp_path / "table.csv").write_text("\r\n".join(lines), "utf-16")
    rows = (dict(zip(("audio_filepath", "word", "speaker"), row, strict=True)) for row in expected)
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    for found in (
        read_labelled_clips(tmp_path / "table.csv", "word"),
        read_labelled_clips(tmp_path / "rows.jsonl", "word"),
        read_labelled_clips(clips, pattern="(?P<label>.*)/" + PATTERN),
        read_labelled_clips(clips, pattern=PATTERN),
    ):
        assert [(clip.utterance.audio, clip.label, clip.utterance.speaker) for clip in found] == expected


def test_the_actors_of_emodb_are_known(corpora):
    found = read_labelled_clips(corpora / "emodb")
    assert (len(found), len({clip.utterance.speaker for clip in found})) == (339, 10)


def test_whole_speakers_are_held_out_unless_they_are_the_label():
    by_emotion = [labelled("ab"[n % 2], f"s{n % 7}", f"{n}.wav") for n in range(70)]
    unit, groups = holdout_groups(by_emotion)
    folds = _folds(np.arange(70) % 2, groups, seed=0)
    speakers = [{by_emotion[position].utterance.speaker for position in fold} for fold in folds]
    assert unit == "speakers" and sum(map(len, speakers)) == 7
    assert sorted(np.concatenate(folds)) == list(range(70))
    assert (
        holdout_groups([labelled(f"s{n % 2}", f"s{n % 2}", f"{n % 4}.wav") for n in range(8)])[0]
        == "recordings"
    )
    assert (
        holdout_groups([labelled(f"s{n % 2}", f"s{n % 2}", f"{n % 2}.wav") for n in range(8)])[0] == "clips"
    )


def test_calibration_finds_the_true_temperature_and_is_never_certain():
    random = np.random.default_rng(0)
    logits = random.normal(0, 6, (5000, 4))
    targets = random.multinomial(1, softmax(logits / 3, axis=1)).argmax(axis=1)
    assert fit_temperature(logits, targets) == pytest.approx(3, rel=0.05)
    faultless = np.eye(2)[[0, 1] * 4]
    assert softmax(faultless[0] / fit_temperature(faultless, faultless.argmax(1)))[0] == pytest.approx(0.9)


def test_the_report_on_a_worked_example():
    truth = ["a"] * 8 + ["b"] * 2
    probabilities = np.array([[0.9, 0.1]] * 9 + [[0.4, 0.6]])
    report = ClassificationReport(["a", "b"], list(map(labelled, truth)), probabilities, np.zeros(10), "")
    assert report.confusion.tolist() == [[8, 0], [1, 1]]
    assert report.accuracy == 0.9
    assert report.mean_recall == pytest.approx(balanced_accuracy_score(truth, ["a"] * 9 + ["b"]))
    assert report.accuracy_interval == pytest.approx((0.596, 0.982), abs=1e-3)  # Wilson's, for 9 of 10
    assert report.calibration_error == pytest.approx((9 * (0.9 - 8 / 9) + (1 - 0.6)) / 10)


def test_pooling_depends_neither_on_the_batch_nor_on_the_blocks():
    network = Classifier.load(FIXTURE).network
    random = np.random.default_rng(0)
    short, long = say("bad", random), say("ace bed dab", random)
    together = pooled_statistics(network, [[short], np.array_split(long, 5)], Runtime("cpu"))
    for samples, statistics in zip((short, long), together, strict=True):
        with torch.no_grad():
            memory = network(*pad([samples]))[0][0].numpy()
        assert statistics == pytest.approx(np.r_[memory.mean(0), memory.std(0)], abs=4e-3)


def test_a_classifier_of_version_1_labels_what_it_can(cli, tmp_path):
    long = np.tile(say("ace", np.random.default_rng(0)), 70)  # more than two windows
    for name, samples in (("a", say("bad", np.random.default_rng(0))), ("b", np.zeros(RATE)), ("d", long)):
        soundfile.write(tmp_path / f"{name}.wav", samples, RATE)
    (tmp_path / "c.wav").write_text("not audio")
    done = cli("classify", FIXTURE, tmp_path, "--probabilities")
    first, last = map(json.loads, done.out.splitlines())
    assert (first["id"], first["label"], last["id"], last["label"]) == ("a", "bad", "d", "ace")
    assert first["probabilities"] == pytest.approx({"ace": 0.0968, "bad": 0.9032}, abs=1e-3)
    assert done.status == 2 and "b.wav: is empty or wholly silent" in done.err and "c.wav: " in done.err


@pytest.mark.parametrize(
    ("removed", "flags", "message"),
    [
        ("ace/*", [], "has only one class, bad"),
        ("ace/*", ["--label", "mood"], "there is no column `mood`"),
        ("ace/[!a]*|ace/ann_[12]*", [], "the class ace has only one clip"),
        ("*/*", [], "has no clips"),
        ("none", ["--pattern", "(?P<speaker>ann)"], "does not match the path ace/bob_0.wav"),
        ("none", ["--from", FIXTURE.with_name("dtw-v2.e2e")], "has no encoder"),
    ],
)
def test_bad_input(cli, clips, tmp_path, removed, flags, message):
    source = shutil.copytree(clips, tmp_path / "clips")
    for path in [path for pattern in removed.split("|") for path in source.glob(pattern)]:
        path.unlink()
    done = cli("classify", "fit", source, "--out", tmp_path / "run", *flags)
    assert done.status == 2 and message in done.err
    assert not (tmp_path / "run").exists()


def test_no_file_of_the_run_replaces_the_source(cli, clips, tmp_path):
    source = tmp_path / "held-out.jsonl"
    content = "\n".join(json.dumps({"audio_filepath": str(path)}) for path in clips.glob("*/*"))
    source.write_text(content)
    done = cli("classify", "fit", source, "--out", tmp_path, "--overwrite")
    assert done.status == 2 and "one of the inputs" in done.err
    assert source.read_text() == content
