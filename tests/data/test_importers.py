import gzip
import json
from pathlib import Path

import openpyxl
import pytest

from e2e.data.importers import read_corpus
from e2e.data.importers.kaldi import piped_file
from e2e.data.importers.tree import FileTree
from lm.support.errors import InputError
from tests.data.corpora import lay_out, spoken

CLIPS = {"wav/a.wav": 1, "wav/b.flac": 1}


@pytest.fixture
def read(tmp_path):
    """Read a corpus. `rows(...)` of the result gives some fields of each entry, the audio by its name."""

    def read(files, source="", problems=0):
        corpus = read_corpus(FileTree(lay_out(tmp_path, files) / source))
        assert len(corpus.problems) == problems, corpus.problems
        corpus.rows = lambda *fields: [
            (Path(entry.audio).name, *(getattr(entry, field) for field in fields)) for entry in corpus.entries
        ]
        return corpus

    return read


def test_sphinx(read, tmp_path):
    corpus = read(
        {
            "an4/etc/an4_train.fileids": "clstk/ann/a\n",
            "an4/etc/an4_train.transcription": "<s> GO(2) ++UM++ ON </s> (a)\n",
            "an4/etc/an4_test.fileids": "test_clstk/bob/b\n",
            "an4/etc/an4_test.transcription": "NO (b)\n",
            "an4/etc/an4.dic": "NO N OW\n",
            "an4/wav/clstk/ann/a.wav": 1,
            "an4/wav/test_clstk/bob/b.flac": 1,
        }
    )
    assert (corpus.layout, corpus.lexicon) == ("AN4", tmp_path / "an4/etc/an4.dic")
    assert corpus.rows("speaker", "split") == [("b.flac", "bob", "test"), ("a.wav", "ann", "train")]
    assert corpus.entries[1].text.split() == ["GO", "ON"]


def test_librispeech(read):
    files = {"SPEAKERS.TXT": ";ID |SEX| SUBSET\n19 | F | train-clean-100 | 25.19 | Kara\n"}
    for split, speaker in (("dev-other", 7), ("train-clean-100", 19)):
        files[f"{split}/{speaker}/1/{speaker}-1.trans.txt"] = f"{speaker}-1-0000 IT'S SO\n"
        files[f"{split}/{speaker}/1/{speaker}-1-0000.ogg"] = 1
    assert read(files).rows("text", "speaker", "split") == [
        ("7-1-0000.ogg", "IT'S SO", "7", "dev"),
        ("19-1-0000.ogg", "IT'S SO", "19", "train"),
    ]


def test_fsdd(read):
    corpus = read({f"recordings/{name}.wav": 1 for name in ("0_ann_4", "1_ann_5", "9_bob_10")})
    assert corpus.rows("text", "speaker", "split") == [
        ("0_ann_4.wav", "zero", "ann", "test"),
        ("1_ann_5.wav", "one", "ann", "dev"),
        ("9_bob_10.wav", "nine", "bob", "train"),
    ]


def test_kaldi_with_segments_and_paths_from_the_recipe(read):
    train = {
        "wav.scp": "r1 flac -cds wav/a.wav |\n",
        "segments": "u1 r1 0 0.4\nu2 r1 0.5 -1\n",
        "text": "u1 one\nu2\ttwo words\n",
        "utt2spk": "u1 ann\nu2 u2\n",
    }
    files = {
        f"data/{d}/{name}": text
        for name, text in train.items()
        for d in ("train", "train/split1/1", "train_sp")
    }
    files |= {"data/train_dev/wav.scp": "u3 /old/place/wav/b.wav\n", "data/train_dev/text": "u3 three\n"}
    expected = [
        ("a.wav", "u1", "one", "ann", 0.0, 0.4, "train"),
        ("a.wav", "u2", "two words", None, 0.5, None, "train"),
        ("b.flac", "u3", "three", None, 0.0, None, "dev"),
    ]
    assert read(CLIPS | files).rows("id", "text", "speaker", "offset", "duration", "split") == expected
    assert read({}, "data/train").rows("id") == [("a.wav", "u1"), ("a.wav", "u2")]


