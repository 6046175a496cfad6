"""Each publisher's and toolkit's layout in miniature, through `prepare`."""

import io
import json
import random
import tarfile
from contextlib import suppress

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from e2e.baselines.hmm.lexicon import read_lexicon
from e2e.data.importers import read_corpus
from e2e.data.importers.corpus import CorpusEntry
from e2e.data.importers.tree import FileTree
from e2e.data.manifest import read_manifest
from e2e.data.prepare import prepare
from e2e.data.transcript_checks import transcript_warnings
from lm.support.errors import InputError
from tests.data.corpora import lay_out, written

SAID = "good morning all"
soundfile.write(_buffer := io.BytesIO(), 0.1 * np.sin(np.arange(8000)), 8000, format="WAV")
WAV = _buffer.getvalue()


def tar(files):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def parquet(**row):
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist([row]), buffer := io.BytesIO())
    return buffer.getvalue()


SEGMENT = {"sid": "s", "speaker": "N/A", "begin_time": 0, "end_time": 1, "subsets": ["{XL}"]}
GIGA = [SEGMENT | {"text_tn": "GOOD MORNING <COMMA> ALL"}, SEGMENT | {"sid": "t", "text_tn": "<MUSIC>"}]
SHARDED = [{"audio_filepath": "_d_u0-sub1.wav", "text": SAID, "shard_id": 0}]
HEAVY_CUT = {
    "start": 0,
    "supervisions": [{"id": "c", "start": 0, "duration": 1, "custom": {"texts": [SAID, "GOOD MOURNING"]}}],
    "recording": {"sources": [{"type": "file", "channels": [0], "source": "u0.wav"}]},
}
# name -> the recording (None where it is packed), the other files with @ for the words, the speaker
CASES = {
    "LibriTTS": ("19/1/19_1_0_0.wav", {"19/1/19_1.trans.tsv": "19_1_0_0\tNo. 1\t@\n19_1_0_1\tx\tx"}, "19"),
    "MLS": (
        "audio/4/1/4_1_0.flac",
        {"transcripts.txt": "4_1_0\t@", "segments.txt": "4_1_0\thttp://a/b\t1\t2"},
        "4",
    ),
    "like MLS": (
        "u0.wav",
        {"transcripts.txt": "u0\t@", "segments.txt": "u0\thttp://a/b.mp3\t1.0\t2.0"},
        None,
    ),
    "AISHELL": (
        None,
        {
            "a.tar": tar(
                {
                    "wav/S02.tar": tar({"train/S02/BAC009S02W01.wav": WAV}),
                    "t/aishell_transcript_v0.8.txt": f"BAC009S02W01 {SAID}".encode(),
                }
            )
        },
        "S02",
    ),
    "FLEURS": (
        "audio/train/12.wav",
        {"train.tsv": "7\t12.wav\tGood morning, all.\t@\tg o o d |\t8000\tMALE"},
        None,
    ),
    "OpenSLR ASR": ("data/0a/0a1.flac", {"utt_spk_text.tsv": "0a1\tf3c\t@"}, "f3c"),
    "OpenSLR TTS": ("irm_02_1.wav", {"line_index.csv": "EN01, irm_02_1, Good morning, all"}, "irm_02"),
    "VoxForge": ("ann-2010-a/wav/a1.wav", {"ann-2010-a/etc/PROMPTS": "ann-2010-a/mfc/a1 @"}, "ann"),
    "Arctic": ("cmu_us_bdl_arctic/wav/a1.wav", {"cmu_us_bdl_arctic/etc/txt.done.data": '( a1 "@." )'}, "bdl"),
    "JSUT": ("b/wav/B_01.wav", {"b/transcript_utf8.txt": "B_01:@"}, None),
    "M-AILABS": ("by_book/male/bob/b/wavs/u0.wav", {"by_book/male/bob/b/metadata.csv": "u0|x|@"}, "bob"),
    "CSS10": ("b/u0.wav", {"transcript.txt": "b/u0.wav|Good m. all|@|1.0"}, None),
    "wav2letter": ("u0.flac", {"train.lst": "x /old/u0.flac 1000.0 @"}, None),
    "TED-LIUM": (
        "sph/T.sph",
        {"stm/T.stm": "T 1 Ann 0 1 <o,f0,female> <sil> good(2) morning {NOISE} all"},
        "Ann",
    ),
    "TIMIT": (
        "TRAIN/DR1/FABC0/SX1.WAV",
        {"TRAIN/DR1/FABC0/SX1.TXT": "0 8000 @.", "TRAIN/DR1/FABC0/SX1.PHN": "0 9 h#"},
        "FABC0",
    ),
    "THCHS-30": (
        "data/A2_0.wav",
        {"data/A2_0.wav.trn": "@\nni3\nn i3", "train/A2_0.wav.trn": "../data/A2_0.wav.trn"},
        "A2",
    ),
    "VCTK": (
        "w/p225/p225_001_mic1.flac",
        {"txt/p225/p225_001.txt": "@", "w/p315/p315_001_mic1.flac": WAV},
        "p225",
    ),
    "VoxPopuli": (
        "raw/s_original.ogg",
        {
            "asr_en.tsv": "session_id|start_time|end_time|normed_text|speaker_id|split\n"
            "s|0|1|@|9|train\ns|0|1|x|9|other"
        },
        "9",
    ),
    "VoxPopuli clips": (
        "2013/s_1:2.ogg",
        {"asr_train.tsv": "id\traw_text\tnormalized_text\tspeaker_id\ns_1:2\tx\t@\t9"},
        "9",
    ),
    "Speech Commands": (
        f"{SAID}/0a_nohash_0.wav",
        {"_background_noise_/n.wav": WAV, "testing_list.txt": ""},
        "0a",
    ),
    "GigaSpeech": (
        "a/P.opus",
        {
            "GigaSpeech.json": json.dumps(
                {"audios": [{"path": "a/Q.opus"}, {"path": "a/P.opus", "segments": GIGA}]}, indent=1
            )
        },
        None,
    ),
    "People's Speech": (
        "clean/a/b.flac",
        {"clean.json": [{"training_data": {"label": [SAID], "name": ["a/b.flac"]}}]},
        None,
    ),
    "SPGISpeech": (
        "train/0a/1.wav",
        {"train.csv": "wav_filename|wav_filesize|transcript\n0a/1.wav|9|@", "train/0b/1.wav": WAV},
        None,
    ),
    "WeNet": ("u0.wav", {"data.list": [{"key": "u0", "wav": "u0.wav", "txt": SAID}]}, None),
    "SpeechBrain": ("u0.wav", {"a.json": '{\n"u0": {"wav": "{data_root}/u0.wav", "words": "@"}\n}'}, None),
    "SpeechBrain CSV": ("u0.wav", {"a.csv": "ID,duration,wav,spk_id,wrd\nu,1,$data_root/u0.wav,s,@"}, "s"),
    "array": ("u0.wav", {"a.jsonl": '[{"audio": {"path": "u0.wav"}, "sentence": "@"}]'}, None),
    "NeMo tarred": (
        None,
        {
            "audio_0.tar": tar({"_d_u0.wav": WAV}),
            "tarred_audio_manifest.json": SHARDED,
            "sharded_manifests/m_0.json": SHARDED,
        },
        None,
    ),
    "fairseq": (
        "w/u0.wav",
        {"train.tsv": "/old/root\nw/u0.wav\t8000", "train.ltr": "g o o d | m o r n i n g | a l l |"},
        None,
    ),
    "Parquet": (
        None,
        {"train-0.parquet": parquet(audio={"bytes": WAV, "path": "../a"}, text=SAID, speaker_id=7)},
        "7",
    ),
    "Parquet table": ("u0.wav", {"metadata.parquet": parquet(file_name="u0.wav", text=SAID)}, None),
    "WebDataset": (
        None,
        {"0.tar": tar({"a.wav": WAV, "a.json": json.dumps({"text": SAID, "start": 60}).encode()})},
        None,
    ),
    "VITS": ("wav/p1/u0.wav", {"list.txt": "DUMMY2/p1/u0.wav|83|@"}, "83"),
    "Piper": ("wav/u0.wav", {"metadata.csv": "u0|ann|@"}, "ann"),
    "ids": ("u0.wav", {"transcripts.txt": "u0 good morning, all", "speakers.txt": "u0 ann"}, None),
    "paths of texts": ("audio/u0.wav", {"a.csv": "audio/u0.wav,text/t0.txt", "text/t0.txt": "@"}, None),
    "another drive": ("x/audio/a.wav", {"a.csv": "path,text\nD:\\audio\\a.wav,@"}, None),
    "Switchboard": (
        "sw02001.sph",
        {"20/sw2001B-ms98-a-trans.text": "sw2001B-ms98-a-0001 0.0 1.0 [good/food] morning_1 {all} [noise]"},
        "sw2001B",
    ),
    "AMI": (
        "audio/ES2002a.Headset-1.wav",
        {
            "audio/ES2002a.Headset-0.wav": WAV,
            "corpusResources/meetings.xml": '<r><meeting observation="ES2002a">'
            '<speaker nxt_agent="A" channel="1" global_name="MEE006"/></meeting></r>',
            "words/ES2002a.A.words.xml": '<?xml version="1.0" encoding="ISO-8859-1"?>\n<r>'
            '<w starttime="0" endtime="0.3">Good</w><vocalsound type="laugh"/><w>morning</w>'
            '<w starttime="0.6" endtime="1">all</w><w starttime="1" endtime="1" punc="true">.</w></r>',
        },
        "MEE006",
    ),
    "MuST-C": (
        "en-de/data/train/wav/t.wav",
        {
            "en-de/data/train/txt/train.yaml": "- {duration: 1.0, offset: 0, speaker_id: spk.1, wav: t.wav}",
            "en-de/data/train/txt/train.en": "@",
            "en-de/data/train/txt/train.de": "guten Morgen",
        },
        "spk.1",
    ),
    "Baker": ("Wave/000001.wav", {"ProsodyLabeling/000001-010000.txt": "000001\t@#4\n\tni3 hao3"}, None),
    "Libriheavy": ("u0.wav", {"cuts.jsonl": [HEAVY_CUT]}, None),
    "PaddleSpeech": ("u0.wav", {"manifest.train": [{"utt": "u", "feat": "u0.wav", "text": SAID}]}, None),
    "SpeechBrain's samples": ("u0.wav", {"a.csv": "duration,wav,start,stop,wrd\n1.0,u0.wav,0,8000,@"}, None),
    "fairseq's samples": ("u0.wav", {"a.tsv": "id\taudio\ttgt_text\nx\tu0.wav:0:8000\t@"}, None),
    "NeMo's text files": (
        "u0.wav",
        {"a.json": [{"audio_filepath": "u0.wav", "text_filepath": "t/x.txt"}], "t/x.txt": "@"},
        None,
    ),
    "FastSpeech": ("u0.wav", {"train.txt": "u0|ann|{G UH1 D M AO1 R N IH0 NG AO1 L}|@"}, "ann"),
    "IPA": ("u0.wav", {"train.txt": "u0|@|ɡʊd mɔːɹnɪŋ ɔːl"}, None),
    "one STM": ("u0.wav", {"all.stm": "u0 1 ann 0.0 1.0 @", "out.ctm": "u0 1 0.0 1.0 goodbye"}, "ann"),
    "one MLF": ("u0.wav", {"words.mlf": '#!MLF!#\n"*/u0.lab"\ngood\nmorning\nall\n.'}, None),
    "JSON by id": ("u0.wav", {"t.json": '{"u0.wav": "@"}'}, None),
    "translated": ("u0.wav", {"transcripts.txt": "u0 @", "translations.txt": "u0 bonjour"}, None),
    "TIMIT's form": ("a.wav", {"a.txt": "0 16000 Good morning all."}, None),
    "a cue": ("a.wav", {"a.srt": "00:00:00,000 --> 00:00:01,000\nSpeaker 1: @ (applause)"}, "Speaker 1"),
    "labels in cells": ("a.wav", {"a.csv": "path,text\na,Speaker 1: <|0.00|>@ &amp;amp; !SIL"}, None),
    "ignored": ("a.wav", {"a.csv": "path,text\na,@\nb,ignore_time_segment_in_scoring", "b.wav": WAV}, None),
    "markup": ("a.wav", {"a.csv": "path,text\na,[NOISE] <b>good</b> morning all <PERIOD>"}, None),
}


