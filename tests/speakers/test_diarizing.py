"""Who said what, through the command and through Python."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
from onnx import helper

import e2e
from e2e.formats.segment import Segment
from e2e.hypothesis import Word
from e2e.transcription.speaker_attribution import SpeakerAttribution
from e2e.vad.energy import EnergyVad
from tests.speakers import fakes
from tests.speakers.fakes import talk, who_said_what
from tests.tones import RATE, plucked_tune
from tests.transcription.fakes import ChordRecognizer

ORDER = ["Bo", "Ann", "Bo", "Cy", "Ann", "Cy", "Bo", "Cy", "Ann"]
NUMBERED = {"Bo": "Speaker 1", "Ann": "Speaker 2", "Cy": "Speaker 3"}
SAMPLES, TURNS = talk(ORDER)


def expected(names, turns=TURNS):
    return [(names[turn.speaker], turn.text) for turn in turns]


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    """A recording, a speaker model, and a hub that has nothing."""
    monkeypatch.chdir(tmp_path)
    soundfile.write("talk.wav", SAMPLES, RATE)
    fakes.speaker_model("speakers.onnx")

    def no_hub(name, suffix):
        raise e2e.InputError(f"{name}: the download failed.")

    monkeypatch.setattr("e2e.speakers.model.fetch_only_file", no_hub)


@pytest.fixture
def transcribe(cli, monkeypatch):
    """Run the command with the chord recogniser. The result also says whether that was `loaded`."""
    loads = []
    monkeypatch.setattr("e2e.cli.transcribe.open_recognizer", lambda _: loads.append(1) or ChordRecognizer())

    def run(line):
        result = cli("transcribe", "chords", *line.split())
        result.loaded = bool(loads)
        return result

    return run


def call(leak=0.0, gain=1.0):
    """Two channels. Bo begins while Ann is still speaking, and then she speaks again."""
    ann, (first, second) = talk(["Ann", "Ann"])
    bo, (answer,) = talk(["Bo"], seed=1)
    cut, pause = round(first.end * RATE), np.zeros(len(bo), np.float32)
    left = np.concatenate([ann[:cut], pause, ann[cut:]])
    right = np.zeros_like(left)
    right[cut - RATE // 2 :][: len(bo)] = gain * bo
    echo = RATE // 20
    stereo = np.stack([left + leak * np.roll(right, echo), right + leak * gain * np.roll(left, echo)], axis=1)
    return stereo, {"Speaker 1": f"{first.text} {second.text}", "Speaker 2": answer.text}


def texts_by_speaker(transcript):
    speakers = {segment.speaker for segment in transcript.segments}
    return {name: " ".join(s.text for s in transcript.segments if s.speaker == name) for name in speakers}


@pytest.mark.parametrize("speakers", ["auto", 3])
def test_each_word_gets_its_speaker_and_the_words_stay_the_same(speakers, capfd):
    transcript = ChordRecognizer().transcribe("talk.wav", speakers=speakers, speaker_model="speakers.onnx")
    assert who_said_what(transcript.segments) == expected(NUMBERED)
    assert transcript == ChordRecognizer().transcribe("talk.wav")
    assert [turn.speaker for turn in transcript.turns] == [NUMBERED[name] for name in ORDER]
    assert capfd.readouterr() == ("", "")


def test_one_speaker_is_one_and_needs_no_model_if_that_is_known():
    samples, _ = talk(["Ann"] * 6)
    for options in ({"speaker_model": "speakers.onnx"}, {"speakers": 1}):
        transcript = ChordRecognizer().transcribe(samples, RATE, **options)
        assert {segment.speaker for segment in transcript.segments} == {"Speaker 1"}


def test_the_command_prints_turns_and_its_files_are_scored(transcribe, cli):
    flags = "talk.wav --speakers auto --speaker-model speakers.onnx"
    printed = transcribe(flags)
    assert printed.out.splitlines() == [f"{name}: {text}" for name, text in expected(NUMBERED)]
    assert "the speakers are Speaker 1, Speaker 2, Speaker 3." in printed.err
    Path("truth.stm").write_text("".join(f"talk 1 {t.speaker} {t.start} {t.end} {t.text}\n" for t in TURNS))
    for name in ("talk.rttm", "talk.json"):
        assert transcribe(f"{flags} --out {name}").status == 0
        scores = json.loads(cli("score", "truth.stm", name, "--collar", 0.25, "--json").out)
        assert scores["der"] < 0.02 and not scores.get("cpwer")
    assert {word["speaker"] for word in json.loads(Path("talk.json").read_text())["words"]} == {
        *NUMBERED.values()
    }


def test_voices_name_the_speakers_in_every_recording(transcribe, monkeypatch):
    monkeypatch.setattr("e2e.speakers.voices.NeuralVad", EnergyVad)  # chords are no speech to Silero
    Path("voices/Bo Chan").mkdir(parents=True)
    soundfile.write("voices/Ann Lee.wav", talk(["Ann"] * 2, seed=1)[0], RATE)
    soundfile.write("voices/Bo Chan/1.wav", talk(["Bo"] * 2, seed=2)[0], RATE)
    other, other_turns = talk(["Cy", "Ann"] * 3, seed=3)
    soundfile.write("other.wav", other, RATE)
    done = transcribe(
        "talk.wav other.wav --voices voices --speaker-model speakers.onnx --format vtt --out subs"
    )
    assert done.status == 0, done.err
    names = {"Ann": "Ann Lee", "Bo": "Bo Chan", "Cy": "Speaker 3"}
    assert who_said_what(e2e.formats.read_transcript("subs/talk.vtt")) == expected(names)
    found = who_said_what(e2e.formats.read_transcript("subs/other.vtt"))
    assert found == expected(names | {"Cy": "Speaker 1"}, other_turns)


def write_turns(recording="talk", stretch=1.0):
    lines = (
        f"SPEAKER {recording} 1 {stretch * t.start} {t.end - t.start + 0.1} <NA> <NA> {t.speaker} <NA> <NA>\n"
        for t in TURNS
    )
    Path("turns.rttm").write_text("".join(lines))


@pytest.mark.parametrize(("name", "audio"), [("talk", "talk.wav"), ("<NA>", "talk.wav"), ("any", SAMPLES)])
def test_another_tools_turns_need_no_model(name, audio):
    write_turns(name)
    transcript = ChordRecognizer().transcribe(audio, RATE, turns="turns.rttm")
    assert who_said_what(transcript.segments) == who_said_what(TURNS)


@pytest.mark.parametrize(("leak", "gain"), [(0, 1), (0.03, 1), (0.01, 0.1)])
def test_a_call_needs_no_model_and_keeps_overlapping_words_once(leak, gain):
    stereo, texts = call(leak, gain)
    soundfile.write(content := io.BytesIO(), stereo, RATE, format="WAV")
    for audio, speakers in ((stereo, "auto"), (content.getvalue(), 2), (stereo.T, "channels")):
        transcript = ChordRecognizer().transcribe(audio, RATE, speakers=speakers)
        assert texts_by_speaker(transcript) == texts
        assert transcript.channel is None and transcript.text.split() == [w.text for w in transcript.words]


def test_stereo_from_one_room_is_no_call():
    stereo = np.stack([SAMPLES, 0.2 * np.roll(SAMPLES, 9)], axis=1)
    transcript = ChordRecognizer().transcribe(stereo, RATE, speaker_model="speakers.onnx")
    assert who_said_what(transcript.segments) == expected(NUMBERED)


def test_a_folder_keeps_its_order_when_calls_and_bad_files_are_among_its_recordings(transcribe):
    soundfile.write("call.wav", call()[0], RATE)
    Path("bad.wav").write_text("no audio")
    Path("worse.wav").write_text("no audio")
    done = transcribe("bad.wav call.wav talk.wav worse.wav --speaker-model speakers.onnx --format json")
    assert done.status == 2 and "2 of 4 recordings failed: bad.wav, worse.wav" in done.err
    assert [json.loads(line)["id"] for line in done.out.splitlines()] == ["call", "talk"]
    assert transcribe("call.wav --speakers auto").out.startswith("Speaker 1: ")


def test_silence_has_no_speakers(transcribe):
    soundfile.write("quiet.wav", np.zeros(3 * RATE), RATE)
    done = transcribe("quiet.wav --speaker-model speakers.onnx --format rttm")
    assert (done.status, done.out) == (0, "") and done.err.count("no speech was found") == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--speakers auto", "No speaker model can be had"),
        ("--speakers 2", "--turns FILE.rttm"),
        ("--speakers 0", "a number from 1 up"),
        ("--speakers many", "a number from 1 up"),
        ("--speaker-model absent.onnx", "no such speaker model"),
        ("--speaker-model talk.wav", "ONNX Runtime cannot load it"),
        ("--speaker-model frames.onnx", "is no speaker model: its output is shaped"),
        ("--speaker-model waveform.onnx", "is no speaker model: it takes feats"),
        ("--speaker-model speakers.onnx --voices music", "Ann.wav: this voice sample has no speech"),
        ("--speaker-model speakers.onnx --voices talk.wav", "is not a folder"),
        ("--turns other.rttm", "has no turns for talk.wav: it is about other"),
        ("--turns turns.rttm", "Are they from another recording?"),
        ("--turns turns.rttm --speakers 2", "--turns already says who spoke when"),
    ],
)
def test_bad_input_is_named_before_the_recogniser_is_loaded(transcribe, flags, message):
    identity = [helper.make_node("Identity", ["feats"], ["embs"])]
    fakes.graph("frames.onnx", identity, ["batch", "frames", 80], ["batch", "frames", 80])
    fakes.graph("waveform.onnx", identity, ["batch", "samples"], ["batch", "samples"])
    Path("music").mkdir()
    soundfile.write("music/Ann.wav", plucked_tune(4), RATE)
    write_turns("other")
    Path("turns.rttm").rename("other.rttm")
    write_turns(stretch=2)
    done = transcribe(f"talk.wav {flags}")
    assert done.status == 2 and message in done.err and not done.loaded


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--speakers 90 --speaker-model speakers.onnx", "too little to tell 90"),
        ("--speakers channels", "only one"),
    ],
)
def test_a_recording_that_cannot_have_such_speakers_is_refused(transcribe, flags, message):
    done = transcribe(f"talk.wav {flags}")
    assert (done.status, done.out) == (2, "") and message in done.err


@pytest.mark.parametrize(
    ("text", "pause_after", "change", "first_speakers_words"),
    [
        ("so we go and you", None, 0.9, 3),
        ("so we go. And you", None, 0.7, 3),  # the turns would cut "go." in favour of the second speaker
        ("so we go and you", None, 0.7, 2),
        ("so we go and you", 2, 0.7, 3),
    ],
)
def test_a_change_of_speaker_prefers_a_sentence_end_or_a_pause(
    text, pause_after, change, first_speakers_words
):
    starts = [0.3 * n + (0.5 if pause_after is not None and n > pause_after else 0) for n in range(5)]
    words = tuple(Word(word, start, start + 0.3, 1) for word, start in zip(text.split(), starts, strict=True))
    attribution = SpeakerAttribution([Segment("", 0, change, "a"), Segment("", change, 3, "b")])
    first, second = attribution.split(Segment(text, 0, 3, words=words))
    assert (first.speaker, second.speaker, len(first.words)) == ("a", "b", first_speakers_words)
    assert f"{first.text} {second.text}" == text


def test_a_word_between_turns_goes_to_the_nearest():
    attribution = SpeakerAttribution([Segment("", 0, 1, "a"), Segment("", 9, 10, "b")])
    assert [next(attribution.split(Segment("so", at, at + 1))).speaker for at in (3, 6)] == ["a", "b"]
