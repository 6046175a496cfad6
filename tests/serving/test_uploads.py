"""Limits, and clients that go wrong beside others that do not."""

import errno
import select
import socket
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from http.client import IncompleteRead
from itertools import product

import numpy as np
import pytest

from e2e import Hypothesis, Word
from lm.support.atomic import is_temporary
from tests.serving.clients import PATIENCE, answer, encoded, form, spoken, until, wav
from tests.tones import RATE, WORDS
from tests.transcription.fakes import joined


def refusal(response):
    return response.status, response.json["error"]["code"]


def test_many_clients_each_get_their_own_words_from_one_thread(start, model, scratch):
    client, texts = start(), [" ".join(pair) for pair in product(WORDS, WORDS)]
    uploads = [*map(wav, texts)]
    uploads[3:3] = [b"RIFF and no more"]
    with ThreadPoolExecutor(16) as pool:
        responses = list(pool.map(client.upload, uploads))
    assert refusal(responses.pop(3)) == (400, "invalid_audio")
    assert [response.json["text"] for response in responses] == texts
    assert len(model.threads) == 1
    assert not list(scratch.iterdir())


def test_bad_files_and_forms_are_named(start, scratch):
    client = start()
    playlist = b"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nother.wav\n#EXT-X-ENDLIST\n"
    for audio, cause in ((b"", "is empty"), (wav("bad")[:9000], "cut off"), (playlist, "is not audio")):
        error = client.upload(audio, name="../é.m3u8").json["error"]
        assert error["message"].startswith("../é.m3u8: ")
        assert cause in error["message"]
    assert refusal(client.upload(None, file="call.wav")) == (400, "missing_file")
    assert refusal(answer(client.begin(form(wav("bad"))[:-2000]))) == (400, "missing_file")
    assert refusal(answer(client.begin(b"no form at all"))) == (400, "invalid_form")
    assert refusal(answer(client.begin(b"{}", {"Content-Type": "application/json"}))) == (400, "invalid_form")
    assert refusal(client.upload(wav("bad"), keywords="a" * 10_001)) == (400, "invalid_value")
    assert client.upload(wav("bad"), name="../up.wav").json == {"text": "bad"}
    assert [path.name for path in scratch.parent.rglob("*")] == ["scratch"]


def test_too_many_bytes_are_refused_before_they_have_come(start):
    client = start(max_megabytes=0.1)
    assert refusal(answer(client.begin(None, {"Content-Length": 10**9}))) == (413, "file_too_large")
    body = form(bytes(200_000))
    unannounced = client.begin(None, {"Transfer-Encoding": "chunked"})
    unannounced.send(b"%x\r\n%b" % (len(body), body[:150_000]))
    assert refusal(answer(unannounced)) == (413, "file_too_large")


@pytest.mark.parametrize("connection", ["keep-alive", "close"])
def test_a_client_that_sends_all_before_it_reads_gets_its_refusal(start, connection):
    client, audio, headers = start(max_megabytes=0.1), bytes(20_000_000), {"Connection": connection}
    assert refusal(client.upload(audio, headers)) == (413, "file_too_large")
    assert refusal(client.upload(audio, headers | {"Origin": "null"})) == (403, "foreign_origin")


def test_a_small_file_of_long_audio_never_reaches_the_model(start, model):
    client = start(max_minutes=0.5)
    samples = np.concatenate([spoken("bad"), np.zeros(30 * RATE)])
    assert refusal(client.upload(encoded(samples, format="FLAC"))) == (413, "audio_too_long")
    piped = bytearray(encoded(samples))
    piped[40:44] = bytes(4)  # its header gives no length
    assert refusal(client.upload(piped)) == (413, "audio_too_long")
    assert not model.batches
    assert client.upload(encoded(samples[: 30 * RATE], format="FLAC")).json == {"text": "bad"}


def test_a_full_queue_refuses_at_once_and_health_answers(start, model):
    client = start(max_queue=2)
    model.free.clear()
    waiting = [client.begin(form(wav(text))) for text in ("bad", "cab")]
    until(lambda: model.waiting.is_set() and client.health()["uploads"] == 2)
    refused = answer(client.begin(None, {"Content-Length": 1000}))
    assert (*refusal(refused), refused.headers["Retry-After"]) == (429, "rate_limit_exceeded", "1")
    model.free.set()
    assert [answer(each).json["text"] for each in waiting] == ["bad", "cab"]
    assert client.health() == {"status": "ok", "uploads": 0, "streams": 0}