def test_kaldi_problems_name_their_lines_and_nothing_is_run(read, tmp_path):
    scp = f"a wav/a.wav\nb touch {tmp_path}/ran |\n"
    corpus = read(CLIPS | {"wav.scp": scp, "text": "a one\na again\nb two\nc three\n"}, problems=3)
    expected = ["text:2: duplicate id a", "wav.scp:2: `touch", "text:4: c is not in wav.scp"]
    assert all(part in problem for part, problem in zip(expected, corpus.problems, strict=True))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("command", "file", "channel"),
    [
        ("flac -c -d -s a.flac |", "a.flac", None),
        ("/kaldi/tools/sph2pipe -f wav -p -c 1 a.sph |", "a.sph", 0),
        ("sox 'my a.mp3' -t wav -r 16000 -b 16 -c 1 - |", "my a.mp3", None),
        ("sox -t flac a.flac -t wav - remix 2 rate -v 16k|", "a.flac", 1),
        (r"sph2pipe.exe -c 2 D:\calls\a.sph |", "D:/calls/a.sph", 1),
    ],
)
def test_plain_readers_are_understood(command, file, channel):
    assert piped_file(command) == (file, channel)


@pytest.mark.parametrize(
    "command",
    [
        "sox a.wav -t wav - speed 0.9 |",
        "sox a.wav b.wav -t wav - |",
        "sph2pipe -t 1:2 a.sph |",
        "flac -cd --skip=100 a.flac |",
        "flac -cd a.flac | sox - -t wav - trim 1 |",
        "flac -cd $(ls) |",
        "ffmpeg -i a.mp3 - |",
        "sox 'a |",
        "|",
    ],
)
def test_other_commands_are_refused(command):
    with pytest.raises(InputError, match="never run"):
        piped_file(command)


def test_lhotse_cuts_and_supervisions(read):
    recording = {"id": "r", "sources": [{"type": "file", "channels": [0], "source": "wav/a.wav"}]}
    supervision = {
        "id": "s",
        "recording_id": "r",
        "start": 0.25,
        "duration": 0.5,
        "text": "hi",
        "speaker": "x",
    }
    files = {"m/recordings_dev.jsonl": [recording], "m/supervisions_dev.jsonl": [supervision]}
    fields = ("id", "text", "speaker", "offset", "duration", "split")
    assert read(CLIPS | files).rows(*fields) == [("a.wav", "s", "hi", "x", 0.25, 0.5, "dev")]
    assert read({}, "m/supervisions_dev.jsonl").rows("id") == [("a.wav", "s")]
    cut = {"id": "c", "start": 0.125, "duration": 0.8, "supervisions": [supervision], "recording": recording}
    cuts = json.dumps([cut, {"id": "m", "tracks": []}, cut | {"recording": 1}], indent=1)
    corpus = read({"m/cuts_train.json.gz": gzip.compress(cuts.encode())}, problems=2)
    assert corpus.rows(*fields) == [("a.wav", "s", "hi", "x", 0.375, 0.5, "train")]


def test_nemo_manifests_keep_their_splits(read):
    a, b = ({"audio_filepath": f"C:\\corpus\\wav\\{name}.wav", "text": name} for name in "ab")
    corpus = read(
        CLIPS | {"train_manifest.json": [a], "val.json": [b], "all.json": [a, b], "config.json": "{\n}"}
    )
    assert corpus.rows("split") == [("a.wav", "train"), ("b.flac", "dev")]
    assert "all.json" in corpus.notes[0]


def test_a_damaged_manifest_is_not_passed_over(read):
    files = {"train.jsonl": [{"audio_filepath": "wav/a.wav", "text": "a"}], "test.jsonl": '{"audio_fi'}
    assert "test.jsonl:1: not valid JSON" in read(CLIPS | files, problems=1).problems[0]
    files = {"parts/1.jsonl": [{"audio_filepath": "wav/a.wav", "text": "a"}], "parts/2.jsonl": "{"}
    assert "2.jsonl:1: not valid JSON" in read(files, "parts", problems=1).problems[0]


