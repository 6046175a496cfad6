"""`transcribe`, `transcribe_many`, the `Transcript` that they return, and the Transcriber's seams."""

import io
import json
import pickle
from dataclasses import asdict, replace
from itertools import count, islice
from pathlib import Path

import numpy as np
import pytest
import soundfile

import e2e
from e2e.audio.recording import open_recording
from e2e.formats import read_transcript
from e2e.hypothesis import Hypothesis
from e2e.transcription.forced_alignment import align_text
from e2e.transcription.transcriber import Transcriber
from e2e.vad.energy import EnergyVad
from lm.support.errors import InputError
from tests.tones import RATE, say
from tests.transcription.fakes import ChordRecognizer, joined, whole_text

SAMPLES, CLIPS = joined(6)


def spoken(text):
    return say(text, np.random.default_rng(0))


@pytest.fixture
def talk(tmp_path):
    soundfile.write(tmp_path / "talk.wav", SAMPLES, RATE, "FLOAT")
    return tmp_path / "talk.wav"


class Pipe(io.BytesIO):
    def seekable(self):
        return False


class Multilingual(ChordRecognizer):
    """Detects the given languages, one for each clip in turn."""

    def __init__(self, *languages):
        super().__init__()
        self.languages = iter(languages)

    def decode(self, encoded, settings):
        return [replace(each, language=next(self.languages)) for each in super().decode(encoded, settings)]


def test_a_transcript_has_a_segment_for_each_utterance(talk):
    transcript = ChordRecognizer().transcribe(talk)
    assert transcript.duration == len(SAMPLES) / RATE
    assert transcript.words == tuple(word for segment in transcript.segments for word in segment.words)
    for segment, (text, start, end) in zip(transcript.segments, CLIPS, strict=True):
        assert (segment.text, segment.speaker) == (text, None)
        assert (segment.start, segment.end) == pytest.approx((start, end), abs=0.06)
        assert segment.start <= segment.words[0].start < segment.words[-1].end <= segment.end
        assert segment.confidence == pytest.approx(
            np.mean([0.3 if w == "dab" else 0.9 for w in text.split()])
        )


def test_every_kind_of_audio_gives_the_same_transcript(talk):
    model = ChordRecognizer()
    expected = model.transcribe(SAMPLES, RATE)
    after_header = io.BytesIO(b"skip" + talk.read_bytes())
    after_header.seek(4)
    with talk.open("rb") as file:
        for audio in (talk, str(talk), talk.read_bytes(), file, after_header, Pipe(talk.read_bytes())):
            transcript = model.transcribe(audio)
            assert transcript == expected
            assert transcript.segments == expected.segments
        assert not file.closed


def test_unreadable_files_are_refused_by_their_own_name(talk):
    with talk.open() as text_file, pytest.raises(InputError, match=r"talk\.wav: is open as text"):
        ChordRecognizer().transcribe(text_file)
    with pytest.raises(InputError, match="closed file"):
        ChordRecognizer().transcribe(text_file)
    with pytest.raises(InputError, match=r"^audio: the file is empty"):
        ChordRecognizer().transcribe(b"")


def test_a_transcript_serves_as_a_hypothesis(talk):
    transcript = ChordRecognizer().transcribe(talk)
    plain = Hypothesis(transcript.text, transcript.score, transcript.parts, transcript.words)
    assert plain == transcript and transcript == plain
    assert transcript != replace(plain, score=1.0) and transcript != transcript.text
    changed = replace(transcript, text="other")
    assert (changed.text, changed.segments) == ("other", transcript.segments)
    assert json.loads(json.dumps(asdict(transcript)))["text"] == whole_text(CLIPS)
    assert asdict(pickle.loads(pickle.dumps(transcript))) == asdict(transcript)


def test_search_settings_hold_for_one_call():
    model = e2e.load(Path(__file__).parents[1] / "fixtures/hybrid-v1.e2e")
    before = model.settings
    assert len(model.transcribe(spoken("bad ace"), RATE, nbest=3, beam=4).nbest) == 3
    assert model.settings == before
    assert model.transcribe(spoken("bad ace"), RATE).nbest == ()
    with pytest.raises(InputError, match="beem is not a search setting"):
        model.transcribe_many([], beem=4)


def test_nothing_is_printed_unless_progress_is_asked_for(talk, capfd):
    ChordRecognizer().transcribe(talk)
    assert capfd.readouterr() == ("", "")
    ChordRecognizer().transcribe(talk, progress=True)
    printed = capfd.readouterr()
    assert printed.out == "" and "talk: transcribed" in printed.err


