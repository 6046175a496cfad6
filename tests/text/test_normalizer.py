import unicodedata
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import e2e
from e2e.recognizers.loading import load_normalizer
from e2e.text.normalizer import Normalizer, is_spaceless

FIXTURES = Path(__file__).parents[1] / "fixtures"
normalize = Normalizer()
AWKWARD = "aIlİıß'’ʼ`·.- 你好，ーΣσ\u0301\u0307\u0323\u200c\u200d\u00ad\u0d4dกํา½™ﬁ¨ｶﾞ"


# Saved models rely on each of these: a row may be added, but never changed.
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("  Hello,\tWORLD!\n", "hello world"),
        ("Don’t say 'no' to rock`n´roll -- the dogs'", "don't say no to rock'n'roll the dogs"),
        ("well-known x_y <script> =1+1", "well known x y script 1 1"),
        ("NA null no 007", "na null no 007"),
        ("Cafe\u0301 CAFÉ Straße", "café café straße"),
        ("ﬁn ＡＢＣ１ so\u00adft zero\u200bwidth Acme™ 1½", "fin abc1 soft zero width acme 1 1 2"),
        ("İstanbul I\u0307zmir ılık", "istanbul izmir ılık"),
        ("Привет, Ёжик! Мʼясо м'ясо", "привет ёжик м'ясо м'ясо"),
        ("ΟΔΟΣ, ΟΔΟΣ;", "οδος οδος"),
        ("नमस्ते, दुनिया। हिंदी में क्\u200dष॥", "नमस्ते दुनिया हिंदी में क्\u200dष"),
        ("你好，世界！他说‘好’了。", "你好世界他说好了"),
        ("今天 天气，OK？", "今天 天气 ok"),
        ("ｺｰﾋｰを、ﾄﾞｳｿﾞ。⼈々", "コーヒーをドウゾ人々"),
        ("น้ำ ทํางาน", "น้ำ ทำงาน"),
        ("\u1112\u1161\u11ab글.", "한글"),
        ("مَرْحَبًا، بـــك؟ ﻻ", "مَرْحَبًا بك لا"),
        ("\u200fمی\u200cروم\u200c", "می\u200cروم"),
        ("שָׁלוֹם ג׳ירפה צה״ל", "שָׁלוֹם ג'ירפה צהל"),
        ("Ինչպե՞ս ես։", "ինչպես ես"),
        ("བཀྲ་ཤིས།", "བཀྲ་ཤིས"),
        ("Col·legi · Hawaiʻi łééchąąʼ", "col·legi hawaiʻi łééchąąʼ"),
        ("അവന്\u200d വന്നു", "അവന്\u200d വന്നു"),
        ("yes ❤️ 👨\u200d👩\u200d👧 no", "yes no"),
    ],
)
def test_what_becomes_of_a_text(text, expected):
    assert Normalizer(version=1)(text) == unicodedata.normalize("NFC", expected)
    if "1" not in expected:
        assert normalize(text) == unicodedata.normalize("NFC", expected)


# Saved models rely on these too.
@pytest.mark.parametrize(
    ("text", "first_version", "second_version"),
    [
        ("It is -5, or −5.5 °C.", "it is 5 or 5 5 c", "it is -5 or -5.5°c"),
        ("$ 5, 5 €, 5 % and -£.50", "5 5 5 and 50", "$5 5€ 5% and -£.50"),
        ("1,000 at 9:30, 1½ or 10²", "1 000 at 9 30 1 1 2 or 102", "1,000 at 9:30 1 1/2 or 10^2"),
        ("B-52, 5-10, 5%-6%, wait--5 - 6...7", "b 52 5 10 5 6 wait 5 6 7", "b 52 5 10 5% 6% wait 5 6 7"),
        ("2 + 2 = 4, <5, 65+ >> 3", "2 2 4 5 65 3", "2 + 2 = 4 <5 65+ 3"),
        ("Ma˥ ma˧˥ a꞉", "ma ma a", "ma˥ ma˧˥ a꞉"),
        ("气温-5℃，好。", "气温 5 好", "气温-5°c 好"),
    ],
)
def test_version_2_keeps_signs_units_and_tone_letters(text, first_version, second_version):
    assert Normalizer.from_stored({"lowercase": True, "strip_punctuation": True})(text) == first_version
    assert Normalizer()(text) == second_version


