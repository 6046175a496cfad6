import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import e2e
from e2e.audio.reading import Clip, read_audio
from e2e.frontend.classic import FeatureConfig, extract
from e2e.frontend.classic.pitch import STEP_SECONDS, pitch_features, track_pitch
from e2e.frontend.logmel import FrontendConfig, LogMel
from e2e.frontend.padding import pad
from e2e.frontend.pitched import PitchedLogMel
from tests import tiny

RATE = 16000


def voice(first, last, rate=RATE, lowest_harmonic=1):
    """A second that glides from one pitch to another."""
    phase = 2 * np.pi * np.cumsum(np.geomspace(first, last, rate)) / rate
    return (0.1 * sum(np.sin(n * phase) / n for n in range(lowest_harmonic, 7))).astype(np.float32)


@given(st.floats(70, 450), st.floats(0.9, 1.25), st.sampled_from([8000, 44100]), st.integers(1, 2))
def test_a_glide_is_followed_even_without_its_fundamental(hertz, rise, rate, lowest_harmonic):
    tracked = track_pitch(voice(hertz, rise * hertz, rate, lowest_harmonic), rate)
    expected = hertz * rise ** ((np.arange(100) + 0.5) * STEP_SECONDS)
    np.testing.assert_allclose(tracked.hertz[4:96], expected[4:96], rtol=0.01)
    assert tracked.voicing[4:96].min() > 0.9


def test_noise_and_silence_are_unvoiced():
    noise = np.random.default_rng(0).normal(0, 0.05, RATE).astype(np.float32)
    hertz = track_pitch(np.concatenate([noise, voice(120, 120), 0 * noise]), RATE).hertz
    assert not hertz[:97].any() and hertz[103:197].all() and not hertz[203:].any()
    for samples in (noise[:0], noise[:1], noise[:200], 0 * noise):
        assert np.isfinite(pitch_features(samples, RATE, np.zeros(2))).all()


def test_features_tell_a_rise_from_a_fall_in_any_voice_at_any_gain():
    config = FeatureConfig(pitch=True, normalize="none")
    clips = [Clip(voice(100, 130)), Clip(0.1 * voice(200, 260)), Clip(voice(130, 100))]
    low, high, fall = extract(clips, RATE, config)
    assert low.shape == (100, config.dims) == (100, 48)
    np.testing.assert_allclose(low[8:92, 13:16], high[8:92, 13:16], atol=0.1)
    assert low[8:92, 15].min() > 0 > fall[8:92, 15].max()


def test_real_speech_is_tracked_as_praat_tracks_it(corpora):
    pytest.importorskip("parselmouth")
    from benchmarks.pitch import agreement, both_tracks

    paths = sorted((corpora / "an4").rglob("*.flac"))[::50]
    alike, gross, median = agreement(*both_tracks([read_audio(path, RATE) for path in paths])[:2])
    assert alike > 0.97 and gross < 0.01 and median < 0.003


def test_the_neural_frontend_adds_pitch_whatever_the_padding():
    clips, frontend = [voice(100, 130), voice(200, 150)[:9000]], PitchedLogMel(FrontendConfig()).eval()
    both, frames = frontend(*pad(clips))
    torch.testing.assert_close(both[..., :40], LogMel(FrontendConfig())(*pad(clips))[0])
    torch.testing.assert_close(both[1, : frames[1]], frontend(*pad(clips[1:]))[0][0], atol=1e-4, rtol=0)
    assert both[0, 5:90, 42].min() > 0 > both[1, 5:50, 42].max() and not both[1, frames[1] :].any()


def test_a_config_selects_it(cli, toy_data, tmp_path):
    recipe, pitch = tiny.recipe(tmp_path / "recipe.yaml", epochs=1), ("--model.features", "log-mel+pitch")
    model = e2e.load(tiny.fit(recipe, toy_data, tmp_path / "run", *pitch))
    assert isinstance(model.network.frontend, PitchedLogMel) and model.network.frontend.output_size == 23
    exported = cli("export", tmp_path / "run" / "model.e2e", "--out", tmp_path / "deploy")
    assert exported.status == 2 and "cannot be exported" in exported.err
    live = "--model.encoder.init_args.streaming", "true"
    refused = cli(*tiny.fit_arguments(recipe, toy_data, tmp_path / "live", *pitch, *live))
    assert refused.status == 2 and "cannot stream" in refused.err
