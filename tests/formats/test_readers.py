from collections import Counter

import pytest
from praatio import textgrid
from pympi.Elan import Eaf

from e2e.formats import read_transcript, strip_markup
from lm.support.errors import InputError

TIMED = {
    "srt": "1\n00:00:01,000 --> 00:00:02,000\nSpeaker 1: good day (applause)\n\n"
    "2\n00:00:02,000 --> 00:00:04,000\nall\n\nhere\n",
    "karaoke": "WEBVTT\n\n00:01.000 --> 00:01.500\n<u>good</u> day\n\n"
    "00:01.500 --> 00:02.000\ngood <u>day</u>\n\n"
    "NOTE x\n\nname\n00:02.000 --> 00:04.000\n<v Ann>all here\n",
    "rolling": "00:00:01,000 --> 00:00:02,000\ngood day\n\n"
    "00:00:02,000 --> 00:00:04,000\ngood day\nall here\n",
    "sbv": "0:00:01.000,0:00:02.000\ngood day\n\n0:00:02.000,0:00:04.000\nall here\n",
    "lrc": "[ar:x]\n[00:01.00]good day\n[00:02.00]all here\n[00:04.00]\n",
    "console": "[00:01.000 --> 00:02.000]  good day\n[00:02.000 --> 00:04.000]  all here\n",
    "ass": "[Script Info]\n[Events]\nDialogue: 0,0:00:01.00,0:00:02.00,D,,0,0,0,,{\\i1}good day\n"
    "Dialogue: 0,0:00:02.00,0:00:04.00,D,,0,0,0,,all\\Nhere\n",
    "ttml": '<tt xmlns="x"><body><p begin="1s" dur="1s">good<br/>day</p>\n'
    '<p begin="00:00:02.0" end="4000ms">all here</p></body></tt>',
    "trs": '<Trans>\n<Turn startTime="1" endTime="4"><Sync time="1"/>good day'
    '<Sync time="2"/>all here</Turn></Trans>',
    "chat": "@UTF8\n*MOT:\tgood &=coughs day \x151000_2000\x15\n"
    "%mor:\tx\n*CHI:\tall here \x152000_4000\x15\n",
    "stm": "a 1 s 1.0 2.0 <o,f0,male> good { day / night }\na 1 s 2.0 4.0 all here\n"
    "a 1 s 4.0 5.0 IGNORE_TIME_SEGMENT_IN_SCORING\n",
    "audacity": "1.000000\t2.000000\tgood day\n\\\t100.0\t900.0\n2.000000\t4.000000\tall here\n",
    "fisher": "# a.sph\n\n1.00 2.00 A: good day\n\n2.00 4.00 B: all here\n",
    "tsv": "start\tend\ttext\n1000\t2000\tgood day\n2000\t4000\tall here\n",
    "tsv through pandas": "start\tend\ttext\n1000.0\t2000.0\tgood day\n2000.0\t4000.0\tall here\n",
    "coloured": "[00:01.0 --> 00:02.0]  \x1b[38;5;71mgood\x1b[0m day\n[00:02.0 --> 00:04.0]  all here\n",
    "durations": "start,duration,text\n1,1,good day\n2,2,all here\n",
    "markdown": "| onset | offset | text |\n|---|---|---|\n| 1 | 2 | good day |\n| 2 | 4 | all here |\n",
    "ranges": "1.0-2.0 good day\n2.0 - 4.0: all here\n",
    "diarised": "SPEAKER_00 [1.00 - 2.00]: good day\nSPEAKER_01 [2.00 - 4.00]: all here\n",
    "columns": "[1.000,2.000]\tG1\tmale,English\tgood day\n[2.000,4.000]\tG2\tfemale,English\tall here\n",
    "meeting": "0:0:1.0 --> 0:0:2.0\nAnn Lee\ngood day\n\n0:0:2.0 --> 0:0:4.0\nAnn Lee\nall here\n",
    "whisper": '{"text": "", "segments": [{"id": 0, "start": 1, "end": 2, "text": " good day"}, '
    '{"id": 1, "start": 2, "end": 4, "text": " all here"}]}',
}
UNTIMED = {
    "timit": "0 16000 good day all here\n",
    "wrd": "10 2000 good\n2000 3000 day\n3000 3500 sil\n3500 4000 all\n4000 5000 here\n",
    "mlf": '#!MLF!#\n"*/a.lab"\ngood\nday\n0 10 all -3.5\nhere\n.\n',
    "kaldi": "u0 good day\nu1 all here\n",
    "trn": "good day (u0)\nall here (u1)\n",
    "ctm": "a 1 0.1 0.1 good\na 1 0.2 0.1 day\na 1 0.4 0.1 here\na 1 0.3 0.1 all\n",
    "numbered": "1. good\n2. day\n3. all here\n",
    "by id": '{"u0": "good day", "u1": "all here"}',
    "otter": "Ann Lee  0:00\ngood day all here\n\nTranscribed by https://otter.ai\n",
    "dialogue": "Speaker 1: good day\nSpeaker\xa02: all here\n",
}
ROWS = [(1, 2, "good day"), (2, 4, "all here")]


