"""What ``e2e transcribe`` does with many recordings and with long ones: resuming, progress and notices."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import soundfile

import e2e
from tests.audio.test_video import write_video
from tests.tones import RATE, say
from tests.transcription.fakes import ChordRecognizer, joined, whole_text

TEXTS = {"a": "bad", "b": "cab", "c": "ace", "d": "bed"}


class Model(ChordRecognizer):
    """Counts the clips that it is given, and calls `before_batch` first."""

    clips = 0

    def before_batch(self):
        pass

    def encode(self, clips):
        self.before_batch()
        self.clips += len(clips)
        return super().encode(clips)


def record(name, text):
    soundfile.write(f"talks/{name}.wav", say(text, np.random.default_rng(0)), RATE)


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    model = Model()
    model.settings = model.settings.updated(batch_size=1)
    monkeypatch.setattr(e2e, "load", lambda *names, **settings: model)
    monkeypatch.chdir(tmp_path)
    Path("talks").mkdir()
    for name, text in TEXTS.items():
        record(name, text)
    return model


def stop_after_two(cli, model, command):
    def interrupt():
        if model.clips == 3:
            raise KeyboardInterrupt

    model.before_batch = interrupt
    result = cli(*command.split())
    assert result.status == 130 and "The same command goes on" in result.err
    del model.before_batch
    model.clips = 0


def texts_in(path):
    return {row["id"]: row["text"] for row in map(json.loads, Path(path).read_text().splitlines())}


def test_one_file_for_a_folder_resumes_and_notices_a_changed_recording(cli, model):
    stop_after_two(cli, model, command := "transcribe m talks --out all.json")
    record("a", "bad bad")
    assert cli(*command.split()).status == 0
    assert model.clips < 4 and list(texts_in("all.json").items()) == list((TEXTS | {"a": "bad bad"}).items())
    assert sorted(path.name for path in Path().iterdir()) == ["all.json", "talks"]


def test_other_settings_start_again(cli, model):
    stop_after_two(cli, model, command := "transcribe m talks --out all.json")
    assert cli(*command.split(), "--beam", 3).status == 0 and model.clips == 4


def test_only_failed_recordings_are_tried_again_and_edits_are_kept(cli, model):
    command = ["transcribe", "m", "talks", "--out", "all.json"]
    Path("talks/b.wav").write_text("not audio")
    result = cli(*command)
    assert result.status == 2 and "1 of 4 recordings failed: talks/b.wav" in result.err
    assert list(texts_in("all.json")) == ["a", "c", "d"]
    record("b", "cab")
    Path("all.json").write_text(edited := Path("all.json").read_text().replace("ace", "ice"))
    assert "was edited since" in cli(*command).err and Path("all.json").read_text() == edited
    assert cli(*command, "--overwrite").status == 0
    assert (texts_in("all.json"), model.clips) == (TEXTS, 4)


@pytest.mark.parametrize("format", ["srt", "txt", "md"])
def test_a_file_for_each_resumes_and_keeps_the_users_files(cli, model, format):
    stop_after_two(cli, model, command := f"transcribe m talks --format {format} --out talks")
    mine = [Path(f"talks/a.{format}"), Path(f"talks/d.{format}")]
    for path in mine:
        path.write_text("mine")
    result = cli(*command.split())
    assert result.status == 0 and model.clips <= 1
    assert "was edited" in result.err and "was not written" in result.err
    assert [path.read_text() for path in mine] == ["mine", "mine"]
    assert cli(*command.split(), "--overwrite").status == 0
    assert all(text in Path(f"talks/{name}.{format}").read_text() for name, text in TEXTS.items())


@pytest.mark.parametrize(
    ("name", "sign"),
    [
        ("a.docx", b"word/document"),
        ("a.eaf", b"<TIER"),
        ("a.TextGrid", b"ooTextFile"),
        ("a.md", b"[00:00:00] bad"),
    ],
)
def test_the_suffix_gives_the_format(cli, name, sign):
    assert cli("transcribe", "m", "talks/a.wav", "--out", name).status == 0
    assert sign in Path(name).read_bytes()


@pytest.mark.parametrize(("threshold", "line"), [(0.95, "warning: Kept 0 of 4"), (0.5, "Kept 4 of 4")])
def test_a_confidence_threshold_says_how_much_it_kept(cli, threshold, line):
    assert cli("transcribe", "m", "talks", "--min-confidence", threshold, "--out", "m.jsonl").err.startswith(
        line
    )


def test_a_long_recording_shows_its_progress_and_its_first_words_early(cli, model, capsys):
    samples, clips = joined(80)
    soundfile.write("long.wav", samples, RATE)
    printed = []
    model.before_batch = lambda: printed.append(capsys.readouterr())
    result = cli("transcribe", "m", "long.wav")
    early = "".join(each.out for each in printed)
    assert early and early + result.out == whole_text(clips) + "\n"
    line = rf"Transcribed \d+ of {len(samples) / RATE:.0f} s of audio, about \d+ s left"
    assert re.search(line, "".join(each.err for each in printed))


def test_a_videos_clock_and_tracks(cli, model):
    tracks = [[(5, say(text, np.random.default_rng(0)).astype(np.float32))] for text in ("bad", "ace")]
    video = write_video(Path("a.mkv"), tracks, default=1)
    result = cli("transcribe", "m", video, "--format", "srt")
    assert re.fullmatch(r"1\n00:00:05,\d+ --> \S+\nace\n\n", result.out) and "--audio-track" in result.err
    assert cli("transcribe", "m", video, "--audio-track", 0).out == "bad\n"
    assert model.transcribe(video, audio_track=0).text == "bad"


@pytest.mark.parametrize("command", ["transcribe m talks", "prepare talks --out data"])
def test_files_that_end_early_give_one_counted_warning(cli, command):
    for name, text in TEXTS.items():
        Path(f"talks/{name}.txt").write_text(text)
    for path in map(Path, ("talks/a.wav", "talks/b.wav")):
        path.write_bytes(path.read_bytes()[: -2 * 640])
    result = cli(*command.split())
    assert result.status == 0
    assert re.findall(r"(\d+) ms before their header.*\((\d+)\)", result.err) == [("40", "2")]
