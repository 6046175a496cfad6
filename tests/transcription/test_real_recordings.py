"""Whisper on recordings with soft speakers, music, noises and several languages."""

from pathlib import Path

import numpy as np
import pytest
from rapidfuzz.fuzz import ratio

import e2e
from e2e.audio.reading import read_audio
from e2e.text.normalizer import Normalizer
from tests import pretrained
from tests.tones import RATE, plucked_tune

HOLD_MUSIC = Path("/usr/share/asterisk/moh/macroform-cold_day.wav")


@pytest.fixture(scope="module")
def whisper():
    return e2e.load(pretrained.from_the_hub("openai/whisper-tiny"))


def sentence(corpora, name):
    """The samples and the text of a clip of LibriSpeech."""
    path = next((corpora / "librispeech-10h").rglob(f"{name}.opus"))
    lines = next(path.parent.glob("*.txt")).read_text().splitlines()
    return read_audio(path, RATE), dict(line.split(" ", 1) for line in lines)[name]


def assert_each_is_written_in_its_time(transcript, parts, texts):
    ends = np.cumsum([len(part) / RATE for part in parts])
    for start, end, text in zip([0, *ends], ends, texts, strict=False):
        words = " ".join(word.text for word in transcript.words if start < (word.start + word.end) / 2 < end)
        assert ratio(Normalizer()(text), Normalizer()(words)) > 75, (text, words)


def test_soft_turns_between_loud_ones_are_all_written(whisper, corpora):
    names = ["1995-1826-0002", "237-126133-0025", "1995-1826-0004", "237-134493-0012", "1995-1826-0005"]
    parts, texts = zip(*(sentence(corpora, name) for name in names), strict=True)
    levels = zip(parts, (0, -25, 0, -35, 0), strict=True)
    parts = [0.1 * 10 ** (decibels / 20) * part / part.std() for part, decibels in levels]
    samples = np.concatenate(parts)
    samples += np.random.default_rng(0).normal(0, 3e-5, len(samples))
    assert_each_is_written_in_its_time(whisper.transcribe(samples, RATE), parts, texts)


def test_every_sentence_is_written_wherever_it_stands_in_a_window(whisper, corpora):
    parts, texts = zip(*(sentence(corpora, f"1995-1826-000{n}") for n in range(7)), strict=True)
    transcript = whisper.transcribe(np.concatenate(parts), RATE)
    assert_each_is_written_in_its_time(transcript, parts, texts)
    assert all(segment.diagnostics.no_speech_prob < 0.5 for segment in transcript.segments)


@pytest.mark.parametrize("kind", ["tune", "hold music", "dog-bark", "baby-cry", "chainsaw"])
def test_music_and_noises_get_no_words_and_a_notice(whisper, corpora, caplog, kind):
    if kind == "tune":
        sounds = [plucked_tune(10)]
    elif kind == "hold music":
        if not HOLD_MUSIC.exists():
            pytest.skip("needs Debian's asterisk-moh-opsound-wav")
        sounds = [read_audio(HOLD_MUSIC, RATE)[: 60 * RATE]]
    else:
        sounds = sorted((corpora / "noise" / kind).iterdir())
    assert [each.text for each in whisper.transcribe_many(sounds, RATE)] == [""] * len(sounds)
    assert caplog.text.count("no speech was found") == len(sounds)


def test_the_language_changes_only_where_a_stretch_has_another(whisper, corpora):
    names = ["en-000", "en-001", "de-000", "en-002", "en-003"]
    parts = [np.pad(read_audio(corpora / f"fleurs/fleurs-{name}.ogg", RATE), (0, RATE)) for name in names]
    transcript = whisper.transcribe(np.concatenate(parts), RATE)
    ends = np.cumsum([len(part) / RATE for part in parts])
    spoken = [names[np.searchsorted(ends, sum(segment.span) / 2)][:2] for segment in transcript.segments]
    assert [segment.language for segment in transcript.segments] == spoken
    assert transcript.language == "en" and "de" in spoken
