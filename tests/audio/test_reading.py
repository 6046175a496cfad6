import logging
import struct
import subprocess
import sys
import tracemalloc

import av
import numpy as np
import pytest
import soundfile

from e2e.audio import reading as audio
from e2e.audio.reading import audio_info, check_audio, read_audio, resample, stream_audio
from lm.support.errors import InputError
from tests.tones import RATE, say

SPEECH = np.round(say("bad cab ace bed dab bad cab ace", np.random.default_rng(0)) * 32768) / 32768
LOSSLESS = ["WAV PCM_16", "WAV PCM_24", "WAV PCM_32", "WAV FLOAT", "WAV DOUBLE", "WAVEX PCM_16"]
LOSSLESS += [
    "RF64 PCM_16",
    "W64 PCM_16",
    "FLAC PCM_16",
    "AIFF PCM_16",
    "AU PCM_16",
    "NIST PCM_16",
    "mp4 alac",
]
LOSSY = ["WAV PCM_U8", "WAV ULAW", "NIST ULAW", "MP3 MPEG_LAYER_III", "OGG VORBIS", "OGG OPUS"]
LOSSY += ["mp3 libmp3lame", "mp4 aac", "webm libopus"]


def write(path, kind, samples=SPEECH, rate=RATE, **options):
    """`kind` is a container and a codec: libsndfile's in capitals, FFmpeg's in lower case."""
    container, codec = kind.split()
    if kind.isupper():
        soundfile.write(path, samples, rate, codec, format=container)
        return path
    with av.open(str(path), "w", format=container, options=options) as output:
        stream = output.add_stream(codec, rate=rate, layout="mono")
        frame = av.AudioFrame.from_ndarray(samples[None], format="flt", layout="mono")
        frame.sample_rate, frame.pts = rate, 0
        output.mux(stream.encode(frame) + stream.encode(None))
    return path


def error_db(samples, expected):
    return 10 * np.log10(np.mean((samples[: len(expected)] - expected) ** 2) / np.mean(expected**2) + 1e-20)


@pytest.mark.parametrize("kind", LOSSLESS + LOSSY)
def test_every_format_is_read_by_content(tmp_path, kind, capfd):
    path = write(tmp_path / "clip", kind).rename(tmp_path / "café 100% %d.WAV")
    samples = read_audio(path, RATE)
    assert samples.dtype == np.float32
    if kind in LOSSLESS:
        np.testing.assert_array_equal(samples, SPEECH)
    else:
        assert error_db(samples, SPEECH) < -12
    assert check_audio(path).duration == pytest.approx(len(SPEECH) / RATE, abs=0.07)
    assert audio_info(path).duration == pytest.approx(len(SPEECH) / RATE, abs=0.15)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("name", ["a.raw", "a.mp3", "a.vox", "a.m3u8", "a"])
@pytest.mark.parametrize("kind", ["WAV PCM_16", "mp4 alac"])
def test_the_name_is_no_hint(tmp_path, name, kind):
    path = write(tmp_path / "clip", kind).rename(tmp_path / name)
    np.testing.assert_array_equal(read_audio(path, RATE), SPEECH)


@pytest.mark.parametrize("kind", ["FLAC PCM_16", "WAV GSM610", "OGG OPUS", "mp3 libmp3lame", "mp4 aac"])
@pytest.mark.parametrize("offset", [0.3, 2.5])
def test_a_part_equals_that_part_of_the_whole(tmp_path, kind, offset):
    path = write(tmp_path / "clip", kind)
    part, first = read_audio(path, RATE, offset, 1.0), round(offset * RATE)
    assert len(part) == RATE
    assert error_db(part, read_audio(path, RATE)[first : first + RATE]) < -25


def test_a_part_of_webm_is_right_to_its_millisecond_clock(tmp_path):
    path = write(tmp_path / "clip", "webm libopus")
    match = np.correlate(read_audio(path, RATE)[39_000:57_000], read_audio(path, RATE, 2.5, 1.0))
    assert abs(match.argmax() - 1000) <= RATE // 1000


@pytest.mark.parametrize("kind", ["WAV PCM_16", "mp4 aac"])
def test_offsets_and_durations(tmp_path, kind):
    path = write(tmp_path / "clip", kind)
    assert len(read_audio(path, RATE, 4.0, 60.0)) == len(read_audio(path, RATE)) - 4 * RATE
    assert len(read_audio(path, RATE, 1.0, 0.0)) == 0
    with pytest.raises(InputError, match="offset 60 s lies past the end"):
        read_audio(path, RATE, 60.0)
    with pytest.raises(InputError, match="from 0 up"):
        read_audio(path, RATE, 0.0, -1.0)


@pytest.mark.parametrize("rate", [22_050, 44_100, 48_000])
@pytest.mark.parametrize("channels", [1, 2, 6])
def test_any_rate_and_channel_count(tmp_path, rate, channels):
    samples = np.repeat(resample(SPEECH, RATE, rate)[:, None], channels, axis=1)
    read = read_audio(write(tmp_path / "clip", "WAV FLOAT", samples, rate), RATE)
    assert len(read) == len(SPEECH)
    assert error_db(read, SPEECH) < -40


