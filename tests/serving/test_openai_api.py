"""With OpenAI's own client, which is told to check every answer against its types."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from websockets.exceptions import InvalidStatus

import e2e
from e2e.serving import Access
from lm.support.errors import InputError
from tests.serving.clients import encoded, spoken, wav
from tests.tones import RATE
from tests.transcription.fakes import ChordRecognizer, joined, whole_text

openai = pytest.importorskip("openai")


def connect(client, key="unused"):
    return openai.OpenAI(
        base_url=f"{client.url}/v1",
        api_key=key,
        max_retries=0,
        http_client=openai.DefaultHttpxClient(trust_env=False),
        _strict_response_validation=True,
    )


def transcriber(client):
    create = connect(client).audio.transcriptions.create
    return lambda audio, **fields: create(**{"model": "whisper-1", "file": ("a.wav", audio), **fields})


def test_each_format_is_what_transcribe_gives(start, tmp_path):
    samples, clips = joined(8)
    (tmp_path / "a.wav").write_bytes(audio := encoded(samples))
    own = ChordRecognizer().transcribe(tmp_path / "a.wav")
    transcribe = transcriber(start())
    assert transcribe(audio).text == whole_text(clips)
    assert transcribe(audio, response_format="text") == whole_text(clips) + "\n"
    for format in ("srt", "vtt"):
        assert transcribe(audio, response_format=format) == own.render(format)

    verbose = transcribe(audio, response_format="verbose_json", timestamp_granularities=["word", "segment"])
    assert verbose.duration == pytest.approx(len(samples) / RATE, abs=1e-3)
    assert len(verbose.segments) > 1
    assert " ".join(segment.text for segment in verbose.segments) == verbose.text == whole_text(clips)
    assert [(word.word, word.start, word.end) for word in verbose.words] == [
        (word.text, round(word.start, 3), round(word.end, 3)) for word in own.words
    ]
    assert transcribe(audio, response_format="verbose_json").words is None

    delta, done = transcribe(audio, stream=True)
    assert delta.delta == done.text == whole_text(clips)


def test_silence_and_no_samples_give_no_words(start):
    transcribe = transcriber(start())
    for count in (0, 1, 3 * RATE):
        verbose = transcribe(encoded(np.zeros(count)), response_format="verbose_json")
        assert (verbose.text, verbose.segments) == ("", [])
    assert transcribe(encoded(np.zeros(1)), response_format="vtt") == "WEBVTT\n\n"


def test_the_format_is_told_from_the_content(start):
    transcribe = transcriber(start())
    for format in ("FLAC", "MP3", "OGG", "AIFF"):
        assert transcribe(encoded(spoken("bad cab"), format=format)).text == "bad cab"


def test_language_and_keywords_hold_for_one_request(start, model):
    def resolve(settings):
        if settings.language == "xx":
            raise InputError("this model has no such language.")
        return settings

    model.resolve, model.settings = resolve, replace(model.settings, hotwords=("ace",))
    transcribe = transcriber(start())
    verbose = transcribe(wav("bad"), language="fr-CA", keywords=["dab bed"], response_format="verbose_json")
    assert (verbose.language, model.met[-1].language) == ("fr", "fr")
    assert model.met[-1].hotwords == ("ace", "dab bed")
    transcribe(wav("bad"), extra_body={"lm": "other.arpa", "beam": 3}, model="other.e2e")
    assert model.met[-1] == model.settings
    with pytest.raises(openai.BadRequestError, match="no such language"):
        transcribe(wav("bad"), language="xx")


def test_errors_become_the_clients_own(start):
    client = start(access=Access("unused"))
    transcribe = transcriber(client)
    for stream in (False, True):
        with pytest.raises(openai.BadRequestError) as refusal:
            transcribe(b"only text", stream=stream)
        assert refusal.value.body == {
            "message": "a.wav: is not audio in a known format, or is cut off.",
            "type": "invalid_request_error",
            "param": "file",
            "code": "invalid_audio",
        }
    with pytest.raises(openai.BadRequestError, match="one of json, verbose_json, text") as refusal:
        transcribe(wav("bad"), response_format="diarized_json")
    assert refusal.value.param == "response_format"
    with pytest.raises(openai.NotFoundError) as refusal:
        connect(client).embeddings.create(model="chords", input="bad")
    assert refusal.value.code == "unknown_url"
    with pytest.raises(openai.AuthenticationError):
        connect(client, "wrong").models.list()
    assert [model.id for model in connect(client).models.list()] == ["chords"]


def test_a_failure_after_the_first_event_is_an_event_too(start, model):
    def decode_the_start(*arguments):
        assert sum(map(sum, model.batches)) < 200, "the model fails after so many seconds"
        return ChordRecognizer.decode(model, *arguments)

    transcribe = transcriber(start())
    model.decode = decode_the_start
    events = transcribe(encoded(joined(150)[0]), stream=True)
    with pytest.raises(openai.APIError, match="The server failed"):
        list(events)


@pytest.mark.parametrize("name", ["hybrid", "hmm", "dtw"])
def test_every_kind_of_model_is_served(start, name, tmp_path):
    recognizer = e2e.load(Path(__file__).parents[1] / "fixtures" / f"{name}-v1.e2e")
    (tmp_path / "a.wav").write_bytes(wav("bed"))
    own = recognizer.transcribe(tmp_path / "a.wav")
    verbose = transcriber(start(recognizer))(
        wav("bed"), language="en", response_format="verbose_json", timestamp_granularities=["word"]
    )
    assert own.words
    assert [(word.word, word.end) for word in verbose.words] == [(w.text, round(w.end, 3)) for w in own.words]


def test_ten_thousand_keywords_are_taken_and_the_limits_are_stated(start, model):
    transcribe = transcriber(start())
    keywords = [f"keyword {number}" for number in range(10_000)]
    assert transcribe(wav("bad"), keywords=keywords).text == "bad"
    assert model.met[-1].hotwords == tuple(keywords)
    for too_many in ([*keywords, "one more"], keywords * 2):
        with pytest.raises(openai.BadRequestError, match="at most 10,000 keywords"):
            transcribe(wav("bad"), keywords=too_many)
    with pytest.raises(openai.BadRequestError, match="Keyword 501, 'long long") as refusal:
        transcribe(wav("bad"), keywords=[*keywords[:500], "long " * 1000])
    assert len(refusal.value.body["message"]) < 200


def test_a_model_is_retrieved_and_the_realtime_api_is_refused_by_name(start):
    client = start()
    for name in ("chords", "openai/whisper-base"):
        assert connect(client).models.retrieve(name).id == "chords"
    with pytest.raises(openai.NotFoundError, match="Realtime API"):
        connect(client).realtime.client_secrets.create()
    with pytest.raises(InvalidStatus) as refusal, client.stream("/v1/realtime?intent=transcription"):
        pass
    assert refusal.value.response.status_code == 404
    assert b"Realtime API" in refusal.value.response.body
