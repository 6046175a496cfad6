"""e2e enhance: each method against a known clean signal or a peer, long recordings, files and recognition."""

import json
import tracemalloc

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import fftconvolve

import e2e
from e2e.audio.reading import read_audio
from e2e.audio.recording import Recording, open_recording
from e2e.enhancement import dereverberation
from e2e.enhancement.beamforming import mvdr_weights
from e2e.enhancement.enhancer import METHODS, Enhancer
from e2e.enhancement.stft import inverse_stft, stft
from tests.tones import RATE, say

DELAYS = (0, 3, -5, 8)


@pytest.fixture(scope="module")
def clean():
    return say("bad cab ace bed dab bad cab", np.random.default_rng(0))


def at_microphones(samples, snr_db=5):
    """The samples at four microphones, each with its own delay and its own white noise."""
    noise = np.random.default_rng(0).normal(0, samples.std() * 10 ** (-snr_db / 20), (4, len(samples)))
    return (np.stack([np.roll(samples, delay) for delay in DELAYS]) + noise).astype(np.float32)


def enhanced(methods, samples, rate=RATE):
    microphones = [open_recording(channel, rate) for channel in samples]
    return np.hstack([*Enhancer.parse(methods).stream(microphones, rate, "test")])


def si_sdr(estimate, reference):
    correlation = np.corrcoef(estimate, reference)[0, 1]
    return 10 * np.log10(correlation**2 / (1 - correlation**2))


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(1, 700), st.sampled_from([16, 64]))
def test_the_inverse_stft_gives_the_samples_back(length, hop):
    samples = np.random.default_rng(length).normal(size=(2, length)).astype(np.float32)
    assert np.allclose(inverse_stft(stft(samples, hop), hop, length), samples, atol=1e-5)


@pytest.mark.parametrize(
    ("method", "gain_db"), [("spectral-subtraction", 6), ("wiener", 6), ("delay-and-sum", 5.8), ("mvdr", 8)]
)
def test_noise_is_reduced(clean, method, gain_db):
    """Averaging four independent noises gains 6.02 dB."""
    noisy = at_microphones(clean)
    assert si_sdr(enhanced(method, noisy)[0], clean) > si_sdr(noisy[0], clean) + gain_db


def test_mvdr_removes_a_noise_that_comes_from_one_direction(corpora):
    speech = read_audio(min(corpora.glob("librispeech-10h/dev/*/*/*.opus")), RATE)
    noise = np.resize(read_audio(min(corpora.glob("noise/chainsaw/*")), RATE), len(speech))
    noise *= speech.std() / noise.std() * 10 ** (-5 / 20)
    noisy = at_microphones(speech, 40) + np.stack([np.roll(noise, delay) for delay in (0, -6, 4, 1)])
    assert si_sdr(enhanced("mvdr", noisy)[0], speech) > 5 + 6


def test_for_one_loud_source_the_weights_are_those_of_the_textbook():
    random = np.random.default_rng(0)
    mixing = random.normal(size=(3, 4)) + 1j * random.normal(size=(3, 4))
    steering = mixing[:, :1] / mixing[0, 0]
    noise = mixing[:, 1:] @ mixing[:, 1:].conj().T + np.eye(3)
    weights = mvdr_weights((1e4 * steering @ steering.conj().T + noise)[None], noise[None])[0]
    textbook = np.linalg.solve(noise, steering) / (steering.conj().T @ np.linalg.solve(noise, steering))
    assert weights.conj().T @ steering == pytest.approx(1, abs=1e-3)
    floor = 0.05  # the share of the other directions that is kept
    assert np.allclose(weights, (1 - floor) * textbook + floor * np.eye(3, 1), atol=1e-3)


