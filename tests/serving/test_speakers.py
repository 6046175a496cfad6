"""``diarized_json`` and known speakers, with OpenAI's own client."""

import base64

import numpy as np
import pytest

from e2e.speakers.diarizer import EmbeddingDiarizer
from e2e.vad.energy import EnergyVad
from lm.support.errors import InputError
from tests.serving.clients import encoded
from tests.serving.test_openai_api import openai, transcriber
from tests.speakers.fakes import speaker_model, talk, who_said_what

SAMPLES, TURNS = talk(["Bo", "Ann"] * 3)
NUMBERED = [({"Bo": "Speaker 1", "Ann": "Speaker 2"}[turn.speaker], turn.text) for turn in TURNS]


@pytest.fixture
def client(start, tmp_path):
    return start(diarizer=EmbeddingDiarizer(model=speaker_model(tmp_path / "speakers.onnx")))


def data_url(samples):
    return "data:audio/wav;base64," + base64.b64encode(encoded(samples)).decode()


def test_a_response_and_its_stream_have_the_speakers(client):
    fields = {"response_format": "diarized_json", "chunking_strategy": "auto"}
    response = transcriber(client)(encoded(SAMPLES), **fields)
    assert who_said_what(response.segments) == NUMBERED
    events = transcriber(client)(encoded(SAMPLES), stream=True, **fields)
    streamed = [event.model_dump() for event in events if event.type == "transcript.text.segment"]
    assert streamed == [segment.model_dump() for segment in response.segments]
    assert "<v Speaker 2>" in transcriber(client)(encoded(SAMPLES), response_format="vtt")


def test_known_speakers_are_named(client, monkeypatch):
    monkeypatch.setattr("e2e.speakers.voices.NeuralVad", EnergyVad)  # chords are no speech to Silero
    references = [data_url(talk([name] * 4, seed=1)[0]) for name in ("Ann", "Bo")]
    assert sum(map(len, references)) > 1_000_000
    known = {"known_speaker_names": ["Ann", "Bo"], "known_speaker_references": references}
    response = transcriber(client)(encoded(SAMPLES), response_format="diarized_json", **known)
    assert who_said_what(response.segments) == who_said_what(TURNS)


@pytest.mark.parametrize(
    ("references", "format", "message"),
    [
        ([], "diarized_json", "for each of known_speaker_names"),
        (["ann.wav"], "diarized_json", "must be a data URL"),
        (["data:audio/wav;base64,AAAA"], "diarized_json", "is not audio"),
        ([data_url(np.zeros(48000))], "diarized_json", "the sample of Ann: this voice sample has no speech"),
        ([data_url(np.zeros(10))], "json", "needs the response_format diarized_json"),
    ],
    ids=["none", "a name", "no audio", "silence", "json"],
)
def test_a_bad_sample_is_refused_by_name(client, references, format, message):
    known = {"known_speaker_names": ["Ann"], "known_speaker_references": references}
    with pytest.raises(openai.BadRequestError, match=message) as refusal:
        transcriber(client)(encoded(SAMPLES), response_format=format, **known)
    assert refusal.value.param.startswith("known_speaker")


def test_a_server_without_a_speaker_model_says_so_and_goes_on(start, monkeypatch):
    def no_hub(name, suffix):
        raise InputError(f"{name}: the download failed.")

    monkeypatch.setattr("e2e.speakers.model.fetch_only_file", no_hub)
    transcribe = transcriber(start())
    with pytest.raises(openai.BadRequestError, match="No speaker model can be had"):
        transcribe(encoded(SAMPLES), response_format="diarized_json")
    assert transcribe(encoded(SAMPLES)).text == " ".join(turn.text for turn in TURNS)
