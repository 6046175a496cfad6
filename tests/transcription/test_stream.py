import contextlib
import io
import json
import signal
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import soxr
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import e2e
from e2e.audio.pcm import Pcm
from e2e.audio.recording import as_floats
from e2e.frontend.streaming import StreamingCache
from e2e.recognizers.base import PRETRAINED_CLIP_SECONDS, Origin
from e2e.search.settings import SearchSettings
from tests import tiny
from tests.tones import RATE, WORDS, say
from tests.transcription.fakes import ChordRecognizer

SAID = ("bad cab", "ace bed dab", "cab")


def hiss(seconds):
    return np.random.default_rng(1).normal(0, 0.003, round(seconds * RATE)).astype(np.float32)


@pytest.fixture(scope="module")
def talk():
    """Three utterances with long pauses, and when each begins."""
    random = np.random.default_rng(5)
    parts = [part for text in SAID for part in (hiss(3.1), say(text, random))]
    return np.concatenate(parts), np.cumsum([len(part) for part in parts])[::2] / RATE + 0.15


def run(recognizer, blocks, rate=RATE):
    stream = recognizer.stream(sample_rate=rate)
    return [result for block in blocks for result in stream.feed(block)] + stream.finish()


def finals(results):
    return [result.text for result in results if result.final]


