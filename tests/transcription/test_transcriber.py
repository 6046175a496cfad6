import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from e2e.audio.reading import Clip, read_audio, resample
from e2e.audio.recording import Recording
from e2e.hypothesis import Hypothesis, Word
from e2e.transcription.speaker_clustering import cluster_speakers
from e2e.transcription.stitching import ChunkHypothesis, stitch
from e2e.transcription.transcriber import Transcriber
from e2e.vad.energy import has_speech
from e2e.vad.segmenter import SampleBuffer, Segmenter
from lm.support.errors import InputError
from tests.tones import RATE, WORDS, say
from tests.transcription.fakes import ChordRecognizer, joined, whole_text

RNG = np.random.default_rng(0)
CLIP = say("bad cab ace", RNG)
TIME = np.arange(3 * RATE) / RATE
SILENCES = {
    "nothing": np.zeros(0),
    "one sample": np.ones(1),
    "400 samples": CLIP[3000:3400],
    "zeros": np.zeros(3 * RATE),
    "two minutes of zeros": np.zeros(120 * RATE),
    "offset": np.full(3 * RATE, 0.3),
    "hiss": RNG.normal(0, 0.1, 3 * RATE),
    "a minute of hiss": RNG.normal(0, 0.01, 60 * RATE),
    "hiss between zeros": np.pad(RNG.normal(0, 0.01, RATE), RATE),
    "rumble": lfilter([1], [1, -0.99], RNG.normal(0, 0.01, 3 * RATE)),
    "hum": 0.2 * np.sin(2 * np.pi * 50 * TIME),
    "clipped tone": np.clip(9 * np.sin(2 * np.pi * 440 * TIME), -1, 1),
}


def assert_orderly(words, seconds):
    times = [0, *(time for word in words for time in (word.start, word.end)), seconds]
    assert all(a <= b for a, b in pairwise(times))


@pytest.mark.parametrize("name", SILENCES)
def test_silence_has_no_words(name):
    assert ChordRecognizer().transcribe(SILENCES[name], RATE) == Hypothesis("")


def test_real_speech_is_never_taken_for_silence(corpora):
    for path in sorted((corpora / "fsdd").rglob("6_*.flac")):  # "six" is the shortest and the faintest
        samples, rate = soundfile.read(path, dtype="float32")
        assert has_speech(samples, rate), path
        assert has_speech(samples / 100, rate), path


def test_a_short_clip_reaches_the_model_untouched(tmp_path):
    samples = np.concatenate([CLIP, np.zeros(2 * RATE, np.float32), CLIP])
    soundfile.write(tmp_path / "a.wav", samples, RATE, "FLOAT")
    recognizer = ChordRecognizer()
    assert recognizer.transcribe(tmp_path / "a.wav") == recognizer.recognize([Clip(samples)])[0]
    assert recognizer.batches == [[len(samples) / RATE]] * 2


@pytest.mark.parametrize(
    ("samples", "rate"),
    [
        (CLIP.astype(np.float64) / 1000, RATE),
        (CLIP.tolist(), RATE),
        ((CLIP * 32767).astype(np.int16), RATE),
        ((CLIP * 32767).astype(np.int64), RATE),
        ((CLIP * 127 + 128).astype(np.uint8), RATE),
        (np.stack([CLIP, CLIP]), RATE),
        (np.stack([CLIP, CLIP]).T, RATE),
        (resample(CLIP, RATE, 44_100), 44_100),
    ],
)
def test_samples_of_any_type_and_layout(samples, rate):
    assert ChordRecognizer().transcribe(samples, rate).text == "bad cab ace"


def test_torch_samples():
    import torch

    samples = torch.tensor(CLIP[None], dtype=torch.bfloat16, requires_grad=True)
    assert ChordRecognizer().transcribe(samples, sample_rate=RATE).text == "bad cab ace"


@pytest.mark.parametrize(
    ("samples", "rate", "cause"),
    [
        (CLIP, None, "need their rate"),
        (CLIP, 16, "16 Hz"),
        (CLIP * np.nan, RATE, "NaN"),
        (CLIP[None, None], RATE, "shaped"),
        (b"RIFF", RATE, "audio: is not audio"),
        (["a", "b"], RATE, "must be numbers"),
        ("absent.wav", None, "no such file"),
    ],
)
def test_bad_samples_are_refused(samples, rate, cause):
    with pytest.raises(InputError, match=cause):
        ChordRecognizer().transcribe(samples, rate)


@pytest.mark.parametrize(("gains", "noise"), [((1,), 0), ((0.001,), 0), ((1, 0.02), 0), ((1,), 0.05)])
def test_a_long_recording_is_cut_between_its_clips(gains, noise):
    samples, clips = joined(45, gains=gains)
    recognizer = ChordRecognizer()
    hypothesis = recognizer.transcribe(
        samples + np.random.default_rng(0).normal(0, noise, len(samples)), RATE
    )
    assert hypothesis.text == whole_text(clips)
    words = iter(hypothesis.words)
    for text, start, end in clips:
        assert all(start < next(words).start < end for _ in text.split())
    assert_orderly(hypothesis.words, len(samples) / RATE)
    assert sum(hypothesis.parts.values()) == pytest.approx(hypothesis.score)
    assert sum(map(len, recognizer.batches)) == len(clips)


