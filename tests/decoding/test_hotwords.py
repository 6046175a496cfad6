"""Hotword lists, how hotwords are written, and bonuses that are far too large."""

import numpy as np
import pytest
import soundfile

import e2e
from e2e.audio.reading import Clip
from e2e.decoding.hotword_spelling import HotwordSpelling
from e2e.hypothesis import Hypothesis, Word
from e2e.search.hotword_list import read_hotwords
from e2e.text.normalizer import Normalizer
from e2e.text.vocabulary import CharacterVocabulary
from tests.tones import RATE, say

CLIP = Clip(say("bad cab ace", np.random.default_rng(0)))
SEARCHES = [("toy_hybrid", "attention"), ("toy_hybrid", "ctc"), ("toy_transducer", "transducer")]


@pytest.mark.parametrize(
    ("typed", "found", "written"),
    [
        ("Real Reaction", "At real reaction, we", "At Real Reaction, we"),
        ("iPhone", "IPHONE AND IPHONES", "iPhone AND IPHONES"),
        ("Acme, Inc.", "I called acme inc.", "I called Acme, Inc."),
        ("Wi-Fi", "the wi fi is down", "the Wi-Fi is down"),
        ("O’Neil", "ask o'neil", "ask O’Neil"),
        ("Ёлкин", "это ёлкин!", "это Ёлкин!"),
        ("iPad", "我的ipad坏了", "我的iPad坏了"),
        ("C++", "vitamin c", "vitamin c"),
    ],
)
def test_a_hotword_is_written_as_it_was_typed(typed, found, written):
    assert HotwordSpelling((typed,), Normalizer(), None).text_as_typed(found) == written


def test_a_model_without_digits_and_accents_searches_for_what_is_said():
    letters = CharacterVocabulary.of(["", " ", *"abcdefghijklmnopqrstuvwxyz"], 0)
    spelling = HotwordSpelling(("Studio 54", "Zoë"), Normalizer(), letters)
    assert spelling.searched == ("studio fifty four", "zoe")
    said = ["zoe", "at", "studio", "fifty", "four"]
    words = tuple(Word(word, n, n + 1, 0.5) for n, word in enumerate(said))
    found = spelling.as_typed(Hypothesis(" ".join(said), words=words))
    assert found.text == "Zoë at Studio 54"
    assert found.words == (
        Word("Zoë", 0, 1, 0.5),
        Word("at", 1, 2, 0.5),
        Word("Studio", 2, 3, 0.5),
        Word("54", 3, 5, 0.5),
    )


@pytest.mark.parametrize(("model", "search"), SEARCHES)
def test_every_search_takes_a_file_and_writes_its_phrases_as_typed(model, search, request, tmp_path):
    (tmp_path / "names.txt").write_text("Deb\r\n\r\n  Cab-ACE \r\n", encoding="utf-8-sig")
    ours = e2e.load(request.getfixturevalue(model), search=search, hotwords_file=tmp_path / "names.txt")
    (found,) = ours.recognize([CLIP])
    assert [word.text for word in found.words] == found.text.split() == ["bad", "Cab-ACE"]
    assert ours.decode_texts(ours.encode([CLIP]), ours.settings) == [found.text]


def test_a_file_holds_ten_thousand_phrases_and_no_more(tmp_path):
    for count in (10_000, 10_001):
        (tmp_path / f"{count}.txt").write_text("".join(f"name {number}\n" for number in range(count)))
    assert len(read_hotwords(str(tmp_path / "10000.txt"))) == 10_000
    with pytest.raises(e2e.InputError, match="over 10,000 hotwords"):
        read_hotwords(str(tmp_path / "10001.txt"))


@pytest.mark.parametrize(("bad", "named"), [(7, "item 10000 is 7"), ("дом", "The hotword 'дом' has")])
def test_a_bad_item_among_ten_thousand_is_named_alone(toy_hybrid, bad, named):
    phrases = ["".join("abcde"[int(digit)] for digit in np.base_repr(n, 5)) for n in range(9_999)]
    with pytest.raises(e2e.InputError, match=named) as refusal:
        e2e.load(toy_hybrid, hotwords=[*phrases, bad]).recognize([CLIP])
    assert len(str(refusal.value)) < 200


def test_a_file_name_is_not_taken_for_a_phrase(cli, toy_hybrid, tmp_path):
    soundfile.write(tmp_path / "clip.wav", CLIP.samples, RATE)
    refused = cli("transcribe", toy_hybrid, tmp_path / "clip.wav", "--hotwords", "names.txt")
    assert (refused.status, "--hotwords-file" in refused.err) == (2, True)


@pytest.mark.parametrize(("model", "search"), SEARCHES)
@pytest.mark.parametrize("bonus", [{"length_bonus": 40}, {"hotwords": ["dab"], "hotword_weight": 500}])
def test_no_bonus_makes_any_search_loop(model, search, bonus, request):
    ours = e2e.load(request.getfixturevalue(model), search=search, **bonus)
    (found,) = ours.recognize([CLIP])
    assert found.text == "bad cab ace"
    assert ours.decode_texts(ours.encode([CLIP]), ours.settings) == [found.text]


def test_no_bonus_makes_a_stream_end_in_a_loop(toy_transducer):
    stream = e2e.load(toy_transducer, hotwords=["dab"], hotword_weight=500).streaming_model()
    samples = np.pad(CLIP.samples, (0, stream.chunk_samples - len(CLIP.samples) % stream.chunk_samples))
    for chunk in samples.reshape(-1, stream.chunk_samples):
        stream.accept_waveform(chunk)
    assert stream.hypothesis().text == "bad cab ace"
