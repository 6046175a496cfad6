import subprocess
import sys

import pytest

from e2e.data.api import prepare
from e2e.data.manifest import read_manifest
from lm.support.errors import InputError
from tests.data.corpora import lay_out, spoken, written


def test_the_result_describes_the_manifests(tmp_path):
    files = {
        "train.csv": "path,text,speaker\na,One!,ann\nb,two,bob\nc,three,bob",
        "dev.csv": "path,text,speaker\nd,one,eve",
        "test.csv": "path,text,speaker\ne,two,ann",
    }
    source = lay_out(tmp_path / "in", files | {"a.wav": 1, "b.wav": 2, "c.wav": 6, "d.wav": 1, "e.wav": 1})
    result = prepare(str(source), str(tmp_path / "out"))
    assert (result.layout, result.alphabet, result.skipped) == ("table", "ehnortw", ())
    assert (result.train.utterances, result.train.speakers, result.train.hours) == (3, 2, 9 / 3600)
    assert (result.train.shortest, result.train.median, result.train.longest) == (1, 2, 6)
    texts = {name: [u.text for u in read_manifest(split.manifest)] for name, split in result.splits.items()}
    assert texts == {"train": ["one", "two", "three"], "dev": ["one"], "test": ["two"]}
    [warning] = result.warnings
    assert "train and test: ann" in warning


def test_text_markup_and_encoding_can_be_chosen(tmp_path):
    source = lay_out(tmp_path / "in", {"a.wav": 1, "a.txt": "Да, [noise] нет".encode("cp1251")})
    for options, text in [
        ({}, "да нет"),
        ({"keep_text": True}, "Да, нет"),
        ({"keep_text": True, "keep_markup": True}, "Да, [noise] нет"),
    ]:
        prepare(source, tmp_path / "out", encoding="cp1251", **options)
        assert written(tmp_path / "out")["train"][0].text == text


def test_bad_input_raises_and_bad_items_can_be_skipped(tmp_path):
    source = lay_out(tmp_path / "in", spoken("abcd") | {"d.wav": "not audio"})
    out = tmp_path / "out"
    for arguments, options, message in [
        ((tmp_path / "nowhere", out), {}, "no such file or folder"),
        ((source, source / "a.txt" / "out"), {}, "cannot be written"),
        ((source, out), {"encoding": "klingon"}, "no such encoding"),
        ((source, out), {}, r"d\.wav"),
    ]:
        with pytest.raises(InputError, match=message):
            prepare(*arguments, **options)
    assert not out.exists()
    [skipped] = prepare(source, out, skip_bad=True).skipped
    assert "d.wav" in skipped


def test_nothing_is_printed_unless_progress_is_asked_for(tmp_path, capfd):
    source = lay_out(tmp_path / "in", spoken("abc") | {"a.txt": "in 1984"})
    # In a process of its own, because pytest's log handlers hide what Python would print without any.
    program = "import sys; from e2e.data.api import prepare; assert prepare(*sys.argv[1:]).warnings"
    subprocess.run([sys.executable, "-c", program, source, tmp_path / "out"], check=True)
    assert capfd.readouterr() == ("", "")
    prepare(source, tmp_path / "out", progress=True)
    printed = capfd.readouterr()
    assert not printed.out and "digits" in printed.err