@pytest.fixture
def read(tmp_path):
    def read(content, encoding="utf-8"):
        (tmp_path / "file").write_text(content, encoding, newline="")
        return read_transcript(tmp_path / "file")

    return read


def rows(segments):
    return [(segment.start, segment.end, strip_markup(segment.text)) for segment in segments]


@pytest.mark.parametrize("name", TIMED)
def test_timed_formats_are_told_by_content(read, name):
    assert rows(read(TIMED[name])) == ROWS
    assert rows(read(TIMED[name].replace("\n", "\r\n"), "utf-16")) == ROWS


def test_a_row_without_an_end_lasts_until_the_next(read):
    assert rows(read("timestamp;text\n0:01;good day\n0:02;all here\n")) == [ROWS[0], (2, None, "all here")]


@pytest.mark.parametrize("name", UNTIMED)
def test_other_formats_give_their_words(read, name):
    assert " ".join(segment.text for segment in read(UNTIMED[name])) == "good day all here"


@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid"])
def test_textgrids(read, tmp_path, form):
    grid = textgrid.Textgrid()
    for name, entries in {"phones": [(1, 2, "g")], "Ann": ROWS[:1], "Bob - text": ROWS[1:]}.items():
        grid.addTier(textgrid.IntervalTier(name, entries, 0, 5))
    grid.save(str(tmp_path / "grid"), form, includeBlankSpaces=True)
    segments = read(text := (tmp_path / "grid").read_text())
    assert (rows(segments), [segment.speaker for segment in segments]) == (ROWS, ["Ann", "Bob"])
    with pytest.raises(InputError, match=r"cut off|not a whole"):
        read(text[: text.index("all here")])


def test_elan_without_its_translation(tmp_path):
    eaf = Eaf()
    eaf.add_tier("A", part="Ann")
    eaf.add_tier("French", parent="A")
    for start, end, text in ROWS:
        eaf.add_annotation("A", start * 1000, end * 1000, text)
    eaf.add_ref_annotation("French", "A", 1500, "bonjour")
    eaf.to_file(str(tmp_path / "a.eaf"))
    segments = read_transcript(tmp_path / "a.eaf")
    assert (rows(segments), segments[0].speaker) == (ROWS, "Ann")


@pytest.mark.parametrize(
    "line",
    [
        "u0\thttp://example.org/a.mp3\t1.5\t3.5",
        "u0 rec 0.00 1.50",
        "audio/u0.wav,text/t0.txt",
        "u0|good day",
        "u0,good day",
        '<text start="1">good day</text>',
        "{10}{50}good day",
        "[10][25]good day",
        "00:00:01:good day",
        "2024-01-02 10:00:01 good day",
        "- id: u0\n  text: good day",
        '( u0 "good day" )',
        "0.5 good\n1.0 day",
        "good 100 500\nday 600 1000",
        "a 1 0 1 good\na 1 1 1 day",
        "1\teng\tgood day\n2\teng\tall here",
        "version https://git-lfs.github.com/spec/v1\nsize 12",
    ],
)
def test_data_is_never_taken_for_words(cli, read, tmp_path, line):
    with pytest.raises(InputError, match="file:1: "):
        read(line)
    refusal = cli("score", tmp_path / "file", tmp_path / "file")
    assert refusal.status == 2 and "file:1: " in refusal.err


def test_the_turns_of_an_rttm_file_are_never_taken_for_words(read):
    with pytest.raises(InputError, match="file:1: is RTTM"):
        read("SPEAKER a 1 0.00 1.50 <NA> <NA> ann <NA> <NA>")


@pytest.mark.parametrize(
    "line",
    [
        "1914 1918 was the war",
        "10:30 is when we meet",
        "see https://example.org for more",
        "He said: go",
        "007",
        "it costs 3.50",
        "1 2 3 4",
    ],
)
def test_prose_stays_whole(read, line):
    assert [segment.text for segment in read(line)] == [line]


def test_a_table_of_times_alone_is_refused(read):
    with pytest.raises(InputError, match="no header that names `text`"):
        read("start\tend\n1000\t2000\n")


def test_markup_is_counted():
    dropped = Counter()
    assert strip_markup("[NOISE] <b>go</b>od (and I) &amp; 1 < 2 [NOISE]", dropped) == "good (and I) & 1 < 2"
    assert dropped == {"[NOISE]": 2, "<b>": 1, "</b>": 1, "&amp;": 1}
