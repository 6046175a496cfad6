import gzip
import os

import pytest

from lm.support.errors import InputError
from lm.support.textfile import MAX_LINE, fallback_encoding, numbered_lines, read_text

TEXT = "première ligne\n\nвторая строка 你好\n"
RUSSIAN = (
    "Сегодня утром мы пошли в магазин и купили свежий хлеб.\n"
    "Погода была хорошая, поэтому дети играли во дворе до самого вечера.\n"
    "Завтра я поеду к бабушке в деревню.\n"
)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file.txt").write_bytes(content)
        return tmp_path / "file.txt"

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_unicode_form_reads_the_same(saved, encoding, end, pack):
    assert read_text(saved(pack(TEXT.rstrip().replace("\n", end).encode(encoding)))) == TEXT


def test_joined_files_and_a_dos_end_mark(saved):
    path = saved("one\n".encode("utf-8-sig") + "two\x1a".encode("utf-8-sig"))
    assert list(numbered_lines(path)) == [(1, "one"), (2, "two")]


@pytest.mark.parametrize(
    ("text", "page"),
    [
        ("café\n", "cp1252"),
        ("it’s “fine” – really\n", "cp1252"),
        ("ça va très bien, à demain\n", "cp1252"),
        ("schöne Grüße\n", "cp1252"),
        ("zażółć gęślą jaźń\n", "cp1250"),
        ("příliš žluťoučký kůň\n", "cp1250"),
        ("çocuğun ışığı gözünü aldı\n", "cp1254"),
        (RUSSIAN, "cp1251"),
    ],
)
def test_a_certain_code_page_is_read_with_a_warning(saved, caplog, text, page):
    assert read_text(saved(text.encode(page))) == text
    assert page in caplog.text


@pytest.mark.parametrize(
    ("text", "page"),
    [
        ("très", "cp1252"),  # or trčs
        ("naïve señor", "cp1252"),  # fits Czech better than any Western language
        ("да нет", "cp1251"),
        (RUSSIAN, "koi8_r"),
        ("für Bären", "cp850"),
        ("zurück", "mac_roman"),
        ("你好", "gbk"),
    ],
)
def test_an_uncertain_code_page_is_asked_for(saved, text, page):
    path = saved(f"plain\n{text}".encode(page))
    with pytest.raises(InputError, match=r"file.txt:2: .*--encoding"):
        read_text(path)
    with fallback_encoding(page):
        assert read_text(path).split() == ["plain", *text.split()]


def test_utf8_with_a_stray_byte_is_not_turned_into_mojibake(saved):
    with pytest.raises(InputError, match=r":2: .*other lines are"):
        read_text(saved("un café, s'il vous plaît\n".encode() + b"caf\xe9\n"))


def test_a_named_code_page_leaves_unicode_files_alone(saved):
    with fallback_encoding("cp1251"):
        assert read_text(saved(TEXT.encode())) == TEXT


@pytest.mark.parametrize("name", ["klingon", "base64"])
def test_an_unknown_encoding_is_refused(name):
    with pytest.raises(InputError, match="no such encoding"), fallback_encoding(name):
        pass


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (bytes(100), "not a text file"),
        (b"one two three\0four five\n", "not a text file"),
        (b"PK\x03\x04 and so on", "zip archive"),
        (gzip.compress(b"words " * 1000, mtime=0)[:-12], "cut off"),
        ("cut".encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_what_is_not_text_is_refused(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_text(saved(content))


def test_limits(saved):
    with pytest.raises(InputError, match=":2: the line is longer"):
        read_text(saved(b"short\n" + b"a" * (MAX_LINE + 1)))
    with pytest.raises(InputError, match="longer than 10 characters"):
        read_text(saved(b"word\n" * 3), most=10)


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/fd")
def test_a_pipe_loses_nothing():
    reader, writer = os.pipe()
    os.write(writer, TEXT.encode())
    os.close(writer)
    assert read_text(f"/dev/fd/{reader}") == TEXT
    os.close(reader)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_stray_zero_never_makes_a_table_utf16(tmp_path, encoding):
    table = "path,text\na.wav,good morning all\nb.wav,the café is open\n".encode(encoding)
    for position in range(len(table) + 1):
        (tmp_path / "t.csv").write_bytes(table[:position] + b"\0" + table[position:])
        with pytest.raises(InputError, match=r"t.csv:\d: holds a zero byte"):
            read_text(tmp_path / "t.csv")
