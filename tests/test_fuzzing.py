"""Damaged files of every kind that we parse: each gives a result or an InputError, and soon."""

import gzip
import io
import json
import time
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import soundfile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import lm
from e2e.audio.reading import check_audio
from e2e.data.prepare import prepare
from e2e.data.sentences import read_sentences
from e2e.data.yamlfile import read_yaml
from e2e.formats import read_transcript, strip_markup
from lm.support.errors import InputError
from lm.support.textfile import read_text
from tests.data.corpora import lay_out, written
from tests.data.test_layouts import CASES, SAID, WAV, tar
from tests.formats.test_readers import TIMED, UNTIMED

FIXTURES = Path(__file__).parent / "fixtures"
TEXTGRID = (
    'File type = "ooTextFile"\nObject class = "TextGrid"\n\n0\n4\n<exists>\n1\n'
    '"IntervalTier"\n"text"\n0\n4\n2\n0\n2\n"good day"\n2\n4\n"all here"\n'
)
ELAN = (
    '<ANNOTATION_DOCUMENT><TIME_ORDER><TIME_SLOT TIME_SLOT_ID="t1" TIME_VALUE="0"/>'
    '<TIME_SLOT TIME_SLOT_ID="t2" TIME_VALUE="900"/></TIME_ORDER><TIER TIER_ID="text"><ANNOTATION>'
    '<ALIGNABLE_ANNOTATION ANNOTATION_ID="a1" TIME_SLOT_REF1="t1" TIME_SLOT_REF2="t2">'
    "<ANNOTATION_VALUE>good day</ANNOTATION_VALUE></ALIGNABLE_ANNOTATION></ANNOTATION></TIER>"
    "</ANNOTATION_DOCUMENT>"
)
TRANSCRIPTS = st.sampled_from([t.encode() for t in (*TIMED.values(), *UNTIMED.values(), TEXTGRID, ELAN)])
PIECES = [*'09:.,-<>[]{}()"/|\t\n e²', "1e999", "9" * 30, "nan", "null", "&a", "*a", "\\"]
TEXT = st.lists(st.sampled_from(PIECES), max_size=3).map(lambda pieces: "".join(pieces).encode())
BYTES = st.binary(max_size=4) | st.sampled_from([b"\0\0\0\0", b"\xff\xff\xff\x7f"]) | TEXT


def fuzzed(examples):
    return settings(max_examples=examples, suppress_health_check=list(HealthCheck))


@st.composite
def damaged(draw, originals, pieces=TEXT):
    """One of the `originals` with a few bytes overwritten, put in or taken out, or its end cut off."""
    content = draw(originals)
    for _ in range(draw(st.integers(1, 3))):
        place, new = draw(st.integers(0, len(content))), draw(pieces)
        lost = draw(st.sampled_from([len(new)] * 3 + [0, 1, 5, len(content)]))
        content = content[:place] + new + content[place + lost :]
    return content


@contextmanager
def read_or_refused(path):
    started = time.process_time()
    try:
        yield
    except InputError as error:
        assert str(path) in str(error)
    assert time.process_time() - started < 5


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file"):
        (tmp_path / name).unlink(missing_ok=True)  # an earlier example may still have it mapped
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return save


@fuzzed(600)
@given(damaged(TRANSCRIPTS))
def test_transcripts(saved, content):
    with read_or_refused(path := saved(content)):
        assert all(s.end is None or 0 <= s.start <= s.end for s in read_transcript(path))
    with read_or_refused(path):
        assert all(read_sentences(path, str.lower))


@fuzzed(200)
@given(damaged(TRANSCRIPTS) | TRANSCRIPTS, damaged(TRANSCRIPTS) | TRANSCRIPTS)
def test_scoring_any_two(cli, saved, tmp_path, reference, hypothesis):
    done = cli("score", saved(reference, "ref"), saved(hypothesis, "hyp"), "--json", "--allow-missing")
    if done.status:
        assert done.status == 2 and str(tmp_path) in done.err
    else:
        counts = json.loads(done.out)
        assert counts["substitutions"] + counts["deletions"] <= counts["words"]