@pytest.mark.parametrize("language", ["tr", "az", "tr-TR", "Turkish"])
def test_the_dotless_capital_follows_the_language(language):
    assert normalize.for_language(language)("IRAK Işık İzmir") == "ırak ışık izmir"
    assert normalize("IRAK Işık") == "irak ışık"
    assert Normalizer(version=1).for_language(language)("Işık") == "işık"


def test_a_model_keeps_its_normalizer(tmp_path):
    model = e2e.load(FIXTURES / "dtw-v2.e2e")
    model.save(tmp_path / "again.e2e")
    assert e2e.load(tmp_path / "again.e2e").normalizer("-$5") == model.normalizer("-$5") == "5"
    model.normalizer = Normalizer(letters="'", language="tr")
    model.save(tmp_path / "new.e2e")
    for path in (tmp_path / "new.e2e", FIXTURES / "dtw-v2-normalizer-v2.e2e"):
        assert load_normalizer(path) == e2e.load(path).normalizer == Normalizer(True, True, 2, "'", "tr")


def test_a_normalizer_of_a_later_release_is_refused():
    with pytest.raises(e2e.InputError, match="no version 3"):
        Normalizer.from_stored({"version": 3})


def test_punctuation_that_is_a_letter():
    text = "’Ae, ta' ' ka:n."
    assert Normalizer()(text) == "ae ta ka n"
    assert Normalizer(letters="’:")(text) == "'ae ta' ka:n"


def test_the_dropped_characters_are_counted():
    texts = ["’Ae don't, ta' & -5", "well-known ma˥ &"]
    assert Normalizer().dropped_characters(texts) == {"'": 2, "&": 2, ",": 1, "-": 1}
    assert Normalizer(version=1, letters="'&").dropped_characters(texts) == {",": 1, "-": 2, "˥": 1}


def test_a_stage_of_an_earlier_release_is_still_known():
    assert Normalizer(language="tr").stage_input == {"lowercase": True, "strip_punctuation": True}


@settings(max_examples=1000, derandomize=True)
@given(
    st.text(AWKWARD + "15$%+,²˥", max_size=8) | st.text("15 -+.,$%^=<'a(", max_size=9) | st.text(max_size=8),
    st.sampled_from(["", "'", ":-"]),
    st.sampled_from([None, "tr"]),
)
def test_twice_is_once_in_version_2(text, letters, language):
    normalizer = Normalizer(letters=letters, language=language)
    once = normalizer(text)
    assert normalizer(once) == once == normalizer(unicodedata.normalize("NFD", text))


def test_the_two_settings():
    assert Normalizer(lowercase=False)("İyi, Don’t!") == "İyi Don't"
    assert Normalizer(strip_punctuation=False)("Cafe\u0301,  Don’t!") == "café, don't!"


@settings(max_examples=400)
@given(st.text(AWKWARD, max_size=8) | st.text(max_size=8), st.booleans(), st.booleans())
def test_twice_is_once_and_composition_does_not_matter(text, lowercase, strip):
    normalizer = Normalizer(lowercase, strip)
    once = normalizer(text)
    assert normalizer(once) == once == normalizer(unicodedata.normalize("NFD", text))


@given(st.text("aB1 '`.-\t", max_size=12))
def test_ascii_is_treated_as_any_other_text(text):
    assert normalize(text + " é") == (normalize(text) + " é").strip()


def test_no_letter_or_mark_of_a_living_script_is_lost():
    ignored = "\u034f\u037a\u0640"  # the grapheme joiner, a spacing iota subscript, the tatweel
    for character in map(chr, range(0xC0, 0x2000)):
        if unicodedata.category(character)[0] in "LM" and character not in ignored:
            assert normalize("k" + character) != "k", hex(ord(character))


def test_normal_lm_text_is_left_alone(corpora):
    lines = (corpora / "librispeech-10h" / "lm-text.txt").read_text().splitlines()
    assert list(map(normalize, lines)) == lines


def test_scripts_without_spaces():
    assert all(map(is_spaceless, ["你好世界", "これはペンです", "สวัสดีครับ", "我今天用 python 写代码"]))
    assert not any(map(is_spaceless, ["", "hello", "안녕하세요 여러분", "नमस्ते", "the word 你好 means hello"]))