def test_common_voice(read):
    header = "client_id\tpath\tsentence_id\tsentence\tup_votes\n"
    a, b = 'c1\ta.mp3\tf0\t"Stop, she said\t2\n', 'c2\tb.mp3\tf1\tnow."\t2\n'
    files = {
        "en/clips/a.wav": 1,
        "en/clips/b.wav": 1,
        "en/clip_durations.tsv": "clip\tduration[ms]\na.mp3\t9\n",
    }
    corpus = read(files | {"en/validated.tsv": header + a + b, "en/invalidated.tsv": header + a})
    assert corpus.layout == "Common Voice"
    assert corpus.rows("text", "speaker") == [("a.wav", '"Stop, she said', "c1"), ("b.wav", 'now."', "c2")]
    corpus = read({"en/train.tsv": header + a, "en/dev.tsv": header + b})
    assert corpus.rows("split") == [("b.wav", "dev"), ("a.wav", "train")]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("metadata.csv", "file_name,transcription\n1.wav,hi\n"),
        ("metadata.jsonl", [{"file_name": "1.wav", "transcription": "hi"}]),
    ],
)
def test_hugging_face_audio_folder(read, name, content):
    corpus = read({f"train/{name}": content, f"test/{name}": content, "train/1.wav": 1}, problems=1)
    assert (corpus.layout, corpus.rows("text", "split")) == (
        "Hugging Face audio folder",
        [("1.wav", "hi", "train")],
    )
    assert "1.wav: no such file" in corpus.problems[0]  # and the training set's 1.wav does not stand in


def test_lj_speech_takes_the_spoken_form(read):
    corpus = read(CLIPS | {"metadata.csv": 'a|"In 1813, so|"In eighteen thirteen, so\nb|Dr. X"|Doctor X"\n'})
    assert corpus.layout == "LJ Speech"
    assert corpus.rows("text") == [("a.wav", '"In eighteen thirteen, so'), ("b.flac", 'Doctor X"')]


@pytest.mark.parametrize(
    "table",
    [
        'path,text\nwav/a.wav,"yes, sir"\nwav/b.wav,no\n',
        "path,text\nwav/a.wav,yes, sir\nwav/b.wav,no",
        '"Path", "Sentence"\n"wav/a.wav", "yes,\nsir" \n"wav/b.wav", "no"\n',
        "sep=;\nMy recordings;\n\nFile name;Transcript;\nwav\\a.wav;yes, sir;\n;;\nwav\\B.WAV;no;\n",
        "Transcript\tID\nyes, sir\ta\nno\tb\n",
        'Transcript\tPath\tAge\n"yes,\nsir"\ta.wav\t1\nno\tb.wav\t2\n',
        "a.wav|yes, sir|ann\nb.wav|no|bob\n",
        "a.wav\tyes, sir\nb.wav\tno\n",
        "Nr;Datei;Satz\n1;a.wav;yes, sir\n2;b.wav;no\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tables_as_people_save_them(read, table, encoding):
    corpus = read(CLIPS | {"list.csv": table.replace("\n", "\r\n").encode(encoding)}, "list.csv")
    rows = [(name, " ".join(text.split())) for name, text in corpus.rows("text")]
    assert rows == [("a.wav", "yes, sir"), ("b.flac", "no")]


@pytest.mark.parametrize("delimiter", ",;\t")
def test_transcripts_stay_text(read, delimiter):
    texts = ["NA", "null", "no", "007", '"', 'a 5" nail', '"open', 'shut"', "=1+1"]
    table = f"path{delimiter}text\n" + "".join(f"a.wav{delimiter}{text}\n" for text in texts)
    assert [entry.text for entry in read(CLIPS | {"t.tsv": table}).entries] == texts


def test_times_speakers_and_splits_in_a_table(read):
    table = (
        "Audio;Start (s);End (ms);Speaker ID;Split;Text\na;0,25;750;ann;Validation;hi\nb;0,5;100;bob;;ho\n"
    )
    corpus = read(CLIPS | {"t.csv": table}, problems=1)
    assert corpus.rows("offset", "duration", "speaker", "split") == [("a.wav", 0.25, 0.5, "ann", "dev")]
    assert "t.csv:3: the segment ends" in corpus.problems[0]


def test_a_spreadsheet_error_is_no_transcript(read):
    assert "t.csv:2: " in read(CLIPS | {"t.csv": "path,text\na,#NAME?\n"}, problems=1).problems[0]


def test_a_transcript_is_not_taken_for_a_header(read):
    assert read(CLIPS | {"t.csv": "a.wav,words\nb.wav,no\n"}).rows("text")[0] == ("a.wav", "words")


def test_a_table_that_is_passed_over_is_named(read):
    files = {"one.csv": "path,text\na,yes\n", "two.csv": "path,text\nb,très\n".encode("cp1252")}
    assert "two.csv:2" in read(CLIPS | files).notes[0]


def test_a_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    for row in (["Recordings"], [], ["File name", "Sentence"], ["a.wav", 7], ["b.wav", "NA"]):
        book.active.append(row)
    book.active["B4"].number_format = "000"
    book.create_sheet("Test").append(["b.wav", "held out"])
    book.save(tmp_path / "t.xlsx")
    assert read(CLIPS).rows("text", "split") == [
        ("a.wav", "007", None),
        ("b.flac", "NA", None),
        ("b.flac", "held out", "test"),
    ]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"t.csv": "x,y,z\na.wav,ann,hello\n"}, "Head them `path` and `text`"),
        ({"t.xlsx": "PK broken"}, "not readable as a workbook"),
        ({"t.csv": "path,text\na.wav,très\n".encode("cp1252")}, "--encoding"),
        ({"README.txt": "Hello, world"}, "2 audio files but no transcripts"),
    ],
)
def test_what_cannot_be_read_says_why(read, files, message):
    with pytest.raises(InputError, match=message):
        read(CLIPS | files)


