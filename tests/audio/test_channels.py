import json

import numpy as np
import pytest
import soundfile

from e2e.audio.reading import check_audio, read_audio
from e2e.audio.recording import find_recordings, open_recording
from e2e.data.cache import AudioCache
from e2e.data.clips import read_clip
from e2e.data.manifest import Utterance, read_manifest
from e2e.data.prepare import prepare
from lm.support.errors import InputError
from tests.data.corpora import lay_out, written

TIME = np.arange(16000) / 16000
LEFT, RIGHT = (0.4 * np.sin(2 * np.pi * pitch * TIME) for pitch in (300, 700))


def pitch(samples):
    """The one tone in a second of samples."""
    spectrum = np.abs(np.fft.rfft(samples, 16000))
    [peak] = np.flatnonzero(spectrum > spectrum.max() / 3)
    return peak


@pytest.fixture
def call(tmp_path):
    (tmp_path / "in").mkdir()
    soundfile.write(tmp_path / "in/call.wav", np.stack([LEFT, RIGHT], 1), 16000)
    return tmp_path / "in/call.wav"


@pytest.mark.parametrize("suffix", ["wav", "flac", "mp3"])
def test_a_channel_is_read_alone(tmp_path, suffix):
    soundfile.write(path := tmp_path / f"a.{suffix}", np.stack([LEFT, RIGHT], 1), 16000)
    assert [pitch(read_audio(path, 16000, channel=channel)) for channel in (0, 1)] == [300, 700]
    with pytest.raises(InputError, match="has no channel 2"):
        read_audio(path, 16000, channel=2)


def test_channels_that_cancel_are_turned_and_others_averaged(tmp_path, call):
    opposed = np.stack([LEFT, -LEFT], 1)
    soundfile.write(tmp_path / "a.wav", opposed, 16000)
    assert np.allclose(read_audio(tmp_path / "a.wav", 16000), LEFT, atol=1e-4)
    assert np.allclose(next(open_recording(opposed, 16000).blocks(16000)), LEFT, atol=1e-4)
    assert np.allclose(read_audio(call, 16000), (LEFT + RIGHT) / 2, atol=1e-4)


def test_stereo_sphere_that_is_cut_off(tmp_path):
    soundfile.write(path := tmp_path / "a.sph", np.stack([LEFT, RIGHT], 1), 16000, format="NIST")
    assert check_audio(path).channels == 2
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 6 // 10])
    with pytest.raises(InputError, match="cut off"):
        check_audio(path)


def table(left, right, header="channel"):
    return {"t.csv": f"path,{header},text\ncall.wav,{left},low\ncall.wav,{right},high\n"}


def supervision(text, channel):
    return {"id": text, "recording_id": "r", "start": 0, "duration": 1, "text": text, "channel": channel}


TEXT = {"text": "l low\nh high\n"}
SOURCE = {"type": "file", "channels": [0, 1], "source": "call.wav"}


@pytest.mark.parametrize(
    "files",
    [
        table(0, 1),
        table(1, 2),
        table("A", "B"),
        table("Left", "right"),
        table(0, 1, "channel_index"),
        TEXT | {"wav.scp": "l sph2pipe -c 1 call.wav |\nh sox call.wav -t wav - remix 2 |\n"},
        TEXT | {"wav.scp": "r call.wav\n", "segments": "l r 0 1 0\nh r 0 1 1\n"},
        {
            "recordings.jsonl": [{"id": "r", "sources": [SOURCE]}],
            "supervisions.jsonl": [supervision("low", 0), supervision("high", [1])],
        },
    ],
)
def test_each_side_of_a_call_reaches_training(call, tmp_path, files):
    prepare(lay_out(call.parent, files), tmp_path / "once")
    prepare(tmp_path / "once", tmp_path / "twice")
    utterances = {u for split in written(tmp_path / "twice").values() for u in split}
    cache = AudioCache(tmp_path / "cache", 16000)
    for read in (lambda u: read_clip(u, 16000).samples, cache.samples):
        assert {(u.text, pitch(read(u))) for u in utterances} == {("low", 300), ("high", 700)}


@pytest.mark.parametrize(("files", "message"), [(table(1, 1), "from 0 or from 1"), (table(0, 2), "only 2")])
def test_a_channel_that_cannot_be_told_is_refused(call, tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        prepare(lay_out(call.parent, files), tmp_path / "out")


def test_another_tools_channel_key_keeps_its_meaning_with_a_warning(call, caplog):
    manifest = call.with_name("m.jsonl")
    manifest.write_text(json.dumps({"audio_filepath": "call.wav", "text": "", "channel": 1}))
    assert read_manifest(manifest) == [Utterance("call", str(call), "")]
    assert "`channel` is ignored" in caplog.text


def test_each_channel_is_a_recording_of_its_own(call):
    with find_recordings([str(call), "missing.wav"], each_channel=True) as recordings:
        assert [recording.id for recording in recordings] == ["call-A", "call-B", "missing"]
        assert [pitch(next(recording.blocks(16000))) for recording in recordings[:2]] == [300, 700]