def test_slow_clients_take_no_place_in_the_queue(start):
    client, body = start(max_queue=1), form(wav("dab"))
    slow = [client.begin(body[:500], {"Content-Length": len(body)}) for _ in range(3)]
    assert client.upload(wav("bad")).json == {"text": "bad"}
    for each in slow:
        each.send(body[500:])
        assert answer(each).json == {"text": "dab"}


def test_unfinished_uploads_cannot_fill_the_disk(start):
    client, body = start(max_queue=1, max_megabytes=0.1), form(bytes(99_000))
    stalled = [client.begin(body[:-100], {"Content-Length": len(body)}) for _ in range(3)]
    answered, _, _ = select.select([each.sock for each in stalled], [], [], PATIENCE)
    assert answered[0].recv(12) == b"HTTP/1.1 429"
    for each in stalled:
        each.close()
    until(lambda: client.upload(wav("bad")).status == 200)


def test_a_stalled_upload_is_ended(start):
    stalled = start(idle_seconds=0.3).begin(form(wav("bad"))[:500], {"Content-Length": 9000})
    assert refusal(answer(stalled)) == (408, "timeout")


@pytest.mark.parametrize("sent", [b"", b"POST / HTTP/1.1\r\nHo"])
def test_unfinished_headers_are_cut_off_and_a_waiting_upload_is_not(start, model, sent):
    client = start(idle_seconds=0.3)
    model.free.clear()
    waiting = client.begin(form(wav("bad")))
    with socket.create_connection(("127.0.0.1", client.port), PATIENCE) as stalled:
        stalled.sendall(sent)
        assert stalled.recv(1) == b""
    model.free.set()
    assert answer(waiting).json == {"text": "bad"}


def test_an_answer_that_is_never_read_is_given_up(start, model):
    client = start(idle_seconds=0.3)
    model.decode = lambda *_: [Hypothesis(text := "a" * 2**24, words=(Word(text, 0, 0.1, 1),))]
    deaf = client.begin(form(wav("bad"), response_format="text"))
    assert select.select([deaf.sock], [], [], PATIENCE)[0]
    until(lambda: not client.server.server_state.connections)
    with pytest.raises((IncompleteRead, ConnectionError)):
        answer(deaf)


@pytest.mark.parametrize("stream", ["false", "true"])
def test_the_work_stops_when_its_client_leaves(start, model, scratch, stream, capfd):
    client = start()
    model.free.clear()
    leaving = client.begin(form(encoded(joined(60)[0]), stream=stream))
    assert model.waiting.wait(PATIENCE)
    assert [is_temporary(path) for path in scratch.iterdir()] == [True]
    leaving.close()
    until(lambda: client.health()["uploads"] == 0)
    model.free.set()
    until(lambda: not list(scratch.iterdir()))
    assert len(model.batches) == 1
    assert client.upload(wav("bad")).json == {"text": "bad"}
    assert "Traceback" not in capfd.readouterr().err


def test_a_failure_of_the_model_is_one_requests_own(start, model, scratch):
    client = start()
    model.deaf_to = None
    assert refusal(client.upload(wav("bad"))) == (500, "server_error")
    model.deaf_to = ()
    assert client.upload(wav("bad")).json == {"text": "bad"}
    assert not list(scratch.iterdir())


def test_a_full_temporary_disk_is_named(start, monkeypatch):
    def no_space(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    client, audio = start(), encoded(joined(20)[0])
    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "TemporaryFile", no_space)
        response = client.upload(audio)
    assert refusal(response) == (507, "insufficient_storage")
    assert "temporary folder (No space left on device)" in response.json["error"]["message"]
    assert client.upload(audio).status == 200


def test_the_audio_that_a_killed_server_left_is_removed_at_the_next_start(start, scratch):
    killed = (
        "import os, sys\n"
        "from lm.support.atomic import temporary_folder\n"
        "with temporary_folder(sys.argv[1]) as folder:\n"
        "    (folder / 'upload').write_bytes(b'RIFF')\n"
        "    os._exit(9)"
    )
    subprocess.run([sys.executable, "-c", killed, scratch], check=False)
    assert list(scratch.glob("*/upload"))
    start()
    assert not list(scratch.iterdir())