@pytest.fixture
def run(tmp_path, cli):
    return lambda files, *flags: cli(
        "prepare", lay_out(tmp_path / "in", files), "--out", tmp_path / "out", *flags
    )


@pytest.mark.parametrize("name", CASES)
def test_layouts(tmp_path, name):
    audio, files, speaker = CASES[name]
    files = {path: c.replace("@", SAID) if isinstance(c, str) else c for path, c in files.items()}
    prepare(lay_out(tmp_path / "in", files | ({audio: WAV} if audio else {})), tmp_path / "out")
    [utterance] = {u for split in written(tmp_path / "out").values() for u in split}
    assert (utterance.text, utterance.speaker, utterance.duration) == (SAID, speaker, 1.0)
    assert utterance.audio.startswith(str(tmp_path / "in" / audio if audio else tmp_path / "out/unpacked"))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"t.csv": "path,speaker\na.wav,ann"}, "there is no text"),
        ({"t.csv": "path,text\na.wav,"}, "there is no text"),
        ({"t.csv": "path,text\na.wav,http://a.org/b"}, "hold a URL"),
        ({"t.csv": "a.wav,text/gone.txt"}, "no such file"),
        ({"t.txt": "a 1.00 yes\nb 1.00 no", "b.wav": WAV}, "a column of numbers"),
        ({"t.csv": "path,text\na,0 8000 yes\nb,0 8000 no", "b.wav": WAV}, "a column of numbers"),
        ({"t.txt": "a spk1 yes\nb spk2 no", "b.wav": WAV}, "after the ids come labels"),
        ({"t.txt": "a female"}, "after the ids come labels"),
        ({"t.csv": "a.wav,spk1"}, "cannot tell which columns"),
        ({"t.csv": "path,text\na.wav,yes\0"}, "t.csv:2: holds a zero byte"),
        ({"txt/t.yaml": "- {wav: a.wav}", "txt/t.en": "a\nb", "wav/a.wav": WAV}, "2 lines for 1 segments"),
        ({"wav.scp": "a a.wav"}, "Kaldi: there is wav.scp, but `text` is missing"),
        ({"t.tsv": ".\na.wav\t1", "t.wrd": "one\ntwo"}, "2 transcripts for the 1 recordings"),
        ({"t.parquet": "version https://git-lfs"}, "cannot be read as Parquet"),
    ],
)
def test_refusals(run, files, message):
    result = run({"a.wav": WAV} | files)
    assert result.status == 2 and message in result.err


