"""A video's sound stays on the video's clock, and its default track is the one that is read."""

import av
import numpy as np
import pytest

from e2e.audio.reading import audio_info, read_audio
from e2e.audio.recording import open_recording
from lm.support.errors import InputError
from tests.tones import RATE, say

SPEECH = say("bad cab", np.random.default_rng(0))[:RATE].astype(np.float32)


def write_video(path, tracks, codec="flac", default=0, picture_start=0):
    """Each track is a list of the start of a stretch of sound, in seconds, and its samples."""
    with av.open(str(path), "w") as output:
        video = output.add_stream(
            "libvpx" if path.suffix == ".webm" else "mpeg4", rate=1, width=32, height=32
        )
        streams = [output.add_stream(codec, rate=RATE, layout="mono") for _ in tracks]
        for number, stream in enumerate(streams):
            stream.disposition = int(number == default)
            stream.metadata["language"] = ("eng", "fra")[number]
        packets = []
        for second in range(9):
            frame = av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8), format="rgb24")
            frame.pts = picture_start + second
            packets += video.encode(frame)
        packets += video.encode(None)
        for stream, track in zip(streams, tracks, strict=True):
            for start, samples in track:
                for first in range(0, len(samples), 320):
                    frame = av.AudioFrame.from_ndarray(samples[None, first : first + 320], "flt", "mono")
                    frame.sample_rate, frame.pts = RATE, round(start * RATE) + first
                    packets += stream.encode(frame)
            packets += stream.encode(None)
        output.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
    return path


def position_of_speech(samples):
    return np.correlate(samples[::4], SPEECH[::4], "valid").argmax() * 4 / RATE


@pytest.mark.parametrize(
    ("name", "codec", "picture_start"),
    [
        ("a.mkv", "flac", 0),
        ("a.mkv", "flac", 2),
        ("a.mp4", "aac", 0),
        ("a.mov", "alac", 0),
        ("a.ts", "aac", 2),
    ],
)
def test_sound_that_starts_late(tmp_path, name, codec, picture_start):
    path = write_video(tmp_path / name, [[(picture_start + 5, SPEECH)]], codec, picture_start=picture_start)
    whole = read_audio(path, RATE)
    assert position_of_speech(whole) == pytest.approx(5, abs=0.03)
    assert audio_info(path).duration == len(whole) / RATE
    assert position_of_speech(read_audio(path, RATE, 4, 2.5)) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("offset", [0, 0.5, 2.5, 4, 6.25])
def test_a_gap_in_the_sound_is_silence(tmp_path, offset):
    path = write_video(tmp_path / "a.mkv", [[(1, SPEECH), (6, SPEECH)]], "pcm_f32le")
    expected = np.concatenate([np.zeros(RATE), SPEECH, np.zeros(4 * RATE), SPEECH])
    np.testing.assert_array_equal(read_audio(path, RATE, offset), expected[round(offset * RATE) :])


@pytest.mark.parametrize("name", ["a.mkv", "a.mov"])
def test_the_default_track_is_read_and_another_can_be_chosen(tmp_path, caplog, name):
    path = write_video(tmp_path / name, [[(0, -SPEECH)], [(0, SPEECH)]], "pcm_f32le", default=1)

    def read(source, track):
        caplog.clear()
        return np.concatenate(list(open_recording(source, track=track).blocks(RATE)))

    for source in (path, path.read_bytes()):
        np.testing.assert_array_equal(read(source, None), SPEECH)
        assert "0 (eng), 1 (fra). The default track, 1, is used. --audio-track" in caplog.text
        np.testing.assert_array_equal(read(source, 0), -SPEECH)
        assert not caplog.text
        with pytest.raises(InputError, match="has no sound track 2: it has 2"):
            read(source, 2)
