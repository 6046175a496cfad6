import html
import io
import json
import re
import subprocess
import sys

import av
import numpy as np
import pytest
import soundfile

import e2e
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from e2e.data.prepare import prepare
from e2e.evaluation.harness import evaluate
from e2e.recognizers.loading import load_recognizer
from tests.tones import RATE, say
from tests.transcription.fakes import ChordRecognizer, joined, whole_text

SAMPLES, CLIPS = joined(12)


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    def load(model, config, **settings):
        recognizer = ChordRecognizer()
        recognizer.settings = recognizer.settings.updated(**settings)
        return recognizer

    monkeypatch.setattr(e2e, "load", load)
    monkeypatch.chdir(tmp_path)
    for name, text in {"calls/a.wav": "bad cab", "calls/b c.FLAC": "", "calls/old/a.wav": "ace"}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        soundfile.write(name, say(text, np.random.default_rng(0)), RATE)
    for name in ("calls/notes.txt", "calls/._a.wav", "text.wav"):
        (tmp_path / name).write_text("bad cab")
    soundfile.write("long.wav", SAMPLES, RATE)


def test_one_file_gives_its_words_and_a_folder_a_row_for_each(cli):
    assert cli("transcribe", "m", "calls/a.wav").out == "bad cab\n"
    assert cli("transcribe", "m", "calls").out == "calls-a\tbad cab\nb_c\t\nold-a\tace\n"
    assert (
        cli("transcribe", "m", "calls/a.wav", "calls/a.wav").out == "calls-a\tbad cab\ncalls-a~2\tbad cab\n"
    )


def test_standard_input(cli, monkeypatch, tmp_path):
    def piped(name, *arguments):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO((tmp_path / name).read_bytes())))
        return cli(*arguments)

    assert piped("long.wav", "transcribe", "m", "-").out == whole_text(CLIPS) + "\n"
    assert piped("calls/a.wav", "align", "m", "-", "bad cab").out.startswith("stdin 1 0.1")
    assert piped("text.wav", "transcribe", "m", "-").err.startswith("error: stdin: is not audio")
    assert "a pipe has no name" in piped("long.wav", "transcribe", "m", "-", "--format", "manifest").err


def test_bad_files_do_not_stop_the_others(cli, tmp_path):
    soundfile.write("nan.wav", np.append(np.tile(SAMPLES, 4), np.nan), RATE, "FLOAT")
    (tmp_path / "cut.wav").write_bytes((tmp_path / "long.wav").read_bytes()[:50_000])
    result = cli("transcribe", "m", "text.wav", "nan.wav", "calls/a.wav", "cut.wav", "absent.wav")
    assert (result.status, result.out) == (2, "a\tbad cab\n")
    assert re.findall(r"error: (\w+)", result.err) == ["text", "nan", "cut", "absent", "4"]


def test_json_and_ctm_carry_times_and_confidences(cli, tmp_path):
    row = json.loads(cli("transcribe", "m", "long.wav", "--format", "json", "--nbest", 2).out)
    assert (row["id"], row["audio_filepath"]) == ("long", str(tmp_path / "long.wav"))
    assert row["duration"] == pytest.approx(len(SAMPLES) / RATE)
    assert row["text"] == row["nbest"][0]["text"] == whole_text(CLIPS) != row["nbest"][1]["text"]
    assert [segment["text"] for segment in row["segments"]] == [text for text, _, _ in CLIPS]
    lines = cli("transcribe", "m", "long.wav", "--format", "ctm").out.splitlines()
    for line, word in zip(lines, row["words"], strict=True):
        name, channel, start, duration, text, confidence = line.split()
        assert (name, channel, text, float(confidence)) == ("long", "1", word["text"], word["confidence"])
        assert (float(start), float(start) + float(duration)) == pytest.approx((word["start"], word["end"]))


def read_cues(path):
    """As FFmpeg reads them: start, end and text."""
    with av.open(str(path)) as file:
        packets = [packet for packet in file.demux() if packet.size]
        return [(p.pts / 1000, (p.pts + p.duration) / 1000, bytes(p).decode()) for p in packets]


@pytest.mark.parametrize("kind", ["srt", "vtt"])
def test_subtitles(cli, tmp_path, kind):
    assert cli("transcribe", "m", "long.wav", "calls/a.wav", "--format", kind, "--out", "subs").status == 0
    assert read_cues(tmp_path / f"subs/a.{kind}")[0][2] == "bad cab"
    for cue, (text, start, end) in zip(read_cues(tmp_path / f"subs/long.{kind}"), CLIPS, strict=True):
        assert cue[2] == text
        assert start < cue[0] < cue[1] < end


def test_a_long_segment_makes_several_cues(cli, tmp_path):
    text = " ".join(["Bad" + "!" * 20] * 14)
    soundfile.write("a.wav", say("bad " * 14, np.random.default_rng(0)), RATE)
    cli("align", "m", "a.wav", text, "--format", "srt", "--out", "a.srt")
    cues = read_cues(tmp_path / "a.srt")
    assert " ".join(cue[2] for cue in cues).split() == text.split()
    assert all(len(cue[2].splitlines()) <= 2 and max(map(len, cue[2].splitlines())) <= 42 for cue in cues)