def test_another_file_of_the_same_name_never_stands_in(read):
    table = "path,text\nbob/1.wav,x\n1.wav,x\nann/cafe\u0301.wav,x\n"
    corpus = read({"ann/1.wav": 1, "eve/1.wav": 1, "ann/café.wav": 1, "t.csv": table}, problems=2)
    assert "no such file" in corpus.problems[0] and "could be any of" in corpus.problems[1]
    assert corpus.rows() == [("café.wav",)]


def test_transcripts_beside_the_audio(read):
    files = {f"{name}.wav": 1 for name in ("a", "b", "c", "d", "lonely")}
    files |= {
        "a.TXT": "one\ntwo\n",
        "b.lab": "0 10 sil\n10 20 three\n",
        "c.wav.txt": "four",
        "txt/d.txt": "five",
    }
    corpus = read(files | {"._a.wav": "junk", "README.txt": "", "gone.txt": "x"}, problems=1)
    assert corpus.rows("text") == [
        ("a.wav", "one two"),
        ("b.wav", "three"),
        ("c.wav", "four"),
        ("d.wav", "five"),
    ]
    assert "lonely.wav: has no transcript" in corpus.problems[0]
    assert "gone.txt" in corpus.notes[0] and "README" not in corpus.notes[0]


def test_a_table_of_labels_is_not_taken_for_the_transcripts(read):
    assert read(spoken("a") | {"gender.csv": "a.wav,female\n"}).rows("text") == [("a.wav", "say a")]


def test_folders_name_speakers_unless_they_name_splits(read):
    files = spoken([f"by/{speaker}/{take}" for speaker in "xyz" for take in "12"])
    assert [entry.speaker for entry in read(files, "by").entries] == list("xxyyzz")
    files = spoken([f"in/{split}/{take}" for split in ("dev", "test", "train") for take in "12"])
    assert read(files, "in").rows("speaker", "split")[1:3] == [
        ("2.wav", None, "dev"),
        ("1.wav", None, "test"),
    ]


SRT = """1
00:00:01,000 --> 00:00:02,500
{\\an8}<i>Hello</i>
there
2
00:00:03,000 --> 00:00:04,000
[music]

3
00:01:05,000 --> 00:01:06,000 X1:0
42
"""
VTT = """WEBVTT

NOTE not spoken

intro
00:01.000 --> 00:02.500 align:start
<v.loud Ann Lee>Tom &amp; Jerry</v>

00:04.000 --> 00:03.000
backwards
"""
ROLLING = """WEBVTT

00:00.000 --> 00:01.000
\x20
one<00:00.500><c> two</c>

00:01.000 --> 00:01.010
one two
\x20

00:01.010 --> 00:02.000
one two
three<00:01.500><c> four</c>
"""


def test_subtitles(read):
    files = {
        "a.wav": 1,
        "a.en.srt": SRT,
        "a.txt": "untimed",
        "b.wav": 1,
        "b.vtt": VTT,
        "c.wav": 1,
        "c.vtt": ROLLING,
    }
    corpus = read(files, problems=1)
    assert corpus.rows("offset", "duration", "text", "speaker") == [
        ("a.wav", 1.0, 1.5, "Hello there", None),
        ("a.wav", 65.0, 1.0, "42", None),
        ("b.wav", 1.0, 1.5, "Tom & Jerry", "Ann Lee"),
        ("c.wav", 0.0, 1.0, "one two", None),
        ("c.wav", 1.01, 0.99, "three four", None),
    ]
    assert "b.vtt:9:" in corpus.problems[0]
    assert read({}, "a.en.srt").rows() == read({}, "a.wav").rows() == [("a.wav",)] * 2
