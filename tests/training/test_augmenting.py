import json
from collections import Counter

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from e2e import InputError
from e2e.audio.noise import NoiseBank, RirBank
from e2e.frontend.padding import pad
from e2e.training.recutting import recut
from e2e.training.speech_data import SpeechBatch
from tests import tiny

seeds = st.integers(0, 10_000)


@given(seeds, st.floats(0, 1), st.floats(1, 8))
def test_recutting_keeps_each_word_with_its_samples_and_states(seed, progress, seconds):
    """Word n lasts n steps of ten samples, and all of those are n."""
    random = np.random.default_rng(seed)
    rows = [random.integers(5, 90, random.integers(1, 12)) for _ in range(3)]
    taught = [np.concatenate([[(n, 1)] + [(n, 0)] * (n - 1) for n in row]) for row in rows]
    samples = pad([np.repeat(row, 10 * row).astype(np.float32) for row in rows])
    texts = [" ".join(map(str, row)) for row in rows]
    new = recut(
        SpeechBatch(list("abc"), texts, *samples, samples[1] / 1000, pad(taught)), seconds, progress, random
    )
    assert Counter(" ".join(new.texts).split()) == Counter(" ".join(texts).split())
    for text, sound, length, states, steps in zip(
        new.texts, new.samples, new.lengths, *new.frame_targets, strict=True
    ):
        words = np.array(text.split(), int)
        assert sound[:length].tolist() == np.repeat(words, 10 * words).tolist()
        assert states[:steps, 0].tolist() == np.repeat(words, words).tolist()
    assert new.seconds.max() <= 1.5 * seconds + 0.9


@pytest.fixture(scope="module")
def noises(tmp_path_factory):
    """A short hiss, and a long silence with a click."""
    folder = tmp_path_factory.mktemp("noises")
    soundfile.write(folder / "hiss.flac", np.random.default_rng(0).uniform(-0.1, 0.1, 900), 16000)
    soundfile.write(folder / "click.wav", np.pad(np.ones(400) / 2, 4000), 8000)
    return folder, NoiseBank.open(folder, 8000)


@given(seeds, st.floats(-10, 40), st.integers(400, 20_000))
def test_noise_lies_as_far_below_the_speech_as_asked(noises, seed, decibels, length):
    speech = np.sin(np.arange(length, dtype=np.float32))
    added = noises[1].add(speech, decibels, np.random.default_rng(seed)) - speech
    assert 10 * np.log10((speech**2).sum() / (added**2).sum()) == pytest.approx(decibels, abs=0.01)


def test_a_room_keeps_the_time_of_the_direct_sound(tmp_path):
    soundfile.write(tmp_path / "room.wav", [0, 0, 0, 0.8, 0, 0.6], 8000, "FLOAT")
    click, random = np.array([0, 1, 0, 0, 0], np.float32), np.random.default_rng(0)
    assert RirBank.open(tmp_path, 8000).reverberate(click, random) == pytest.approx(
        [0, 0.8, 0, 0.6, 0], abs=1e-6
    )
    soundfile.write(tmp_path / "room.wav", np.zeros(9), 8000)
    for source, cause in ((tmp_path, "no audio that is not silent"), (tmp_path / "nothing", "no such file")):
        with pytest.raises(InputError, match=cause):
            RirBank.open(source, 8000)


def test_training_in_noise_is_seeded_and_changes_the_weights(toy_data, tmp_path):
    config = tiny.recipe(tmp_path / "recipe.yaml", epochs=1)
    noisy = "--model.augmentation.background=generated", "--model.augmentation.rooms=generated"
    models = [
        tiny.fit(config, toy_data, tmp_path / n, *more) for n, more in (("a", noisy), ("b", noisy), ("c", ()))
    ]
    first, again, clean = map(tiny.weights, models)
    assert first == again != clean


def test_evaluating_in_noise(cli, toy_hybrid, toy_data, noises, tmp_path):
    def wer(name, *flags):
        cli("evaluate", toy_hybrid, toy_data / "test.jsonl", "--search=ctc", "--out", tmp_path / name, *flags)
        return json.loads((tmp_path / name / "result.json").read_text())["wer"]

    loud = "--noise", noises[0] / "hiss.flac", "--snr", -30
    assert wer("clean") == wer("faint", *loud[:3], 60) == 0 < wer("loud", *loud) == wer("again", *loud)
    assert "added noise" in cli("compare", tmp_path / "clean", tmp_path / "loud").err
    assert "--noise" in cli("evaluate", toy_hybrid, toy_data / "test.jsonl", "--snr=5", "--out", tmp_path).err