@pytest.mark.parametrize("encoder", ["streaming", "streaming patches"])
@settings(max_examples=12)
@given(st.integers(1, 70_000), st.integers(1, 12))
def test_a_stream_gives_the_frames_of_the_whole_file_under_the_same_mask(encoder, length, chunk):
    network, past, steps = tiny.network(encoder), StreamingCache(), []
    samples = torch.randn(1, length) * torch.rand(length // 800 + 1).repeat_interleave(800)[:length] ** 4
    with torch.inference_mode():
        whole, frames = network(samples, torch.tensor([length]), chunk)
        for piece in samples.split(round(chunk * network.frame_seconds * RATE), dim=1):
            steps.append(network.step(piece, past))
            past = StreamingCache(past.states)
    assert whole.shape[1] == frames
    torch.testing.assert_close(torch.cat(steps, dim=1), whole, atol=2e-4, rtol=0)


@pytest.mark.parametrize("search", ["transducer", "ctc", "greedy"])
def test_words_come_while_they_are_said_with_times_from_the_start(toy_transducer, talk, search):
    results = run(e2e.load(toy_transducer, search=search, chunk=0.32), [talk[0]])
    assert finals(results) == list(SAID)
    assert [result.start for result in results if result.final] == pytest.approx(talk[1], abs=0.35)
    assert (
        not results[0].final and "bad cab".startswith(results[0].text) and results[0].end < talk[1][0] + 0.8
    )


@pytest.mark.parametrize("rate", [16000, 22050])
@pytest.mark.parametrize("model", ["toy_transducer", "toy_hybrid"])
def test_how_the_audio_is_cut_changes_nothing(request, talk, model, rate):
    recognizer, samples = e2e.load(request.getfixturevalue(model)), soxr.resample(talk[0], RATE, rate)
    cuts = np.sort([*np.random.default_rng(0).integers(0, len(samples), 60), 0, 1, 2, 2])
    results = run(recognizer, [samples], rate)
    assert results == run(recognizer, np.split(samples, cuts), rate)
    assert finals(results) == list(SAID)


@pytest.mark.parametrize("model", ["toy_transducer", "toy_hybrid"])
def test_speech_without_a_pause_is_cut_between_words(request, model):
    random = np.random.default_rng(3)
    said = random.choice(WORDS, 90).tolist()
    heard = finals(run(e2e.load(request.getfixturevalue(model), search="ctc"), [say(" ".join(said), random)]))
    assert len(heard) > 2 and " ".join(heard).split() == said


@pytest.mark.parametrize("use_of_ctc", [{"rescore": True}, {"ctc_weight": 0.4}])
def test_lms_and_both_heads_work_live(toy_transducer, toy_data, talk, tmp_path, cli, use_of_ctc):
    cli("lm", "ngram", toy_data / "train.jsonl", "--out", tmp_path / "lm.bin")
    recognizer = e2e.load(toy_transducer, lm=tmp_path / "lm.bin", prior_weight=0.2, nbest=2, **use_of_ctc)
    results = run(recognizer, [talk[0]])
    assert finals(results) == list(SAID)
    assert all(results[-1].hypothesis.parts[name] for name in ("ctc", "transducer", "lm", "prior"))


@pytest.mark.parametrize("model", ["toy_transducer", "toy_hybrid"])
def test_odd_feeds_lose_nothing(request, talk, model):
    recognizer = e2e.load(request.getfixturevalue(model))
    for blocks in ([], [[]], [[0.5]], [np.zeros(50_000)], [hiss(6)]):
        assert run(recognizer, blocks) == []
    stream, first = recognizer.stream(), talk[0][: round(4.4 * RATE)]
    results = stream.feed((first * 32767).astype("<i2").tobytes())
    for bad, cause in (
        ([0.0, np.nan], "NaN or infinite samples, the first at 4.40 s"),
        (b"abc", "odd number"),
    ):
        with pytest.raises(e2e.InputError, match=cause):
            stream.feed(bad)
    results += stream.flush() + stream.feed(np.stack([first, first], axis=1)) + stream.finish()
    assert finals(results) == ["bad cab"] * 2 and results[-1].start == pytest.approx(
        4.4 + talk[1][0], abs=0.35
    )
    with pytest.raises(e2e.InputError, match="finished"):
        stream.feed(first)


@pytest.mark.parametrize("model", ["toy_transducer", "toy_hybrid"])
def test_silence_is_not_held(request, model):
    stream = e2e.load(request.getfixturevalue(model)).stream()
    stream.feed(hiss(12))
    assert len(stream._decoder.buffer) < 4 * RATE


def wav(samples, rate=RATE, subtype="PCM_16", container="WAV"):
    soundfile.write(file := io.BytesIO(), samples, rate, subtype, format=container)
    return file.getvalue()


@given(
    st.sampled_from(["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"]),
    st.sampled_from(["WAV", "WAVEX"]),
    st.integers(1, 3),
    st.integers(1, 200),
)
def test_a_wav_header_is_understood_wherever_it_is_cut(subtype, container, channels, size):
    data = wav(np.random.default_rng(0).uniform(-1, 1, (50, channels)), 8000, subtype, container)
    pcm, tagged = Pcm(), data + b"LIST\4\0\0\0INFO"
    read = [pcm.samples(tagged[first : first + size]) for first in range(0, len(tagged), size)]
    samples = np.concatenate([as_floats(each).ravel() for each in read])
    assert pcm.rate == 8000 and samples == pytest.approx(
        soundfile.read(io.BytesIO(data))[0].ravel(), abs=1e-6
    )


@pytest.mark.parametrize(
    ("data", "cause"),
    [(wav(np.zeros(9), subtype="ULAW"), "not plain PCM"), (wav(np.zeros(9), container="FLAC"), "is FLAC")],
)
def test_coded_audio_is_not_taken_for_samples(data, cause):
    with pytest.raises(e2e.InputError, match=cause):
        Pcm().samples(data)


def printed(out):
    rows = [json.loads(line) for line in out.splitlines()]
    assert all(set(row) == {"text", "final", "start", "end", *["words"] * row["final"]} for row in rows)
    return [row["text"] for row in rows if row["final"]]


def test_the_command_reads_files_and_pipes(toy_transducer, talk, tmp_path, cli, monkeypatch):
    fast = soxr.resample(talk[0], RATE, 24000)
    soundfile.write(tmp_path / "talk.flac", fast, 24000)
    assert printed(cli("stream", toy_transducer, tmp_path / "talk.flac").out) == list(SAID)

    def piped(data, *flags):
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BufferedReader(io.BytesIO(data))))
        done = cli("stream", toy_transducer, "-", "--device", "cpu", "--precision", "float32", *flags)
        return done.status, printed(done.out), done.err

    chosen = "Recognising on the CPU in float32.\n"
    assert piped(wav(fast, 24000)) == (0, list(SAID), chosen)
    assert piped(b"") == (0, [], chosen)
    status, texts, warning = piped(wav(fast, 24000)[44:] + b"\0", "--rate", 24000)
    assert (status, texts) == (0, list(SAID)) and "inside a sample" in warning
    status, texts, error = piped(wav(np.concatenate([talk[0], hiss(0.3), [np.nan]]), subtype="FLOAT"))
    assert (status, texts) == (2, list(SAID)) and "NaN" in error