def test_wpe_removes_late_reverberation():
    random = np.random.default_rng(0)
    dry = random.normal(size=5 * RATE) * np.repeat(random.random(50) ** 6, RATE // 10)
    responses = 0.05 * random.normal(size=(4, RATE // 2)) * np.exp(-np.arange(RATE // 2) / 1600)
    responses[:, 0] = 1
    early = fftconvolve(dry, responses[0, :800])[: len(dry)]
    wet = fftconvolve(dry[None], responses)[:, : len(dry)].astype(np.float32)
    assert si_sdr(enhanced("wpe", wet)[0], early) > si_sdr(wet[0], early) + 3


def test_wpe_agrees_with_nara_wpe(monkeypatch):
    peer = pytest.importorskip("nara_wpe.wpe", reason="needs the peer nara_wpe")
    monkeypatch.setattr(dereverberation, "_LOADING", 0)
    spectra = np.random.default_rng(0).normal(size=(3, 2, 200, 2)) @ [1, 1j]
    assert np.allclose(dereverberation.prediction_error(spectra, 5), peer.wpe(spectra, 5, 3, iterations=2))


@pytest.mark.parametrize("method", METHODS)
def test_odd_recordings_keep_their_length_and_stay_finite(clean, method):
    noisy = at_microphones(clean[:RATE])[:2]
    gap = np.pad(noisy, ((0, 0), (RATE // 2, 0)))
    for samples in (noisy[:, :3], 0 * noisy, gap, noisy[[0, 0]], noisy * [[0], [1e-6]], 1 + 0 * noisy):
        output = enhanced(method, samples, 8000)
        assert output.shape[1] == samples.shape[1] and np.isfinite(output).all()


def test_chunks_join_without_a_seam_in_bounded_memory(monkeypatch):
    monkeypatch.setitem(METHODS, "wiener", lambda samples, rate: samples)
    block = np.random.default_rng(0).normal(size=7777).astype(np.float32)
    hour = Recording("hour", lambda rate: (block for _ in range(3600 * rate // len(block))))
    position = 0
    tracemalloc.start()
    for (samples,) in Enhancer(("wiener",)).stream([hour], 1000, "hour"):
        assert np.allclose(samples, block[(position + np.arange(len(samples))) % len(block)], atol=1e-5)
        position += len(samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert position == 3600_000 // len(block) * len(block)
    assert peak < position * block.itemsize / 10


def test_the_command_keeps_rate_depth_and_length_and_joins_files(cli, clean, tmp_path):
    noisy = at_microphones(clean[:RATE]) / 2
    soundfile.write(tmp_path / "array.wav", noisy.T, 22050, "PCM_24")
    for number, channel in enumerate(noisy):
        soundfile.write(tmp_path / f"mic{number}.wav", channel, 22050, "PCM_24")
    for method, channels in (("wiener", 4), ("wpe,mvdr", 1)):  # the second replaces the first
        assert (
            cli("enhance", tmp_path / "array.wav", "--method", method, "--out", tmp_path / "a.flac").status
            == 0
        )
        info = soundfile.info(tmp_path / "a.flac")
        assert (info.samplerate, info.frames, info.channels, info.subtype) == (
            22050,
            RATE,
            channels,
            "PCM_24",
        )
    cli("enhance", *sorted(tmp_path.glob("mic*")), "--method", "wpe,mvdr", "--out", tmp_path / "b.wav")
    assert np.allclose(
        soundfile.read(tmp_path / "a.flac")[0], soundfile.read(tmp_path / "b.wav")[0], atol=1e-5
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("mono.wav --method mvdr --out new.wav", "mono.wav: has a single channel"),
        ("mono.wav --method delay-and-sum --out new.wav", "mono.wav: has a single channel"),
        ("mono.wav --method weiner --out new.wav", "Did you mean wiener?"),
        ("mono.wav --method wiener --out mono.wav --overwrite", "one of the inputs"),
        ("mono.wav --method wiener --out other.wav", "this command did not write"),
        ("mono.wav --method wiener --out new.mp3", "Name a .wav or a .flac"),
        ("mono.wav other.wav --method wiener --out new.wav", "is no beamformer"),
    ],
)
def test_bad_input(cli, clean, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    for name in ("mono.wav", "other.wav"):
        soundfile.write(name, clean[:RATE], RATE)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = cli("enhance", *arguments.split())
    assert done.status == 2 and message in done.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_enhancing_before_recognition(cli, toy_hybrid, tmp_path):
    text = "bad cab ace"
    soundfile.write(
        tmp_path / "array.wav", at_microphones(say(text, np.random.default_rng(0)), -10).T / 4, RATE
    )
    (tmp_path / "test.jsonl").write_text(json.dumps({"audio_filepath": "array.wav", "text": text}))
    assert cli("transcribe", toy_hybrid, tmp_path / "array.wav", "--enhance", "mvdr").out.strip() == text
    plain = e2e.evaluate(toy_hybrid, tmp_path / "test.jsonl", tmp_path / "plain")
    cleaned = e2e.evaluate(toy_hybrid, tmp_path / "test.jsonl", tmp_path / "mvdr", enhance="mvdr")
    assert cleaned.wer == 0 < plain.wer
    assert cli("compare", tmp_path / "plain", tmp_path / "mvdr", "--out", tmp_path / "both.html").status == 0
    with pytest.raises(e2e.InputError, match="give one channel"):
        e2e.evaluate(toy_hybrid, tmp_path / "test.jsonl", noise="generated", enhance="mvdr")
