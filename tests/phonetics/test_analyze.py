"""e2e analyze, on synthetic vowels whose truth is known, and on real speech beside Praat."""

import csv

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from praatio.textgrid import openTextgrid
from scipy.signal import lfilter

from e2e.audio.reading import read_audio, resample
from e2e.hypothesis import Word
from e2e.phonetics import analysis as analysis_module
from e2e.phonetics.analysis import Analysis
from e2e.phonetics.formants import burg
from tests.tones import say
from tests.vowels import RATE, VOICES, vowel

HEED, HOD = VOICES["men"][1][0], VOICES["men"][1][4]


def table(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


@pytest.fixture(scope="module")
def two_vowels():
    """Silence, [i] at 110 Hz from 0.3 s to 0.7 s, a pause, and [ɑ] at 140 Hz from 1.2 s to 1.6 s."""
    silence = np.zeros(RATE // 10, np.float32)
    first, second = vowel(HEED, 110, 0.4, glide=0), vowel(HOD, 140, 0.4, glide=0)
    return np.concatenate([*[silence] * 3, first, *[silence] * 5, second, *[silence] * 2])


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.floats(0.1, 3), st.floats(0.5, 0.98))
def test_burg_recovers_an_autoregressive_process(angle, radius):
    coefficients = [2 * radius * np.cos(angle), -(radius**2)]
    samples = lfilter([1], np.r_[1, -np.array(coefficients)], np.random.default_rng(0).normal(size=20_000))
    assert burg(samples[None], 3)[0] == pytest.approx([*coefficients, 0], abs=0.03)


@pytest.mark.parametrize("voice", VOICES)
@pytest.mark.parametrize("count", [3, 7])
def test_formants_are_within_5_percent_of_the_truth(voice, count):
    pitch, vowels = VOICES[voice]
    for formants in vowels:
        row = Analysis.of(vowel(formants[:count], pitch, 0.3), "vowel").summary()
        assert [row["f1_hz"], row["f2_hz"], row["f3_hz"]] == pytest.approx(formants[:3], rel=0.05)
        assert row["pitch_hz"] == pytest.approx(pitch, rel=0.02)


def test_formants_and_intensity_agree_with_praat(corpora):
    parselmouth = pytest.importorskip("parselmouth", reason="needs the peer praat-parselmouth")
    samples = read_audio(min(corpora.glob("librispeech-10h/dev/*/*/*.opus")), RATE)
    ours = Analysis.of(samples, "speech")
    sound = parselmouth.Sound(samples.astype(float), RATE)
    formants = sound.to_formant_burg(maximum_formant=ours.formant_ceiling)
    theirs = [[formants.get_value_at_time(n, time) for n in (1, 2, 3)] for time in ours.times[ours.pitch > 0]]
    assert np.nanmedian(ours.formants[:, :3], axis=0) == pytest.approx(np.nanmedian(theirs, axis=0), rel=0.05)
    intensity = sound.to_intensity()
    assert np.median(np.abs(np.interp(intensity.xs(), ours.times, ours.intensity) - intensity.values)) < 0.5


def test_the_intensity_of_a_sine_is_its_sound_pressure_level():
    sine = np.sqrt(2) * 0.2 * np.sin(2 * np.pi * 200 * np.arange(RATE) / RATE)  # 0.2 Pa is 80 dB
    assert np.median(Analysis.of((sine + 0.1).astype(np.float32), "sine").intensity) == pytest.approx(
        80, abs=0.05
    )


def test_chunks_change_nothing(two_vowels, monkeypatch):
    whole = Analysis.of(two_vowels, "vowels")
    monkeypatch.setattr(analysis_module, "_CHUNK_FRAMES", 50)
    chunked = Analysis.of(two_vowels, "vowels")
    assert np.allclose(chunked.pitch, whole.pitch, rtol=0.01, equal_nan=True)
    assert chunked.summary() == pytest.approx(whole.summary(), rel=0.01)


def test_aligned_words_are_snapped_to_the_pauses(two_vowels):
    words = Analysis.of(two_vowels, "").snapped_to_pauses([Word("i", 0.4, 0.9, 1), Word("a", 1.0, 1.5, 1)])
    assert [time for word in words for time in (word.start, word.end)] == pytest.approx(
        [0.3, 0.7, 1.2, 1.6], abs=0.03
    )


def test_the_files_and_the_words_of_a_timed_text(cli, two_vowels, tmp_path):
    soundfile.write(tmp_path / "talk.wav", resample(two_vowels, RATE, 44100), 44100)
    (tmp_path / "talk.ctm").write_text("talk 1 0.3 0.4 heed\ntalk 1 1.2 0.4 $hɑd$\n", "utf-8")
    out = tmp_path / "out"
    done = cli("analyze", tmp_path / "talk.wav", tmp_path / "talk.ctm", "--out", out)
    assert done.status == 0 and "speaking rate" in done.out, done.err
    words = table(out / "talk.words.csv")
    for row, pitch, formants, pause in zip(words, (110, 140), (HEED, HOD), (0.5, 0), strict=True):
        measured = [float(row[name]) for name in ("pitch_hz", "f1_hz", "f2_hz", "f3_hz", "pause_after")]
        assert measured == pytest.approx([pitch, *formants[:3], pause], rel=0.08)
    (summary,) = table(out / "talk.summary.csv")
    assert (summary["pauses"], summary["syllables"], summary["words"]) == ("1", "2", "2")
    assert float(summary["syllables_per_second"]) == pytest.approx(2 / 1.3, rel=0.05)
    assert float(summary["articulation_rate"]) == pytest.approx(2 / 0.8, rel=0.1)
    frames = table(out / "talk.frames.csv")
    assert len(frames) == 180 and frames[90]["pitch_hz"] == frames[90]["f1_hz"] == ""
    grid = openTextgrid(str(out / "talk.TextGrid"), includeEmptyIntervals=False)
    assert [len(grid.getTier(name).entries) for name in ("words", "silences", "syllables")] == [2, 1, 2]
    assert Image.open(out / "talk.png").width > 1000

    again = ["analyze", tmp_path / "talk.wav", out / "talk.TextGrid", "--overwrite", "--out"]
    assert "one of the inputs" in cli(*again, out).err
    assert cli(*again, tmp_path / "again").status == 0
    assert table(tmp_path / "again" / "talk.words.csv") == words


def test_a_plain_text_is_aligned(cli, toy_hybrid, tmp_path):
    soundfile.write(tmp_path / "a.wav", say("bad cab", np.random.default_rng(0)), RATE)
    done = cli("analyze", tmp_path / "a.wav", "bad cab", "--model", toy_hybrid, "--out", tmp_path)
    assert done.status == 0, done.err
    first, second = table(tmp_path / "a.words.csv")
    assert (first["word"], second["word"]) == ("bad", "cab")
    assert float(first["start"]) == pytest.approx(0.15, abs=0.05)
    assert float(first["end"]) <= float(second["start"])


@pytest.mark.parametrize(("level", "length"), [(0, RATE), (0.1, 5 * RATE), (0.1, 50), (0, 0)])
def test_audio_without_a_voiced_sound_is_refused(cli, tmp_path, level, length):
    soundfile.write(tmp_path / "a.wav", np.random.default_rng(0).normal(0, level, length), RATE)
    done = cli("analyze", tmp_path / "a.wav", "--out", tmp_path / "out")
    assert done.status == 2 and "a.wav: has no voiced sound" in done.err
    assert not (tmp_path / "out").exists()
