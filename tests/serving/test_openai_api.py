"""With OpenAI's own client, which is told to check every answer against its types."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from websockets.exceptions import InvalidStatus

import e2e
from e2e.hypothesis import Diagnostics
from e2e.serving import Access
from lm.support.errors import InputError
from tests.serving.clients import Held, encoded, spoken, wav
from tests.tones import RATE
from tests.transcription.fakes import ChordRecognizer, joined, whole_text

openai = pytest.importorskip("openai")
pytestmark = pytest.mark.filterwarnings("ignore:deprecated:DeprecationWarning")  # the client's translations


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

    *deltas, done = transcribe(audio, stream=True)
    assert len(deltas) == len(verbose.segments)
    assert "".join(each.delta for each in deltas) == done.text == whole_text(clips)


def test_silence_and_no_samples_give_no_words(start, caplog):
    transcribe = transcriber(start())
    for count in (0, 1, 3 * RATE):
        verbose = transcribe(encoded(np.zeros(count)), response_format="verbose_json")
        assert (verbose.text, verbose.segments) == ("", [])
    assert not caplog.records  # the server logs no requests
    assert [event.type for event in transcribe(encoded(np.zeros(1)), stream=True)] == [
        "transcript.text.delta",
        "transcript.text.done",
    ]
    assert transcribe(encoded(np.zeros(1)), response_format="vtt") == "WEBVTT\n\n"


def test_the_format_is_told_from_the_content(start):
    transcribe = transcriber(start())
    for format in ("FLAC", "MP3", "OGG", "AIFF"):
        assert transcribe(encoded(spoken("bad cab"), format=format)).text == "bad cab"


def test_language_and_keywords_hold_for_one_request(start, model):
    def resolve(settings):
        if settings.language not in (None, "fr"):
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
    with pytest.raises(openai.BadRequestError, match="one of json, verbose_json, diarized_json") as refusal:
        transcribe(wav("bad"), response_format="docx")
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


class Multilingual(Held):
    """Like Whisper, it has a few languages, detects one, and gives diagnostics."""

    def resolve(self, settings):
        if settings.language not in (None, "de", "en", "fr", "no"):
            raise InputError(f"--language {settings.language}: this model has no such language.")
        return settings

    def language_probabilities(self, encoded):
        return {"en": 0.6, "fr": 0.25, "de": 0.1, "no": 0.05}

    def decode(self, encoded, settings):
        found = super().decode(encoded, settings)
        return [
            replace(each, language=settings.language, diagnostics=Diagnostics(0.1, -0.2, 1.3))
            for each in found
        ]


def test_a_language_is_detected_among_those_given_and_understood_in_any_spelling(start):
    transcribe = transcriber(start(Multilingual()))
    for fields, code in (
        ({}, "en"),
        ({"languages": ["de"]}, "de"),
        ({"languages": ["de", "French"]}, "fr"),
        ({"language": "en_US"}, "en"),
        ({"language": "nb"}, "no"),
        ({"language": "French"}, "fr"),
    ):
        assert [each.code for each in transcribe(wav("bad"), **fields).languages] == [code]
    for fields in ({"languages": ["de", "Klingon"]}, {"languages": ["de"], "language": "fr"}):
        with pytest.raises(openai.BadRequestError, match=r"Klingon|not both") as refusal:
            transcribe(wav("bad"), **fields)
        assert refusal.value.param == "languages"


def test_a_translation_has_its_prompt_and_the_models_diagnostics(start):
    translate = connect(start(model := Multilingual())).audio.translations.create
    verbose = translate(
        model="any", file=("a.wav", wav("bad")), prompt="Ace.", response_format="verbose_json"
    )
    assert (model.met[-1].task, model.met[-1].prompt, verbose.language) == ("translate", "Ace.", "english")
    (segment,) = verbose.segments
    assert (segment.no_speech_prob, segment.avg_logprob, segment.compression_ratio) == (0.1, -0.2, 1.3)


def test_a_model_without_whispers_decoder_refuses_a_prompt_and_a_translation(start):
    client = start(e2e.load(Path(__file__).parents[1] / "fixtures" / "hybrid-v1.e2e", search="greedy"))
    for fields in ({"prompt": "Ace."}, {"keywords": ["ace"]}):
        with pytest.raises(openai.BadRequestError) as refusal:
            transcriber(client)(wav("bad"), **fields)
        assert [refusal.value.param] == list(fields)
    with pytest.raises(openai.BadRequestError, match="translate needs Whisper"):
        connect(client).audio.translations.create(model="any", file=("a.wav", wav("bad")))


def test_logprobs_spell_the_text_and_progress_is_sent_if_asked_for(start):
    client = start()
    logprobs = transcriber(client)(wav("bad dab"), include=["logprobs"]).logprobs
    assert [(each.token, bytes(map(int, each.bytes))) for each in logprobs] == [
        ("bad", b"bad"),
        (" dab", b" dab"),
    ]
    assert [math.exp(each.logprob) for each in logprobs] == pytest.approx([0.9, 0.3], abs=1e-3)
    samples, _ = joined(4)
    *deltas, done = transcriber(client)(encoded(samples), include=["logprobs"], stream=True)
    assert "".join(each.token for delta in deltas for each in delta.logprobs) == done.text
    assert "".join(each.token for each in done.logprobs) == done.text
    events = client.upload(encoded(samples), include="progress", stream="true").body
    assert f'"transcript.progress", "seconds": {len(samples) / RATE}' in events


# For each field of the client, values that must change the search or the response, and values to refuse.
HONOURED = {
    "chunking_strategy": ["auto", {"type": "server_vad"}],
    "include": [["logprobs"]],
    "keywords": [["ace"]],
    "language": ["de"],
    "languages": [["de"]],
    "prompt": ["Ace."],
    "response_format": ["text", "srt", "vtt", "verbose_json"],
    "stream": [True],
    "timestamp_granularities": [["word"], ["segment"]],
}
REFUSED = {
    "chunking_strategy": [
        {"type": "server_vad", name: 1} for name in ("prefix_padding_ms", "silence_duration_ms", "threshold")
    ],
    "temperature": [0.2],
}
FOR_SPEAKERS = ("known_speaker_names", "known_speaker_references")  # see test_speakers.py


def test_each_field_of_the_client_is_honoured_or_refused_by_name(start):
    from openai.types.audio import TranslationCreateParams
    from openai.types.audio.transcription_create_params import TranscriptionCreateParamsStreaming

    fields = {*TranscriptionCreateParamsStreaming.__annotations__, *TranslationCreateParams.__annotations__}
    assert fields == {"file", "model", *HONOURED, *REFUSED, *FOR_SPEAKERS}
    model = Multilingual()
    model.settings = model.settings.updated(vad="off")
    create = connect(start(model)).audio.transcriptions.with_raw_response.create

    def outcome(**fields):
        response = create(model="any", file=("a.wav", wav("bad")), **fields)
        return response.http_response.read(), model.met[-1]

    plain = outcome()
    assert outcome(temperature=0) == plain
    for name, values in HONOURED.items():
        assert all(outcome(**{name: value}) != plain for value in values), name
    for name, values in REFUSED.items():
        for value in values:
            with pytest.raises(openai.BadRequestError, match=name) as refusal:
                outcome(**{name: value})
            assert refusal.value.param.startswith(name)
    for fields in ({"include": ["logprobs"]}, {"timestamp_granularities": ["word"]}):
        with pytest.raises(openai.BadRequestError, match="needs the response_format json"):
            outcome(response_format="srt", **fields)
