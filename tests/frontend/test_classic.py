from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from e2e.audio.reading import Clip
from e2e.frontend.classic import FeatureConfig, extract
from e2e.frontend.classic.endpoints import speech_span
from e2e.frontend.classic.features import deltas
from e2e.frontend.classic.spectrum import cut_frames
from lm.support.errors import InputError
from tests.tones import RATE, say

KINDS = ("mfcc", "fbank", "lpc", "lpcc", "plp")
RAW = FeatureConfig(dither=0, deltas=0, normalize="none")
SPEECH = say("bad cab", np.random.default_rng(0))[:16000]


def features(samples, base=RAW, rate=RATE, **changes):
    return extract([Clip(samples)], rate, replace(base, **changes))[0]


@pytest.mark.parametrize("rate", [8000, 16000])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {}),
        ({"energy": True, "lifter": 0}, {"use_energy": True, "energy_floor": 0, "cepstral_lifter": 0}),
        ({"window": "hann", "preemphasis": 0.5}, {"window_type": "hanning", "preemphasis_coefficient": 0.5}),
        ({"kind": "fbank", "bands": 30, "high_hertz": 3500}, {"num_mel_bins": 30, "high_freq": 3500}),
    ],
)
def test_mel_features_are_kaldis(ours, theirs, rate):
    import torch
    from torchaudio.compliance import kaldi

    peer = getattr(kaldi, ours.get("kind", "mfcc"))
    options = {"window_type": "hamming", "snip_edges": False, "sample_frequency": rate} | theirs
    expected = peer(torch.from_numpy(SPEECH * 32768)[None], **options)
    np.testing.assert_allclose(features(SPEECH * 32768, rate=rate, **ours), expected, atol=0.01)


def test_deltas_are_torchaudios():
    import torch
    from torchaudio.functional import compute_deltas

    found = features(SPEECH, deltas=2)
    first = compute_deltas(torch.from_numpy(found[:, :13].T))
    np.testing.assert_allclose(found[:, 13:], torch.cat([first, compute_deltas(first)]).T, atol=1e-4)
    np.testing.assert_allclose(deltas(3.0 * np.arange(20)[:, None], 4)[4:-4], 3)


def test_the_predictor_solves_the_normal_equations():
    found = features(SPEECH, kind="lpc", preemphasis=0)
    for frame, row in list(zip(cut_frames(SPEECH, RATE, RAW), found, strict=True))[::7]:
        shaped = frame * scipy.signal.get_window("hamming", 400, fftbins=False)
        lags = scipy.signal.correlate(shaped, shaped)[399:412]
        predictor = scipy.linalg.solve_toeplitz(lags[:-1], lags[1:])
        np.testing.assert_allclose(row, [np.log(lags[0] - predictor @ lags[1:]), *predictor], atol=2e-3)


def test_predictor_cepstra_are_those_of_the_all_pole_spectrum():
    cepstra = features(SPEECH, kind="lpcc", cepstra=20, lifter=0)
    for row, found in list(zip(features(SPEECH, kind="lpc"), cepstra, strict=True))[::7]:
        log_power = row[0] - 2 * np.log(np.abs(np.fft.rfft([1, *-row[1:]], 1 << 15)))
        np.testing.assert_allclose(found, np.fft.irfft(log_power)[:20], atol=1e-3)


@pytest.mark.parametrize("hertz", [500, 1500, 4000])
def test_the_plp_spectrum_peaks_at_a_tone_and_grows_by_the_cube_root(hertz):
    tone = np.sin(2 * np.pi * hertz * np.arange(4000) / RATE) + np.random.default_rng(0).normal(0, 0.01, 4000)
    quiet, loud = (features(gain * tone, kind="plp", cepstra=40, lifter=0)[10] for gain in (1, 8))
    band = np.fft.hfft(quiet, 48)[:25].argmax() - 1
    assert abs(band - features(tone, kind="fbank")[10].argmax()) <= 1
    np.testing.assert_allclose(loud - quiet, [np.log(4)] + [0] * 39, atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("length", [0, 1, 160, 400, 48000])
@pytest.mark.parametrize("dither", [0, 1e-4])
def test_short_silent_and_clipped_audio_gives_finite_numbers(kind, length, dither):
    config = FeatureConfig(kind, dither=dither, subtraction=2, endpoint_db=30, normalize_variance=True)
    for samples in (np.zeros(length), np.sign(np.sin(np.arange(length) * np.pi / 8))):
        found = features(samples, config)
        assert found.shape == (length // 160, config.dims)
        assert found.dtype == np.float32 and np.isfinite(found).all()


@pytest.mark.parametrize("kind", KINDS)
def test_gain_changes_nothing(kind):
    config = FeatureConfig(kind)
    np.testing.assert_allclose(features(SPEECH / 10, config), features(SPEECH, config), atol=0.01)


def test_a_speakers_clips_are_normalised_together():
    clips = [Clip(SPEECH, speaker="a"), Clip(SPEECH), Clip(SPEECH / 10, speaker="a"), Clip(SPEECH / 10)]
    loud, alone, quiet, other = extract(
        clips, RATE, replace(RAW, normalize="speaker", normalize_variance=True)
    )
    for frames in (np.vstack([loud, quiet]), alone, other):
        np.testing.assert_allclose(frames.mean(axis=0), 0, atol=1e-4)
        np.testing.assert_allclose(frames.std(axis=0), 1, atol=1e-4)
    assert loud[:, 0].mean() > 0.5
    assert abs(extract(clips, RATE, replace(RAW, normalize="utterance"))[0][:, 0].mean()) < 1e-4


def test_end_points_enclose_the_loud_part():
    samples = np.random.default_rng(0).normal(0, 0.001, RATE)
    samples[4800:9600] += np.sin(np.arange(4800))
    span = speech_span(samples, RATE, replace(RAW, endpoint_db=30))
    assert (span.start, span.stop) == (30 - 4, 60 + 4)
    np.testing.assert_array_equal(features(samples, endpoint_db=30), features(samples)[span])


def test_spectral_subtraction_removes_noise_and_spares_the_signal():
    noisy = SPEECH + np.random.default_rng(1).normal(0, 0.02, len(SPEECH))
    before, after = (features(noisy, kind="fbank", subtraction=factor) for factor in (0, 2))
    assert (before - after)[:12].mean() > 1.5
    assert abs(before.max() - after.max()) < 0.05


@pytest.mark.parametrize(
    "changes", [{"kind": "mfc"}, {"cepstra": 24}, {"frame_seconds": 0}, {"high_hertz": 9000}, {"deltas": -1}]
)
def test_bad_settings_are_named(changes):
    with pytest.raises(InputError, match=next(iter(changes))):
        features(SPEECH, **changes)