@pytest.mark.parametrize("seed", range(3))
def test_speech_without_a_pause_loses_and_doubles_nothing(seed):
    rng = np.random.default_rng(seed)
    text = " ".join(rng.choice(WORDS[: 2 + seed], 200))
    samples = say(text, rng)
    # The gaps between words are filled with a louder sound, so the quietest places lie inside words.
    gaps = np.convolve(np.abs(samples) > 0.03, np.ones(40), "same") == 0
    samples = samples + gaps * 0.6 * np.sin(2 * np.pi * 6500 * np.arange(len(samples)) / RATE)
    recognizer = ChordRecognizer()
    hypothesis = recognizer.transcribe(samples, RATE)
    assert hypothesis.text == text
    assert_orderly(hypothesis.words, len(samples) / RATE)
    lengths = [seconds for batch in recognizer.batches for seconds in batch]
    assert max(lengths) <= Segmenter(RATE, recognizer.clip_seconds).max_chunk_seconds
    assert sum(lengths) > 1.1 * len(samples) / RATE


@pytest.mark.parametrize("quiet", [3.0, 87.0, 88.5, 89.9, 200.0])
def test_speech_around_a_long_silence(quiet):
    samples = np.concatenate([CLIP, np.zeros(round(quiet * RATE) - len(CLIP)), CLIP, np.zeros(8 * RATE)])
    hypothesis = ChordRecognizer().transcribe(samples, RATE)
    assert hypothesis.text == "bad cab ace bad cab ace"
    assert hypothesis.words[3].start == pytest.approx(quiet + 0.15, abs=0.03)


def test_louder_noise_between_clips_is_left_out():
    gap = RNG.normal(0, 0.02, RATE)
    segments = next(Segmenter(RATE, 2.0).cut([np.tile(np.append(CLIP, gap).astype(np.float32), 6)]))
    assert [len(segment.samples) for segment in segments] == pytest.approx([len(CLIP)] * 6, abs=0.35 * RATE)


def test_two_real_voices_are_told_apart(corpora):
    folders = [next((corpora / "an4").rglob(speaker)) for speaker in ("fbbh", "mblb")]
    first, second = ([read_audio(path, RATE) for path in sorted(f.glob("cen*"))[:5]] for f in folders)
    voices = cluster_speakers([clip for pair in zip(first, second, strict=True) for clip in pair], RATE)
    assert set(voices[::2]).isdisjoint(voices[1::2])
    assert len(set(voices)) <= 3


def chunk(start, end, *words):
    return ChunkHypothesis(start, end, Hypothesis("", words=tuple(Word(*word, 1.0) for word in words)))


@pytest.mark.parametrize("jitter", [-0.1, 0.1])
@pytest.mark.parametrize("second_text", ["on", "own"])
def test_a_word_on_the_seam_is_kept_once(jitter, second_text):
    left = chunk(0, 6, ("go", 1, 2), ("on", 4.8 + jitter, 5.2 + jitter), ("n", 5.9, 6))
    right = chunk(4, 9, (second_text, 4.8 - jitter, 5.2 - jitter), ("now", 5.9, 6.5))
    left, right = stitch([left, right])
    assert f"{left.hypothesis.text} {right.hypothesis.text}" in ("go on now", "go own now")
    assert left.end == right.start


@given(st.lists(st.integers(0, 9), max_size=8), st.lists(st.tuples(st.integers(0, 15), st.integers(0, 15))))
def test_the_sample_buffer_reads_what_slicing_does(sizes, reads):
    samples = np.arange(sum(sizes), dtype=np.float32)
    buffer, start = SampleBuffer(np.split(samples, np.cumsum(sizes, dtype=int))), 0
    for step, length in reads:
        start += step
        assert buffer.read(start, start + length).tolist() == samples[start : start + length].tolist()


def test_memory_does_not_grow_with_the_recording():
    samples, clips = joined(10)

    def peak(repeats):
        tracemalloc.start()
        recording = Recording("long", lambda rate: (samples.copy() for _ in range(repeats)))
        assert len(Transcriber(ChordRecognizer()).transcribe(recording).segments) == repeats * len(clips)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(16) < 1.2 * peak(8)


def test_short_recordings_share_a_batch_and_keep_their_order():
    recognizer = ChordRecognizer()
    texts = [WORDS[n % 5] if n % 7 else "" for n in range(24)]
    recordings = [Recording(text, lambda rate, text=text: iter([say(text, RNG)])) for text in texts]
    assert [transcript.text for transcript in Transcriber(recognizer).transcribe_many(recordings)] == texts
    assert list(map(len, recognizer.batches)) == [16, 4]


def test_the_nbest_list_of_a_long_recording():
    samples, clips = joined(6)
    recognizer = ChordRecognizer()
    recognizer.settings = recognizer.settings.updated(nbest=3)
    hypothesis = recognizer.transcribe(samples, RATE)
    costs = sorted(len(text.split()) * n for text, _, _ in clips for n in (1, 2))
    assert [hypothesis.score - other.score for other in hypothesis.nbest] == [0, *costs[:2]]
    assert hypothesis.nbest[0].text == whole_text(clips)
    assert len({other.text for other in hypothesis.nbest}) == 3


def test_what_a_model_leaves_out_at_the_end_of_a_clip_is_offered_again():
    class Hasty(ChordRecognizer):
        clip_seconds, may_stop_early = 10.0, True

        def encode(self, clips):
            return [words[:3] if len(words) > 10 else words for words in super().encode(clips)]

    text = " ".join(["bad", "cab", "ace"] * 5)
    heard = Hasty().transcribe(say(text, np.random.default_rng(0)), RATE)
    assert heard.text == text
    assert [word.start for word in heard.words] == sorted(word.start for word in heard.words)
