"""``e2e convert``, between all the formats that are both written and read."""

import json
from pathlib import Path

import pytest

from e2e.formats import Segment, Transcript
from e2e.formats.conversion import read_transcripts
from e2e.formats.writing import OUTPUT_FORMATS, Detail
from e2e.hypothesis import Word
from tests.speakers.fakes import who_said_what

TURNS = [
    ("Ann Lee", "Good morning, all.", 1.0),
    ("Bo Chan", "Is 2 * 3 < 7 & so_on?", 5.0),
    ("Ann Lee", "Ça dépend.", 11.0),
]
WITH_WORDS = [name for name in OUTPUT_FORMATS if name != "rttm"]


def file_name(stem, format):
    return stem + OUTPUT_FORMATS[format].file_suffix


@pytest.fixture(autouse=True)
def original(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("talk.wav").write_bytes(b"RIFF")
    segments = []
    for speaker, text, start in TURNS:
        words = tuple(Word(w, start + n / 2, start + (n + 1) / 2, 0.9) for n, w in enumerate(text.split()))
        segments.append(Segment(text, start, words[-1].end, speaker, words=words, confidence=0.9))
    transcript = Transcript(
        " ".join(text for _, text, _ in TURNS),
        words=tuple(word for segment in segments for word in segment.words),
        language="en",
        segments=tuple(segments),
        duration=15.0,
        id="talk",
        audio_path=str(tmp_path / "talk.wav"),
    )
    for format in OUTPUT_FORMATS:
        transcript.save(file_name("talk", format), format)
    return transcript


@pytest.mark.parametrize("source", WITH_WORDS)
def test_a_conversion_keeps_all_that_both_formats_hold(cli, original, source):
    for target in OUTPUT_FORMATS:
        out = Path(file_name("out", target))
        done = cli(
            "convert", file_name("talk", source), "--format", target, "--out", out, "--audio", "talk.wav"
        )
        had, written = OUTPUT_FORMATS[source].holds, OUTPUT_FORMATS[target]
        if written.needs & ~had & (Detail.START_TIMES | Detail.SPEAKERS):
            assert done.status == 2 and not out.exists(), target
            continue
        assert done.status == 0, (target, done.err)
        (found,) = read_transcripts(out)
        kept = had & written.holds
        if Detail.WORDS in kept:
            assert found.text == original.text, target
        if Detail.WORDS | Detail.SPEAKERS in kept:
            assert who_said_what(found.segments) == who_said_what(original.segments), target
        if Detail.START_TIMES in kept:
            assert {1, 5, 11} <= {each.start for each in (*found.segments, *found.words)}, target
        if Detail.WORD_TIMES in kept:
            assert [(w.start, w.end) for w in found.words] == [(w.start, w.end) for w in original.words]
        for detail, name in ((Detail.SPEAKERS, "speakers"), (Detail.WORD_TIMES, "word times")):
            left_out = done.err.partition("left out:")[2]
            assert (name in left_out) == (detail in had & ~written.holds), (target, done.err)


def test_our_json_keeps_its_recording_and_its_language(cli):
    assert cli("convert", "talk.json", "--out", "again.json").status == 0
    first, again = (json.loads(Path(name).read_text()) for name in ("talk.json", "again.json"))
    assert all(again[key] == first[key] for key in ("audio_filepath", "language", "duration", "words"))


def test_whisperxs_words_and_speakers_are_read(cli):
    words = [{"word": "Good", "start": 3.0, "end": 3.5}, {"word": "day.", "start": 3.5, "end": 4.0}]
    segment = {"start": 3.0, "end": 4.0, "text": " Good day.", "speaker": "SPEAKER_00", "words": words}
    Path("x.json").write_text(json.dumps({"segments": [segment]}, indent=1))
    assert cli("convert", "x.json", "--out", "x.ctm").status == 0
    assert Path("x.ctm").read_text() == "x 1 3.000 0.500 Good 1.0000\nx 1 3.500 0.500 day. 1.0000\n"


def test_turns_become_tiers_but_no_text(cli):
    assert cli("convert", "talk.rttm", "--out", "turns.eaf").status == 0
    assert [segment.speaker for segment in read_transcripts(Path("turns.eaf"))[0].segments] == [
        "Ann_Lee",
        "Bo_Chan",
        "Ann_Lee",
    ]
    refused = cli("convert", "talk.rttm", "--out", "turns.srt")
    assert refused.status == 2 and "--turns talk.rttm" in refused.err


def test_several_recordings_get_a_file_each_inside_the_folder(cli):
    Path("all.stm").write_text("a 1 ann 0 2 good day\n../b 1 bo 1 2 hello there\n")
    refused = cli("convert", "all.stm", "--out", "all.srt")
    assert refused.status == 2 and "--out FOLDER/" in refused.err
    assert cli("convert", "all.stm", "--format", "vtt", "--out", "subs/").status == 0
    assert sorted(path.name for path in Path("subs").glob("*.vtt")) == ["_._b.vtt", "a.vtt"]
    assert "<v ann>good day" in Path("subs/a.vtt").read_text()


def test_overlapping_speakers_keep_their_cues_and_a_name_stays_text():
    segments = (Segment("good day", 0, 4, "<b>A&B"), Segment("yes", 1, 1.2, "Bo"))
    assert Transcript("", segments=segments, duration=9).render("vtt").split("\n\n")[1:3] == [
        "00:00:00.000 --> 00:00:04.000\n<v &lt;b&gt;A&amp;B>good day",
        "00:00:01.000 --> 00:00:02.000\n<v Bo>yes",
    ]
