from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from e2e.audio.recording import open_recording
from e2e.transcription import matching
from e2e.transcription.forced_alignment import align_text
from e2e.transcription.transcriber import Transcriber
from lm.support.errors import InputError
from tests.tones import RATE, WORDS, say
from tests.transcription.fakes import ChordRecognizer, joined, whole_text

SAMPLES, CLIPS = joined(40)
SHORT = say("bad cab ace bed", np.random.default_rng(0))


def align(samples, text, **options):
    return align_text(Transcriber(ChordRecognizer(**options)), open_recording(samples, RATE), text)


@given(st.text("abc", max_size=9), st.text("abc", max_size=9), st.sets(st.integers(0, 9)))
def test_matching_finds_the_best_of_all_pairings(known, heard, pauses):
    def gaps(i, j, a, b):
        costs = [matching._GAP_OPEN + matching._GAP_EXTEND * (n - 1) for n in (a - i, b - j) if n]
        return sum(costs) + (b > j) * matching._PAUSE_BONUS * len({j, b} & pauses)

    def step(i, j, a, b):
        return gaps(i, j, a, b) + (matching._MATCH if known[a] == heard[b] else matching._MISMATCH)

    @cache
    def best(i, j):
        pairs = product(range(i, len(known)), range(j, len(heard)))
        return max(
            [gaps(i, j, len(known), len(heard)), *(step(i, j, a, b) + best(a + 1, b + 1) for a, b in pairs)]
        )

    score = i = j = 0
    for a, b in enumerate(matching.match_letters(known, heard, np.isin(range(len(heard) + 1), list(pauses)))):
        if b >= 0:
            assert b >= j
            score, i, j = score + step(i, j, a, b), a + 1, b + 1
    assert score + gaps(i, j, len(known), len(heard)) == best(0, 0)


def test_long_texts_are_matched_in_parts(monkeypatch):
    monkeypatch.setattr(matching, "_MAX_CELLS", 1000)
    heard = "".join(np.random.default_rng(0).choice(list("abcdefghijklmnopqrstuvwxyz"), 600))
    places = matching.match_letters(heard[20:300] + "???" + heard[300:], heard, np.zeros(601, bool))
    assert places.tolist() == [*range(20, 300), -1, -1, -1, *range(300, 600)]
    assert len(matching.match_letters("a" * 99, "b" * 99, np.zeros(100, bool))) == 99


def test_words_stay_as_they_were_written():
    words = align(SHORT, '— "Bad, CAB-ace — bed!"').words
    heard = ChordRecognizer().transcribe(SHORT, RATE).words
    assert [word.text for word in words] == ['— "Bad,', "CAB-ace —", 'bed!"']
    assert (words[1].start, words[1].end) == (heard[1].start, heard[2].end)


def test_text_without_spaces_is_divided_at_its_punctuation():
    assert [word.text for word in align(SHORT, "你好，世界。再见！").words] == [
        "你好，",
        "世界。",
        "再见！",
    ]


def test_a_clip_in_which_nothing_is_recognised_is_still_aligned():
    assert align(SHORT, "bad cab ace bed", deaf_to=WORDS).segments == align(SHORT, "bad cab ace bed").segments


@pytest.mark.parametrize("deaf_to", [(), ("ace",), ("bad", "cab")])
def test_every_word_lands_in_its_clip_even_if_the_model_missed_it(deaf_to):
    passages = align(SAMPLES, whole_text(CLIPS), deaf_to=deaf_to).segments
    assert [segment.text for segment in passages] == [text for text, _, _ in CLIPS]
    for segment, (_, start, end) in zip(passages, CLIPS, strict=True):
        assert all(start < word.start < word.end < end for word in segment.words)


def test_speech_that_the_text_leaves_out_is_passed_over():
    clips = CLIPS[8:20] + CLIPS[24:35]
    passages = align(SAMPLES, whole_text(clips)).segments
    assert [segment.start for segment in passages] == pytest.approx([start for _, start, _ in clips], abs=0.1)


def test_text_that_was_not_spoken_gets_no_confidence(caplog):
    text = f"{whole_text(CLIPS[:20])} {'xyz ' * 20} {whole_text(CLIPS[20:])}"
    words = align(SAMPLES, text).words
    assert [word.text for word in words] == text.split()
    assert {word.confidence for word in words if word.text == "xyz"} == {0}
    assert sum(word.confidence < 0.5 for word in words) <= 25
    assert [word.start for word in words] == sorted(word.start for word in words)
    assert "does not fit at" in caplog.text


def test_another_text_is_noticed(caplog):
    align(SAMPLES, "you " * 100)
    assert "Is it the right one?" in caplog.text


@pytest.mark.parametrize(
    ("samples", "text", "cause"),
    [(SHORT, " ... ", "no words"), (SHORT * 0, "bad", "no speech"), (SHORT, "bad " * 9, "too long")],
)
def test_what_cannot_be_aligned_is_refused(samples, text, cause):
    with pytest.raises(InputError, match=cause):
        align(samples, text)


@pytest.mark.parametrize(
    ("numeral", "said"),
    [("1984", "nineteen eighty four"), ("1984", "one nine eight four"), ("5%", "five percent")],
)
def test_a_numeral_spans_the_words_in_which_it_was_said(numeral, said):
    names = ["in", *said.split(), "again"]

    class Counting(ChordRecognizer):
        def encode(self, clips):
            return [
                [replace(word, text=name) for word, name in zip(words, names, strict=True)]
                for words in super().encode(clips)
            ]

    samples = say(" ".join(["bad"] * len(names)), np.random.default_rng(0))
    heard = Counting().transcribe(samples, RATE).words
    words = align_text(Transcriber(Counting()), open_recording(samples, RATE), f"In {numeral} again").words
    assert (words[1].text, words[1].start, words[1].end) == (numeral, heard[1].start, heard[-2].end)
    assert [word.confidence for word in words] == [0.9] * 3