def test_ctrl_c_prints_the_words_so_far(toy_transducer, talk):
    command = [sys.executable, "-m", "e2e", "stream", toy_transducer, "-", "--chunk", "0.16"]
    # A suite that runs in the background ignores SIGINT, and its children would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    signal.signal(signal.SIGINT, previous)
    with process:
        process.stdin.write(wav(talk[0][: round(4.6 * RATE)])[44:])
        process.stdin.flush()
        while json.loads(process.stdout.readline())["text"] != "bad cab":
            pass
        process.send_signal(signal.SIGINT)
        assert (printed(process.stdout.read()), process.wait()) == (["bad cab"], 130)


class Microphone:
    """What the sounddevice package offers. It is unplugged once it has given its samples."""

    PortAudioError, active = type("PortAudioError", (Exception,), {}), False

    def __init__(self, samples):
        self.samples = samples

    def query_devices(self, kind):
        if self.samples is None:
            raise self.PortAudioError("Error querying device -1")
        return {"default_samplerate": float(RATE)}

    def InputStream(self, blocksize, callback, **_):
        for first in range(0, len(self.samples), blocksize):
            callback(self.samples[first : first + blocksize, None], blocksize, None, None)
        return contextlib.nullcontext(self)


def test_a_microphone_that_is_missing_or_unplugged(toy_transducer, talk, cli, monkeypatch):
    for samples, texts, cause in ((None, [], "No microphone"), (talk[0], list(SAID), "plugged in")):
        monkeypatch.setitem(sys.modules, "sounddevice", Microphone(samples))
        done = cli("stream", toy_transducer)
        assert (done.status, printed(done.out)) == (2, texts) and cause in done.err


def test_evaluate_and_tune_take_a_chunk(toy_transducer, toy_data, tmp_path, cli):
    cli("lm", "ngram", toy_data / "train.jsonl", "--out", tmp_path / "lm.bin")
    flags = "--chunk", 0.32, "--lm", tmp_path / "lm.bin", "--trials", 4, "--out", tmp_path / "tuned.yaml"
    assert cli("tune", toy_transducer, toy_data / "dev.jsonl", *flags).status == 0
    flags = "--config", tmp_path / "tuned.yaml", "--out", tmp_path / "live"
    assert cli("evaluate", toy_transducer, toy_data / "test.jsonl", *flags).status == 0
    result = json.loads((tmp_path / "live" / "result.json").read_text())
    assert result["settings"]["chunk"] == 0.32 and result["wer"] == 0


def test_an_utterance_after_a_pause_is_decoded_as_if_it_came_first(toy_transducer):
    recognizer = e2e.load(toy_transducer, chunk=0.32)
    step = recognizer.listener().step
    random = np.random.default_rng(2)
    earlier, later = (np.concatenate([hiss(1.5), say(text, random), hiss(1.5)]) for text in SAID[:2])
    earlier = earlier[: len(earlier) // step * step]
    alone, after = (run(recognizer, blocks)[-1] for blocks in ([later], [8 * earlier, later]))
    assert alone.text == after.text == SAID[1]
    assert after.hypothesis.score == pytest.approx(alone.hypothesis.score, abs=1e-3)


@pytest.mark.parametrize(("vad", "is_prompt"), [("neural", True), ("energy", True), ("off", False)])
def test_the_vad_ends_an_utterance_within_a_second(vad, is_prompt):
    stream = ChordRecognizer().stream(settings=SearchSettings(vad=vad))
    early = stream.feed(np.concatenate([hiss(0.5), say("bad cab", np.random.default_rng(0)), hiss(1.2)]))
    assert bool(early) == is_prompt
    assert finals(early + stream.finish()) == ["bad cab"]


def test_the_neural_vad_keeps_music_from_a_pretrained_model():
    time = np.arange(RATE // 4) / RATE
    notes = [
        0.3 * np.sin(2 * np.pi * hertz * time) * np.exp(-12 * time) for hertz in (400, 550, 700, 1000) * 4
    ]
    recognizer = ChordRecognizer()
    recognizer.origin = Origin("pretrained")
    recognizer.clip_seconds = PRETRAINED_CLIP_SECONDS
    for vad, has_words in (("neural", False), ("energy", True)):
        found = run(recognizer.with_settings(SearchSettings(vad=vad)), [*notes, hiss(1.5)])
        assert bool(found) == has_words
