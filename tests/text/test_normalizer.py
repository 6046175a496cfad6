import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from e2e.text.normalizer import Normalizer, is_spaceless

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
    assert normalize(text) == unicodedata.normalize("NFC", expected)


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
