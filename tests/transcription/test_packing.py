"""Packing for a model that pads, second decodings, the recording's language, and the hooks."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from e2e.audio.recording import open_recording
from e2e.hypothesis import Word
from e2e.transcription.language import LanguageTracker
from e2e.transcription.packing import Packer
from e2e.transcription.transcriber import Transcriber
from e2e.vad.energy import EnergyVad
from e2e.vad.segmenter import AudioChunk
from tests.tones import RATE
from tests.transcription.fakes import ChordRecognizer, joined, whole_text

SAMPLES, CLIPS = joined(30, gap=2.0)


class Padding(ChordRecognizer):
    padded_seconds = longest_seconds = 10.0
    max_batch_seconds = 40.0
    may_stop_early = True


class Skipping(Padding):
    """Passes over the words in some seconds of a window."""

    def __init__(self, start, end):
        super().__init__()
        self.skipped = start, end

    def encode(self, clips):
        start, end = self.skipped
        return [
            [word for word in words if len(clip.chunks) == 1 or not start <= word.start < end]
            for clip, words in zip(clips, super().encode(clips), strict=True)
        ]


def transcribe(recognizer, audio=SAMPLES, **hooks):
    return Transcriber(recognizer, vad=EnergyVad()).transcribe(open_recording(audio, RATE), **hooks)


@given(st.lists(st.tuples(st.integers(0, 300), st.integers(2, 1000)), max_size=12))
def test_a_word_is_located_where_its_samples_came_from(gaps_and_lengths):
    rate = 100
    bounds = np.cumsum(gaps_and_lengths, dtype=int).reshape(-1, 2)
    chunks = [AudioChunk(first / rate, stop / rate, np.arange(first, stop) + 1.0) for first, stop in bounds]
    windows = list(Packer(rate, 10.0, normalizes_level=False).pack(chunks))
    assert [chunk.start for window in windows for chunk in window.chunks] == [each.start for each in chunks]
    for window in windows:
        assert len(window.samples) <= 10 * rate
        for position in np.flatnonzero(window.samples)[::37]:
            _, word = window.locate(Word("", position / rate, (position + 1) / rate, 1.0))
            assert round(word.start * rate) + 1 == window.samples[position]


def test_windows_are_full_and_words_keep_the_recordings_clock():
    model = Padding()
    packed, plain = transcribe(model), transcribe(ChordRecognizer())
    assert [segment.text for segment in packed.segments] == [text for text, _, _ in CLIPS]
    assert [word.start for word in packed.words] == pytest.approx([w.start for w in plain.words], abs=0.03)
    lengths = [seconds for batch in model.batches for seconds in batch]
    assert min(lengths[:-1]) > 6.5 and max(lengths) <= 10


@pytest.mark.parametrize("skipped", [(0, 10), (0, 4), (3, 7), (5, 10)])
def test_a_chunk_that_got_no_words_is_decoded_again(skipped):
    assert len(transcribe(Skipping(*skipped)).segments) == len(CLIPS)


def test_windows_that_got_no_words_lose_none_in_the_end():
    assert transcribe(Skipping(0, 10)).text == whole_text(CLIPS)


def test_segments_and_progress_come_before_the_end(tmp_path):
    soundfile.write(tmp_path / "talk.wav", np.tile(SAMPLES, 2), RATE)
    model = Padding()
    segments, reports = [], []
    transcript = transcribe(
        model,
        tmp_path / "talk.wav",
        on_segment=lambda _, segment: segments.append((segment, len(model.batches))),
        on_progress=reports.append,
    )
    assert tuple(segment for segment, _ in segments) == transcript.segments
    assert segments[0][1] == 1 < len(model.batches)
    seconds = [report.seconds for report in reports]
    assert seconds == sorted(seconds) and seconds[0] < seconds[-1] == transcript.duration
    assert reports[0].total_seconds == pytest.approx(transcript.duration)
    halfway = replace(reports[0], seconds=600, total_seconds=1200, elapsed_seconds=65)
    assert str(halfway) == "talk: transcribed 600 of 1,200 s of audio, with about 1:05 left."


@pytest.mark.parametrize(
    ("candidates", "german", "seconds", "expected"),
    [((), 0.95, 5, "de"), ((), 0.8, 5, "en"), ((), 0.95, 1, "en"), (["en"], 0.95, 5, "en")],
)
def test_only_a_clear_and_long_stretch_changes_the_language(candidates, german, seconds, expected):
    tracker = LanguageTracker(candidates)
    tracker.observe({"en": 0.4, "de": 0.6}, 2)
    tracker.observe({"en": 0.7, "de": 0.3}, 20)
    assert tracker.language_of({"en": 1 - german, "de": german}, seconds) == expected


def test_without_a_vad_all_the_audio_is_decoded():
    transcript = ChordRecognizer().transcribe(SAMPLES[: 20 * RATE] + 0.001, RATE, vad="off")
    assert sum(segment.end - segment.start for segment in transcript.segments) == pytest.approx(20, abs=0.02)
