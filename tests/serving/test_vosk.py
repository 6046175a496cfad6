"""Each way in which the clients in Vosk's repository speak to its server."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from e2e.audio.reading import resample
from e2e.transcription.transcriber import Transcriber
from tests.serving.clients import encoded, exchange, pcm, reply, spoken, until, wav
from tests.tones import RATE

EOF = '{"eof" : 1}'
PAUSE = np.random.default_rng(0).normal(0, 0.003, 2 * RATE).astype(np.float32)
TWO = np.concatenate([spoken("bad cab ace bed"), PAUSE, spoken("dab bed")])


def configure(socket, **config):
    socket.send(json.dumps({"config": {"sample_rate": RATE, **config}}))


def rest(socket):
    """The replies up to the end, and the code that the server closed with."""
    replies = []
    with pytest.raises(ConnectionClosed) as closed:
        while True:
            replies.append(reply(socket))
    return replies, closed.value.rcvd.code


def said(replies):
    return [each["text"] for each in replies if each.get("text")]


def converse(client, data, size=6400, **config):
    with client.stream() as socket:
        if config:
            configure(socket, **config)
        replies = exchange(socket, data, size)
        socket.send(EOF)
        (last,), code = rest(socket)
    assert code == 1000
    return [*replies, last]


def test_each_message_gets_one_reply(start):
    replies = converse(start(), pcm(TWO), size=3201, sample_rate=16000.0)
    assert said(replies) == ["bad cab ace bed", "dab bed"]
    assert {tuple(sorted(each)) for each in replies} == {("partial",), ("result", "text")}
    dab, _ = replies[-1]["result"]
    begins = (len(TWO) - len(spoken("dab bed"))) / RATE + 0.15
    assert dab == {
        "word": "dab",
        "conf": 0.3,
        "start": pytest.approx(begins, abs=0.05),
        "end": pytest.approx(begins + 0.36, abs=0.1),
    }


def test_a_partial_stands_until_it_changes_and_waits_behind_a_final(start, monkeypatch):
    def result(text, final=False):
        return SimpleNamespace(text=text, final=final, words=())

    feeds = iter([[], [result("b"), result("ba")], [], [result("bad", True), result("c")], [], [result("")]])
    client = start()
    stream = SimpleNamespace(feed=lambda _: next(feeds), finish=list)
    monkeypatch.setattr(Transcriber, "stream", lambda *_: stream)
    assert converse(client, bytes(6 * 100), size=100) == [
        *({"partial": text} for text in ("", "ba", "ba")),
        {"text": "bad"},
        *({"partial": text} for text in ("c", "")),
        {"text": ""},
    ]


def test_the_rate_is_the_headers_or_the_configs_or_8000(start):
    client, samples = start(), spoken("bad cab")
    assert said(converse(client, pcm(resample(samples, RATE, 8000)))) == ["bad cab"]
    assert said(converse(client, pcm(resample(samples, RATE, 44100)), sample_rate=44100)) == ["bad cab"]
    assert said(converse(client, encoded(resample(samples, RATE, 22050), 22050))) == ["bad cab"]
    assert said(converse(start(rate=RATE), pcm(samples))) == ["bad cab"]


def test_a_client_may_send_all_before_it_reads(start):
    data = pcm(np.concatenate([TWO, PAUSE, spoken("ace")]))
    with start().stream("/asr/en/", subprotocols=["ws"]) as socket:
        configure(socket)
        for message in (b"", data, '{"eof":1}'):
            socket.send(message)
        assert socket.recv() == '{\n  "partial" : ""\n}'
        replies, code = rest(socket)
    assert (said(replies), code) == (["bad cab ace bed dab bed", "ace"], 1000)


def test_reset_ends_an_utterance_and_time_goes_on(start):
    with start().stream() as socket:
        configure(socket)
        finals = []
        for data in (b"", pcm(spoken("bad")), pcm(spoken("cab"))):
            exchange(socket, data)
            socket.send('{"reset" : 1}')
            finals.append(reply(socket))
    assert (finals[0], said(finals)) == ({"text": ""}, ["bad", "cab"])
    assert finals[2]["result"][0]["start"] > len(spoken("bad")) / RATE


def test_config_shapes_the_replies_and_loads_nothing(start, model):
    client, data = start(), pcm(spoken("bad"))
    assert converse(client, data, words=0, model="other.e2e", lm="other.arpa")[-1] == {"text": "bad"}
    assert model.met[-1] == model.settings
    (best,) = converse(client, data, max_alternatives=20)[-1]["alternatives"]
    assert (best["text"], best["confidence"], best["result"][0]["word"]) == ("bad", 0.9, "bad")
    converse(client, data, phrase_list=["ace bed", "[unk]"], language="de")
    assert (model.met[-1].hotwords, model.met[-1].language) == (("ace bed",), "de")


def test_a_late_config_does_not_end_the_stream(start):
    with start().stream() as socket:
        configure(socket)
        exchange(socket, pcm(spoken("bad")))
        configure(socket, phrase_list=["cab"], words=False)
        socket.send(EOF)
        assert rest(socket) == ([{"text": "bad"}], 1000)


def test_a_failure_of_the_model_is_told_and_frees_the_stream(start, model):
    client = start(max_streams=1)
    model.deaf_to = None
    with client.stream() as socket:
        exchange(socket, wav("bad"))
        socket.send(EOF)
        (error,), code = rest(socket)
    assert (error["error"]["type"], code) == ("server_error", 1011)
    model.deaf_to = ()
    assert said(converse(client, wav("bad"))) == ["bad"]


def test_a_bad_message_is_named_and_ends_only_its_stream(start):
    client = start()
    causes = {
        "hello": "Audio is binary",
        "[" * 100_000: "Audio is binary",
        '{"config": 5}': "a JSON object",
        '{"config": {"sample_rate": 0}}': "must be 1,000 to",
        '{"config": {"sample_rate": NaN}}': "sample_rate must be a number",
        '{"config": {"phrase_list": "bad"}}': "a list of phrases",
        '{"config": {"phrase_list": [1]}}': "a list of phrases",
        '{"config": {"sample_rate": 48000}}': "cannot change",
    }
    with client.stream() as bystander:
        exchange(bystander, wav("cab"))
        for message, cause in causes.items():
            with client.stream() as socket:
                exchange(socket, bytes(100))
                socket.send(message)
                (error,), code = rest(socket)
            assert cause in error["error"]["message"]
            assert code == 1008
        with client.stream() as socket, pytest.raises(ConnectionClosed):
            exchange(socket, bytes(1 + 2**20), size=2**21)
        bystander.send(EOF)
        assert reply(bystander)["text"] == "cab"


def test_streams_are_limited_kept_apart_and_freed(start):
    client = start(max_streams=2, rate=RATE)
    with client.stream() as one, client.stream() as other:
        with pytest.raises(InvalidStatus, match="429"):
            client.stream().__enter__()
        for ours, theirs in (("bad", "ace"), ("cab", "bed")):
            exchange(one, pcm(spoken(ours)))
            exchange(other, pcm(spoken(theirs)))
            assert client.upload(wav("dab")).json == {"text": "dab"}
        other.socket.shutdown(2)
        until(lambda: client.health()["streams"] == 1)
        assert said(converse(client, wav("ace"))) == ["ace"]
        one.send(EOF)
        assert reply(one)["text"] == "bad cab"


def test_an_idle_stream_is_ended(start):
    with start(idle_seconds=0.3).stream() as socket:
        (last, error), code = rest(socket)
    assert (last, error["error"]["code"], code) == ({"text": ""}, "timeout", 1008)


def test_a_stream_that_outlasts_the_grace_gets_its_last_words(start):
    client = start(grace_seconds=0.05)
    with client.stream() as socket:
        exchange(socket, wav("bad cab"))
        client.server.should_exit = True
        replies, code = rest(socket)
    assert (said(replies), code) == (["bad cab"], 1001)
