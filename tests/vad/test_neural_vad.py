"""The neural VAD and the segmenter on real speech, music and noises, without any recogniser."""

import numpy as np
import pytest

from e2e.audio.reading import read_audio, resample
from e2e.vad.neural import NeuralVad
from e2e.vad.segmenter import Segmenter
from tests.tones import RATE, plucked_tune


def chunks_of(samples):
    return [chunk for chunks in Segmenter(RATE, 4.0, 30, NeuralVad()).cut([samples]) for chunk in chunks]


@pytest.fixture(scope="module")
def meeting(corpora):
    return read_audio(corpora / "meetings/trn00.flac", RATE)


def test_little_of_the_speech_in_meetings_is_missed(corpora):
    spoken = missed = 0
    for path in sorted((corpora / "meetings").glob("*.rttm")):
        is_speech = np.zeros(3000, bool)
        for line in path.read_text(encoding="utf-8").splitlines():
            start, length = (round(100 * float(field)) for field in line.split()[3:5])
            is_speech[start : start + length] = True
        spoken += is_speech.sum()
        for chunk in chunks_of(read_audio(path.with_suffix(".flac"), RATE)):
            is_speech[round(100 * chunk.start) : round(100 * chunk.end)] = False
        missed += is_speech.sum()
    assert missed < 0.08 * spoken


@pytest.mark.parametrize(("folder", "pattern"), [("speechocean762", "*00?.opus"), ("fsdd", "6_*_0.flac")])
def test_a_short_clip_is_kept_whole(corpora, folder, pattern):
    paths = sorted((corpora / folder).rglob(pattern))[:20]
    assert paths
    for path in paths:
        samples = read_audio(path, RATE)
        (chunk,) = chunks_of(samples)
        assert np.array_equal(chunk.samples, samples), path


def test_no_noise_is_taken_for_certain_speech(corpora):
    for path in sorted((corpora / "noise").glob("*/1-*")):
        assert all(chunk.is_doubtful for chunk in chunks_of(read_audio(path, RATE))), path


def test_a_tune_holds_no_speech():
    assert chunks_of(plucked_tune(20)) == []


@pytest.mark.parametrize(("gain", "rate"), [(0.003, RATE), (1, 44_100)])
def test_neither_gain_nor_sample_rate_matters(meeting, gain, rate):
    expected = NeuralVad().classify_frames(meeting, RATE).speech
    found = NeuralVad().classify_frames(resample(gain * meeting, RATE, rate), rate).speech
    assert np.mean(found == expected) > 0.98


def test_a_stream_does_not_depend_on_its_blocks(meeting):
    def decisions(block_count):
        stream = NeuralVad().stream(RATE)
        return np.concatenate([stream.accept_waveform(each) for each in np.array_split(meeting, block_count)])

    assert 0.3 < decisions(1).mean() < 0.7
    assert np.array_equal(decisions(1), decisions(997))