@pytest.mark.parametrize("kind", ["srt", "vtt"])
def test_users_text_stays_text_in_subtitles(cli, tmp_path, kind):
    text = r"<script> --> &lt; {\an8}"
    soundfile.write("a.wav", say("bad cab ace", np.random.default_rng(0)), RATE)
    cli("align", "m", "a.wav", text, "--format", kind, "--out", "subtitles")
    ((_, _, cue),) = read_cues(tmp_path / "subtitles")
    assert "<script" not in cue
    assert "-->" not in cue
    assert html.unescape(cue).replace("\u2060", "") == text


def test_a_confidence_threshold_writes_a_manifest(cli):
    cli(
        "transcribe",
        "m",
        "long.wav",
        "calls",
        "--format",
        "json",
        "--min-confidence",
        0.85,
        "--out",
        "m.jsonl",
    )
    utterances = read_manifest("m.jsonl")
    sure = [text for text, _, _ in CLIPS if "dab" not in text]
    assert 0 < len(sure) < len(CLIPS)
    assert [utterance.text for utterance in utterances] == [*sure, "bad cab", "ace"]
    assert len({utterance.id for utterance in utterances}) == len(utterances)
    heard = ChordRecognizer().recognize([read_clip(utterance, RATE) for utterance in utterances])
    assert [hypothesis.text for hypothesis in heard] == [utterance.text for utterance in utterances]


def test_align_cuts_a_recording_and_its_text_into_a_manifest(cli, tmp_path):
    (tmp_path / "book.txt").write_text("\r\n".join(text.title() + "." for text, _, _ in CLIPS), "utf-16")
    assert cli("align", "m", "long.wav", "book.txt", "--format", "manifest", "--out", "m.jsonl").status == 0
    for utterance, (text, start, end) in zip(read_manifest("m.jsonl"), CLIPS, strict=True):
        assert utterance.text == text.title() + "."
        assert (utterance.offset, utterance.duration) == pytest.approx((start, end - start), abs=0.06)


@pytest.mark.parametrize(
    "command", [("transcribe", "m", "long.wav"), ("align", "m", "long.wav", whole_text(CLIPS))]
)
def test_prepare_takes_the_manifests(cli, command):
    cli(*command, "--format", "manifest", "--out", "m.jsonl")
    prepare("m.jsonl", "data")
    rows = [row for split in ("train", "dev", "test") for row in read_manifest(f"data/{split}.jsonl")]
    assert [row.text for row in sorted(rows, key=lambda row: row.offset)] == [text for text, _, _ in CLIPS]


def test_align_takes_words_too_long_for_a_file_name(cli):
    soundfile.write("longer.wav", np.tile(SAMPLES, 2), RATE)
    words = whole_text(CLIPS * 2).split()
    lines = cli("align", "m", "longer.wav", " ".join(words)).out.splitlines()
    assert [line.split()[4] for line in lines] == words


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("transcribe m calls --format srt", "Add --out FOLDER"),
        ("transcribe m calls --out calls", "must be a file"),
        ("transcribe m calls --out all.srt", "Give --format srt --out FOLDER"),
        ("transcribe m long.wav --out long.wav", "one of the inputs"),
        ("transcribe m long.wav --min-confidence 0.5", "Add --format json"),
        ("transcribe m long.wav --format json --min-confidence 90", "from 0 to 1"),
        ("transcribe m - -", "only once"),
        ("transcribe m absent.wav --out calls/notes.txt", "no such file"),
        ("align m long.wav bok.txt", "bok.txt: no such file"),
        ("align m calls bad", "is a folder"),
        ("align m long.wav calls/notes.txt --out calls/notes.txt", "one of the inputs"),
    ],
)
def test_bad_commands_are_refused_and_change_nothing(cli, tmp_path, command, cause):
    result = cli(*command.split())
    assert (result.status, result.out) == (2, "")
    assert cause in result.err
    assert (tmp_path / "calls/notes.txt").read_text() == "bad cab"


def test_a_neural_model_gives_the_words_of_evaluate_without_lightning(toy_hybrid, toy_data, tmp_path):
    script = (
        "import sys; from e2e.cli.main import main; main(); assert 'pytorch_lightning' not in sys.modules"
    )
    clips = [utterance.audio for utterance in read_manifest(toy_data / "test.jsonl")]
    printed = subprocess.check_output(
        [sys.executable, "-c", script, "transcribe", toy_hybrid, *clips], text=True
    )
    evaluate(load_recognizer(toy_hybrid), toy_data / "test.jsonl", "result")
    rows = map(json.loads, (tmp_path / "result/hyp.jsonl").read_text().splitlines())
    assert printed.splitlines() == [f"{row['id']}\t{row['text']}" for row in rows]


@pytest.mark.parametrize(
    ("command", "name", "format"),
    [
        ("transcribe m long.wav", "a.srt", "srt"),
        ("transcribe m calls/old", "a.VTT", "vtt"),
        ("transcribe m calls", "a.jsonl", "json"),
        ("transcribe m long.wav", "a.unknown", "txt"),
        ("transcribe m long.wav --format ctm", "a.srt", "ctm"),
        ("align m calls/a.wav bad", "a.srt", "srt"),
        ("align m calls/a.wav bad", "a.txt", "ctm"),
    ],
)
def test_without_a_format_the_suffix_of_out_decides(cli, tmp_path, command, name, format):
    assert cli(*command.split(), "--out", name).status == 0
    assert (tmp_path / name).read_text() == cli(*command.split(), "--format", format).out != ""
