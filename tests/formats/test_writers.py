"""Documents, tiers and subtitles, read back by code that did not write them."""

import json
import re
import unicodedata
import zipfile
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from e2e import Segment, Transcript, Word
from e2e.formats.cue_layout import lay_out_cues
from e2e.hypothesis import Diagnostics, split_words

MARKUP = r'<b>a</b> "b" &amp; *c* _d_ `e` [f](g) ![h](i) ~~j~~ | \n #'
UNSPACED = [
    "今天的天气非常好，我们打算一起去公园散步然后再到附近新开的那家饭馆吃午饭。" * 3,
    "きょうはとてもいいてんきなのでコンピューターをもってこうえんへいきましょう" * 3,
    "วันนี้อากาศดีมากเราจะไปเดินเล่นที่สวนสาธารณะด้วยกัน แล้วไปกินข้าวที่ร้านอาหารใกล้บ้าน " * 2 + "ครับ",
    "ថ្ងៃនេះអាកាសធាតុល្អណាស់យើងនឹងទៅដើរលេងនៅសួនច្បារ" * 3,
    "ဒီနေ့ရာသီဥတုကောင်းလို့ပန်းခြံကိုသွားမယ်" * 4,
    "དེ་རིང་གནམ་གཤིས་ཡག་པོ་འདུག" * 5,
]


def segment(text, start, end, speaker=None, split=split_words, **fields):
    texts = split(text)
    step = (end - start) / max(1, len(texts))
    words = tuple(Word(each, start + n * step, start + (n + 1) * step, 0.9) for n, each in enumerate(texts))
    return Segment(text, start, end, speaker, words=words, **fields)


@pytest.fixture
def talk(tmp_path):
    segments = (
        segment("Good morning.", 0.5, 1.5, "Ann Lee"),
        segment("Shall we?", 2, 3, "Ann Lee"),
        segment(MARKUP, 2.5, 5, '<Bo> & "*Co*"'),
        segment("你好。", 3661, 3662, "Ann Lee"),
    )
    words = tuple(word for each in segments for word in each.words)
    audio = str(tmp_path / "a b.wav")
    return Transcript("", words=words, segments=segments, duration=3700, id="a_b_", audio_path=audio)


PARAGRAPHS = [
    "[00:00:00] Ann Lee: Good morning. Shall we?",
    f'[00:00:02] <Bo> & "*Co*": {MARKUP}',
    "[01:01:01] Ann Lee: 你好。",
]
TIERS = {
    "Ann Lee - text": [(0.5, 1.5, "Good morning."), (2, 3, "Shall we?"), (3661, 3662, "你好。")],
    '<Bo> & "*Co*" - text': [(2.5, 5, MARKUP)],
}


def test_markdown(talk, tmp_path):
    talk.save(tmp_path / "a.md")
    tokens = MarkdownIt().enable(["strikethrough", "table"]).parse((tmp_path / "a.md").read_text())
    blocks = [token.children for token in tokens if token.type == "inline"]
    assert ["".join(each.content for each in block) for block in blocks] == ["a_b_", *PARAGRAPHS]
    assert {each.type for block in blocks for each in block} == {"text", "strong_open", "strong_close"}


def test_word(talk, tmp_path):
    talk.save(tmp_path / "a.docx")
    talk.save(tmp_path / "a.docx")
    body = ElementTree.fromstring(zipfile.ZipFile(tmp_path / "a.docx").read("word/document.xml"))
    assert ["".join(paragraph.itertext()) for paragraph in body.findall(".//{*}p")] == PARAGRAPHS


def test_elan(talk, tmp_path):
    talk.save(tmp_path / "a.eaf")
    talk.save(tmp_path / "a.eaf")
    root = ElementTree.parse(tmp_path / "a.eaf").getroot()
    times = {slot.get("TIME_SLOT_ID"): int(slot.get("TIME_VALUE")) / 1000 for slot in root.iter("TIME_SLOT")}
    tiers = {
        tier.get("TIER_ID"): [
            (times[each.get("TIME_SLOT_REF1")], times[each.get("TIME_SLOT_REF2")], each[0].text)
            for each in tier.iter("ALIGNABLE_ANNOTATION")
        ]
        for tier in root.iter("TIER")
    }
    assert TIERS.items() <= tiers.items() and tiers["Ann Lee - words"][1] == (1, 1.5, "morning.")
    assert root.find(".//MEDIA_DESCRIPTOR").get("MEDIA_URL") == (tmp_path / "a b.wav").as_uri()


def test_textgrid(talk, tmp_path):
    talk.save(tmp_path / "a.TextGrid")
    talk.save(tmp_path / "a.TextGrid")
    tiers = {}
    for tier in (tmp_path / "a.TextGrid").read_text().split('class = "IntervalTier"')[1:]:
        name, *texts = (each.replace('""', '"') for each in re.findall(r'= "((?:[^"]|"")*)"', tier))
        starts, ends = (list(map(float, re.findall(rf"{key} = (\S+)", tier)))[1:] for key in ("xmin", "xmax"))
        assert [0, *ends] == [*starts, 3700]  # Praat wants no gaps
        tiers[name] = [interval for interval in zip(starts, ends, texts, strict=True) if interval[2]]
    assert TIERS.items() <= tiers.items() and len(tiers) == 4


@pytest.mark.parametrize("suffix", ["md", "docx", "eaf", "TextGrid", "srt"])
@pytest.mark.parametrize("text", ["", "a\x00b\x0b"])
def test_silence_and_control_characters_are_written(tmp_path, suffix, text):
    Transcript(text, segments=(segment(text, 1, 1),)).save(tmp_path / f"a.{suffix}")
    assert (tmp_path / f"a.{suffix}").is_file()


def test_json_has_languages_speakers_and_diagnostics():
    spoken = segment("oui", 0, 1, "Ann", language="fr", diagnostics=Diagnostics(0.01, -0.25, 1.5))
    row = json.loads(Transcript("oui", words=spoken.words, language="fr", segments=(spoken,)).render("json"))
    expected = {"language": "fr", "no_speech_prob": 0.01, "mean_log_prob": -0.25, "compression_ratio": 1.5}
    assert (expected | {"speaker": "Ann"}).items() <= row["segments"][0].items()
    assert (row["language"], row["words"][0]["speaker"]) == ("fr", "Ann")


def checked_lines(spoken):
    cues = list(lay_out_cues([spoken], 100))
    assert all(0 < end - start <= 7 + 1e-9 and len(lines) <= 2 for start, end, lines, _ in cues)
    lines = [line for cue in cues for line in cue.lines]
    assert all(len(line) <= 42 for line in lines)
    assert "".join("".join(lines).split()) == "".join(spoken.text.split())
    return lines


@pytest.mark.parametrize("text", UNSPACED)
@pytest.mark.parametrize("split", [split_words, str.split, lambda text: []])
def test_cues_keep_their_limits_in_scripts_without_spaces(text, split):
    for line in checked_lines(segment(text, 0, 12.7, split=split)):
        assert line in text
        assert unicodedata.category(line[0]) not in ("Mn", "Mc", "Po")


@given(st.text("ab 天。ก\u0e49é", min_size=1, max_size=300), st.integers(1, 90), st.integers(1, 60))
def test_cues_keep_their_limits_for_any_text(text, repeats, seconds):
    checked_lines(segment(text + "x" * repeats, 0, seconds, split=str.split))