def test_the_report_shows_transcripts_warnings_and_what_was_dropped(run):
    table = f"path,text,speaker\na,[noise] Hi!,Ann\nb,in 1984,ann \nc,{'word ' * 30},Ann"
    result = run({"t.csv": table} | {f"{name}.wav": WAV for name in "abcd"})
    assert all(part in result.out for part in ("a (1.0 s): hi", "[noise] ×1", "! ×1"))
    assert all(
        part in result.err
        for part in ("digits (1)", "too long for their audio (1)", "used (1): d.wav", "'Ann' = 'ann'")
    )


def test_audacitys_labels_keep_their_times(run, tmp_path):
    assert run({"a.wav": WAV, "a.txt": f"0.100000\t0.900000\t{SAID}\n"}).status == 0
    [utterance] = written(tmp_path / "out")["train"]
    assert (utterance.text, utterance.offset, utterance.duration) == (SAID, 0.1, 0.8)


def test_a_translation_beside_another_script_is_not_the_transcript(run, tmp_path):
    assert run({"a.wav": WAV, "t.txt": "a.wav|3시 그는|세 시 그는|1.0|At three he was there."}).status == 0
    assert written(tmp_path / "out")["train"][0].text == "세 시 그는"


@pytest.mark.parametrize(
    ("text", "sign"),
    [
        ("cafÃ©", "garbled letters"),
        ("▁go od", "subword tokens"),
        ("go@@ od", "subword tokens"),
        ("caf\\u00e9", "escape sequences"),
    ],
)
def test_text_that_a_program_has_spoilt_is_warned_of(run, text, sign):
    assert f"Transcripts that hold {sign} (1)" in run({"a.wav": WAV, "t.csv": f"path,text\na,{text}"}).err