def test_a_missing_band_is_reported_once(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(audio, "_warned_rates", set())
    with caplog.at_level(logging.WARNING):
        for rate in (16_000, 48_000, 8_000, 8_000, 11_025):
            assert len(read_audio(write(tmp_path / "clip", "WAV PCM_16", SPEECH[:rate], rate), RATE)) == RATE
    assert len(caplog.records) == 1
    assert "above 4000 Hz is missing" in caplog.text


@pytest.mark.parametrize(("riff", "data"), [(0, 0), (36, 0), (2**32 - 1,) * 2, (0x7FFFF024, 0x7FFFF000)])
def test_a_wav_header_as_a_pipe_writes_it(tmp_path, riff, data):
    path = write(tmp_path / "clip.wav", "WAV PCM_16")
    content = bytearray(path.read_bytes())
    content[4:8], content[40:44] = struct.pack("<I", riff), struct.pack("<I", data)
    path.write_bytes(content)
    np.testing.assert_array_equal(read_audio(path, RATE), SPEECH)
    np.testing.assert_array_equal(read_audio(path, RATE, 2.0, 1.0), SPEECH[2 * RATE : 3 * RATE])
    assert audio_info(path).duration == len(SPEECH) / RATE


def test_a_flac_header_without_a_length(tmp_path):
    path = write(tmp_path / "clip.flac", "FLAC PCM_16")
    content = bytearray(path.read_bytes())
    content[22:26] = bytes(4)
    path.write_bytes(content)
    np.testing.assert_array_equal(read_audio(path, RATE), SPEECH)


def test_an_mp3_without_a_header_is_read_to_its_end(tmp_path):
    path = write(tmp_path / "clip", "mp3 libmp3lame", write_xing="0")
    assert audio_info(path).duration == pytest.approx(len(SPEECH) / RATE + 0.1, abs=0.1)


@pytest.mark.parametrize("count", [0, 1, 400])
@pytest.mark.parametrize("rate", [16_000, 48_000])
def test_tiny_files(tmp_path, count, rate):
    path = write(tmp_path / "clip", "WAV PCM_16", SPEECH[:count], rate)
    assert check_audio(path).duration == count / rate
    assert len(read_audio(path, RATE)) == round(count * RATE / rate)


@pytest.mark.parametrize("kind", sorted(set(LOSSLESS + LOSSY)))
def test_a_cut_off_file_is_refused(tmp_path, kind):
    path = write(tmp_path / "clip", kind, **({"movflags": "faststart"} if kind == "mp4 aac" else {}))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    for read in (check_audio, lambda path: read_audio(path, RATE)):
        with pytest.raises(InputError, match=r"clip: .*cut off"):
            read(path)


@pytest.mark.parametrize("kind", ["WAV PCM_16", "W64 PCM_16", "AIFF PCM_16", "AU PCM_16", "NIST PCM_16"])
def test_a_file_may_end_a_little_before_its_header_says(tmp_path, kind):
    whole = (path := write(tmp_path / "clip", kind)).read_bytes()
    path.write_bytes(whole[: -2 * 640])
    np.testing.assert_array_equal(read_audio(path, RATE), SPEECH[:-640])
    assert check_audio(path).missing_seconds == pytest.approx(0.04, abs=0.001)
    path.write_bytes(whole[: -2 * 3200])
    with pytest.raises(InputError, match="cut off"):
        check_audio(path)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e38])
def test_samples_that_are_not_numbers_are_refused(tmp_path, value):
    samples = SPEECH.copy()
    samples[2 * RATE] = value
    with pytest.raises(InputError, match=r"NaN or infinite samples, the first at 2\.00 s"):
        check_audio(write(tmp_path / "clip", "WAV FLOAT", samples))


def test_what_is_not_audio_is_refused(tmp_path):
    (tmp_path / "text.wav").write_text("not a recording\n" * 100)
    (tmp_path / "empty.wav").touch()
    write(tmp_path / "slow.wav", "WAV PCM_16", rate=1)
    causes = {"text.wav": "not audio", "empty.wav": "empty", "absent.wav": "no such file", "": "a folder"}
    for name, cause in (causes | {"slow.wav": "sample rate is 1 Hz"}).items():
        with pytest.raises(InputError, match=cause):
            check_audio(tmp_path / name)


@pytest.mark.parametrize(
    "playlist",
    [
        "ffconcat version 1.0\nfile a.mp3\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:9\n#EXTINF:5,\na.mp3\n#EXT-X-ENDLIST\n",
    ],
)
def test_playlists_are_not_followed(tmp_path, monkeypatch, playlist):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "a.mp3", "mp3 libmp3lame")
    (tmp_path / "list.m3u8").write_text(playlist)
    for name, cause in (("list.m3u8", "not audio"), ("concat:a.mp3", "no such file")):
        with pytest.raises(InputError, match=cause):
            read_audio(name, RATE)


def test_streaming_is_seamless_and_holds_little(tmp_path):
    path = write(tmp_path / "long", "WAV PCM_16", np.tile(SPEECH, 100), 22_050)
    tracemalloc.start()
    count = sum(map(len, stream_audio(path, RATE)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < count * 4 / 2
    whole = resample(np.tile(SPEECH, 100), 22_050, RATE)
    np.testing.assert_allclose(read_audio(path, RATE), whole, atol=1e-6)


def test_importing_loads_no_decoder():
    code = "import sys, e2e.audio.reading; assert not {'av', 'soundfile', 'soxr', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
