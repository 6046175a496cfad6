import pytest

from e2e.baselines.hmm.lexicon import Lexicon, read_lexicon
from e2e.text.normalizer import Normalizer
from lm.support.errors import InputError

CLEAN = {"a": ["AH", "EY"], "café": ["K AE F EY"], "don't": ["D OW N T"]}


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "words.dic").write_bytes(text.encode(encoding))
    return read_lexicon(tmp_path / "words.dic", Normalizer())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        ";;; CMUdict\nA  AH0\nA(1)  EY1\nA(2)  AH1\nA.  EY1 D\nCAFÉ  K AE0 F EY1\nDON'T  D OW1 N T\n",
        "a AH0\r\n\r\na(2) EY1 # the letter\r\ncafe\u0301 K AE F EY\r\ndon’t D OW N T",
        "<unk> SPN\n!SIL SIL\na\t1.0\tAH\na\t0.25\tEY\ncafé\t1\tK AE F EY\ndon't 0.9 0.1 1.2 1.0 D OW N T\n",
    ],
)
def test_dialects_read_alike(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == CLEAN


def test_tones_and_case_of_other_phone_sets_are_kept(tmp_path):
    assert read(tmp_path, "妈 m a1\n爱 ai4\n哀 ai1\nsee s i:\nshe S i:\n") == {
        "妈": ["m a1"], "爱": ["ai4"], "哀": ["ai1"], "see": ["s i:"], "she": ["S i:"],
    }  # fmt: skip


@pytest.mark.parametrize(
    ("text", "message"), [("a AH\nb\n", "dic:2: 'b' has no phones"), (";;;\n", "no entries")]
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_only_units_that_were_trained_spell_a_word():
    lexicon = Lexicon.covering(["don't"], "letters", {})
    assert lexicon.pronounce("not") == [(2, 3, 4)]
    assert lexicon.pronounce("note") == []
    assert Lexicon.covering(["café"], "phones", CLEAN).pronounce("a") == [(2,)]


def test_cmudict_with_its_one_latin_1_line(tmp_path):
    (tmp_path / "cmudict").write_bytes(b";;; # CMUdict\nDEITY  D IY1 AH0 T IY0\nD\xc9J\xc0  D EY2 JH AA1\n")
    assert read_lexicon(tmp_path / "cmudict", str.lower)["déjà"] == ["D EY JH AA"]
    (tmp_path / "other").write_bytes(b"D\xc9J\xc0  d e zh a\n")
    with pytest.raises(InputError, match="--encoding"):
        read_lexicon(tmp_path / "other", str.lower)
