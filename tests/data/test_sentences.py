import gzip

import pytest

from e2e.data.sentences import read_sentences
from e2e.text.normalizer import Normalizer
from lm.support.errors import InputError


def sentences(tmp_path, content):
    (tmp_path / "text").write_bytes(content)
    return list(read_sentences(tmp_path / "text", Normalizer()))


@pytest.mark.parametrize(
    "content",
    [
        "The café.\n007\n".encode(),
        "\r\nTHE CAFE\u0301\r\n\r\n...\r\n007".encode("utf-16"),
        gzip.compress("<s> the <UNK> café </s>\n<s>\n007\n".encode(), mtime=0),
        b'\n{"audio_filepath": "a.wav", "text": "The caf\\u00e9"}\n{"text": ""}\n{"text": "007"}\n',
        '[\n {\n  "text": "The café"\n }, {"text": "007"}\n]'.encode(),
        "u1 [NOISE] the café\nu2 007\n".encode(),
        "1\n00:00:01,000 --> 00:00:02,000\nThe café\n\n2\n00:00:03,000 --> 00:00:04,000\n007\n".encode(),
        "{The} café\n007\n".encode(),
    ],
)
def test_every_form_gives_the_same_sentences(tmp_path, content):
    assert sentences(tmp_path, content) == ["the café", "007"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\n!?\n", "holds no words"),
        (b'{"text": "a"}\n{"text": "b', ":2: not valid JSON"),
        (b'{"text": null}', ":1: `text` must be text"),
        (b'{"sentence": "a"}', ":1: the row has no `text`"),
        (b'# exported\n{"text": "a"}', ":1: not valid JSON"),
        (b'[\n {\n  "text": "a"\n', ":4: not valid JSON"),
        (b'[{"sentence": "a"}]', "item 1: the row has no `text`"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        sentences(tmp_path, content)


def test_data_far_into_prose_is_left_out_and_named(tmp_path, caplog):
    content = b"the cat\n" * 300 + b"00:00:01,000 --> 00:00:02,000\n1984 was a year\n"
    assert sentences(tmp_path, content) == ["the cat"] * 300 + ["1984 was a year"]
    assert "text:301: left out" in caplog.text


def test_an_lm_keeps_tags_if_nothing_is_to_be_normalised(cli, tmp_path):
    (tmp_path / "text").write_text("[noise] yes\n")
    for flags, is_kept in (([], False), (["--no-normalize"], True)):
        assert cli("lm", "ngram", tmp_path / "text", "--out", tmp_path / "lm.arpa", *flags).status == 0
        assert ("noise" in (tmp_path / "lm.arpa").read_text()) == is_kept