def test_the_language_of_a_recording_is_that_of_most_segments():
    languages = ["de", "fr", "fr", None, "fr", "de"]
    transcript = Multilingual(*languages).transcribe(SAMPLES, RATE, nbest=2)
    assert [segment.language for segment in transcript.segments] == languages
    assert transcript.language == transcript.nbest[1].language == "fr"
    assert json.loads(transcript.render("json"))["language"] == "fr"


def test_an_alignment_keeps_the_language(talk):
    with talk.open("rb") as file:  # which is read twice
        aligned = align_text(Transcriber(Multilingual(*["fr"] * 6)), open_recording(file), whole_text(CLIPS))
    assert (aligned.text, aligned.language) == (whole_text(CLIPS), "fr")


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("a.srt", "1\n00:"),
        ("a.VTT", "WEBVTT"),
        ("a.json", '{"id": "talk"'),
        ("a.ctm", "talk 1 0."),
        ("a.txt", CLIPS[0][0]),
    ],
)
def test_the_suffix_picks_the_saved_format(talk, tmp_path, name, start):
    ChordRecognizer().transcribe(talk).save(tmp_path / "new" / name)
    assert (tmp_path / "new" / name).read_text().startswith(start)
    assert " ".join(segment.text for segment in read_transcript(tmp_path / "new" / name)) == whole_text(CLIPS)


def test_a_refused_save_changes_nothing(talk, tmp_path):
    audio = talk.read_bytes()
    (tmp_path / "link.srt").hardlink_to(talk)
    with talk.open("rb") as file:
        transcript = ChordRecognizer().transcribe(file)
    for path, format, cause in [
        (tmp_path / "a.doc", None, "does not name a transcript format"),
        (tmp_path / "a.srt", "doc", "must be one of"),
        (talk, "srt", "the recording itself"),
        (tmp_path / "link.srt", None, "the recording itself"),
        (talk / "a.srt", None, "cannot be written"),
    ]:
        with pytest.raises(InputError, match=cause):
            transcript.save(path, format)
    with pytest.raises(InputError, match="has no name"):
        ChordRecognizer().transcribe(audio).save(tmp_path / "a.jsonl", "manifest")
    assert talk.read_bytes() == audio
    assert sorted(path.name for path in tmp_path.iterdir()) == ["link.srt", "talk.wav"]


def test_many_recordings_are_batched_and_read_only_as_needed():
    model = ChordRecognizer()
    taken = count()
    endless = (spoken("bad" if number % 2 else "ace") for number in taken)
    transcripts = model.transcribe_many(endless, RATE, batch_size=4)
    assert model.batches == []
    assert [each.text for each in islice(transcripts, 4)] == ["ace", "bad", "ace", "bad"]
    assert list(map(len, model.batches)) == [4]
    assert next(taken) == 4


@pytest.mark.parametrize(("bad", "cause"), [("absent.wav", "no such file"), (SAMPLES, "need their rate")])
def test_a_bad_recording_raises_in_its_turn_or_is_skipped(talk, bad, cause):
    transcripts = ChordRecognizer().transcribe_many([talk, bad, talk])
    assert next(transcripts).text == whole_text(CLIPS)
    with pytest.raises(InputError, match=cause):
        next(transcripts)
    errors = []
    assert len(list(ChordRecognizer().transcribe_many([talk, bad, talk], on_error=errors.append))) == 2
    assert len(errors) == 1 and cause in str(errors[0])


@pytest.mark.parametrize("audio", ["talk.wav", b"RIFF", SAMPLES])
def test_one_recording_is_not_taken_for_many(audio):
    with pytest.raises(InputError, match="takes a list"):
        ChordRecognizer().transcribe_many(audio)


def test_another_vad_decides_for_recordings_and_streams():
    class Deaf(EnergyVad):
        def has_speech(self, samples, sample_rate):
            return False

    for vad, expected in ((EnergyVad(), "bad cab"), (Deaf(), "")):
        transcriber = Transcriber(ChordRecognizer(), vad=vad)
        assert transcriber.transcribe(open_recording(spoken("bad cab"), RATE)).text == expected
        stream = transcriber.stream()
        assert " ".join(each.text for each in stream.feed(spoken("bad cab")) + stream.finish()) == expected


def test_a_hook_runs_each_batch():
    model = ChordRecognizer()
    transcript = Transcriber(model).transcribe(
        open_recording(SAMPLES, RATE), lambda clips: [Hypothesis("hook") for _ in clips]
    )
    assert transcript.text.split() == ["hook"] * len(CLIPS)
    assert model.batches == []