@pytest.mark.parametrize(
    "piece", [*"<[({&\t 1a|", "1 ", "1.0 ", "0:00 ", "a: ", "<a ", "&amp;", '"a",', "[0:01]"]
)
@pytest.mark.parametrize("start", ["", "WEBVTT\n\n00:01.000 --> 00:02.000\n", "a 1 s 1.0 2.0 ", "@UTF8\n*A:"])
def test_a_long_line_takes_no_quadratic_time(saved, start, piece):
    with read_or_refused(path := saved(f"{start}x{piece * (50_000 // len(piece))}x".encode())):
        assert all(len(strip_markup(segment.text)) < 51_000 for segment in read_transcript(path))


ENCODED = ["Les élèves étaient déjà là.\r\nПривет".encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")]


@fuzzed(150)
@given(damaged(st.sampled_from([*ENCODED, gzip.compress(ENCODED[0], mtime=0)]), BYTES))
def test_text_files(saved, content):
    with read_or_refused(path := saved(content)):
        assert b"\r" not in read_text(path).encode()


@fuzzed(200)
@given(
    damaged(st.just(b"a: &a {b: [1, 2.5e-3], c: 2001-01-02}\nd:\n  <<: *a\n  e: !!int '7'\n  f: |\n    g\n"))
)
def test_yaml(saved, content):
    with read_or_refused(path := saved(content)):
        assert isinstance(read_yaml(path), dict)


def audio(form):
    soundfile.write(buffer := io.BytesIO(), 0.1 * np.sin(np.arange(40)), 8000, format=form)
    return buffer.getvalue()


@fuzzed(200)
@given(damaged(st.sampled_from(["WAV", "WAVEX", "NIST", "AIFF", "FLAC"]).map(audio), BYTES))
def test_audio(saved, content):
    with read_or_refused(path := saved(content, "a.wav")):
        assert check_audio(path).duration >= 0


@pytest.mark.parametrize("name", ["ngram-pieces-v1.arpa", "ngram-v1.bin"])
@fuzzed(150)
@given(st.data())
def test_ngram_files(saved, name, data):
    lm.load(FIXTURES / name)  # compiling is not part of the time allowed
    with read_or_refused(path := saved(data.draw(damaged(st.just((FIXTURES / name).read_bytes()), BYTES)))):
        assert lm.load(path).counts[0] > 0


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def workbook():
    (book := openpyxl.Workbook()).active.append(["path", "text"])
    book.active.append(["a.wav", SAID])
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


PAIR = {"a.txt": SAID.encode(), "a.wav": audio("WAV")}
CORPORA = [
    {"a.zip": zipped(PAIR)},
    {"a.tar.gz": gzip.compress(tar(PAIR), mtime=0)},
    {"a.xlsx": workbook(), "a.wav": WAV},
    *(files | ({recording: WAV} if recording else {}) for recording, files, _ in CASES.values()),
]


def as_bytes(content):
    if isinstance(content, list):
        content = "".join(json.dumps(row) + "\n" for row in content)
    return content.replace("@", SAID).encode() if isinstance(content, str) else content


@fuzzed(400)
@given(st.sampled_from(CORPORA), st.data())
def test_corpora(tmp_path_factory, files, data):
    files = {name: as_bytes(content) for name, content in files.items()}
    name = data.draw(st.sampled_from([name for name in files if files[name] != WAV]))
    files[name] = data.draw(damaged(st.just(files[name])))
    with read_or_refused(folder := tmp_path_factory.mktemp("corpus")):
        prepare(lay_out(folder / "in", files), folder / "out")
        assert all(
            0 < u.offset + u.duration <= 1 for split in written(folder / "out").values() for u in split
        )