def test_buckwalter_is_warned_of_and_can_be_kept(run, tmp_path):
    files = {"a.wav": WAV, "t.csv": f"path,text\na,{(text := '<lY Al>rD h*A Al$ms')}"}
    assert all(part in run(files).err for part in ("use * < > ", "--keep-text"))
    assert "as letters" not in run(files, "--keep-text").err
    assert written(tmp_path / "out")["train"][0].text == text


def test_texts_sorted_apart_from_their_audio_are_noticed():
    lengths = [3 + number / 50 for number in range(300)]
    for order, warned in ((lengths, False), (random.Random(0).sample(lengths, 300), True)):
        entries = [
            CorpusEntry("", "a", "a" * int(9 * n), duration=s) for n, s in zip(order, lengths, strict=True)
        ]
        assert any("correlation" in warning for warning in transcript_warnings(entries)) == warned


WORDS = st.sampled_from(
    [
        *'\t\n\n|,;:" ()[]{}\\/\0é',
        "a.wav",
        "a",
        "path",
        "text",
        "start",
        "channel",
        "1",
        "-1",
        "1e999",
        "hi",
        "x.txt",
    ]
)
KEY_NAMES = """audio_filepath text wav start stop file path id channel_index training_data name label audios
segments sid supervisions recording sources channel channels recording_id shard_id"""
KEYS = st.sampled_from(KEY_NAMES.split())
JSON = st.recursive(
    st.none() | st.integers() | st.floats() | WORDS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=5),
    max_leaves=10,
)
NAMES = (
    "t.csv t.txt t.lst t.jsonl t.json a.json GigaSpeech.json wav.scp segments a.trans.txt train.tsv a.wav.trn"
)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(NAMES.split()), st.lists(WORDS, max_size=25).map("".join) | JSON.map(json.dumps))
def test_any_listing_gives_a_result_or_a_clear_error(tmp_path_factory, name, content):
    kaldi = {"wav.scp": "a a.wav", "text": "a hi"} if name in ("wav.scp", "segments") else {}
    folder = lay_out(tmp_path_factory.mktemp("f"), {"a.wav": WAV, "train.wrd": "hi", **kaldi, name: content})
    with suppress(InputError):
        assert all(isinstance(e.text, str) and e.offset >= 0 for e in read_corpus(FileTree(folder)).entries)
    with suppress(InputError):
        assert all(utterance.id for utterance in read_manifest(folder / name))
    with suppress(InputError):
        assert all(read_lexicon(folder / name, str.lower).values())
