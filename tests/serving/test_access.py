from socket import create_connection

import pytest
from websockets.exceptions import InvalidStatus

from e2e.serving import Access
from tests.serving.clients import answer, reply, wav


def handshake(client, path="/", **options):
    try:
        with client.stream(path, **options) as socket:
            socket.send('{"eof" : 1}')
            return reply(socket)
    except InvalidStatus as refusal:
        return refusal.response.status_code


def test_the_key_guards_all_but_the_page_and_health(start):
    client, right = start(access=Access("s3cret")), {"Authorization": "bearer s3cret"}
    for wrong in ({}, {"Authorization": "Bearer s3cre"}, {"Authorization": "Bearer é"}):
        assert client.upload(wav("bad"), wrong).status == client.get("/v1/models", wrong).status == 401
    assert client.get("/v1/models?key=s3cret").status == 401
    assert client.upload(wav("bad"), right).json == {"text": "bad"}
    assert [client.get(path).status for path in ("/", "/page.js", "/health")] == [200] * 3
    assert [handshake(client, path) for path in ("/", "/health", "/?key=", "/?key=s3")] == [401] * 4
    assert handshake(client, "/?key=s3cret") == handshake(client, additional_headers=right) == {"text": ""}


def test_pages_of_other_sites_are_refused(start, model):
    client = start()
    for origin in ("https://other.example", "null", "http://127.0.0.1", f"{client.url}.other.example"):
        refused = client.upload(wav("bad"), {"Origin": origin})
        assert (refused.status, refused.json["error"]["code"]) == (403, "foreign_origin")
        assert "Access-Control-Allow-Origin" not in refused.headers
        assert handshake(client, origin=origin) == 403
    assert not model.batches
    assert client.upload(wav("bad"), {"Origin": client.url}).status == 200
    assert handshake(client, origin=client.url) == {"text": ""}
    assert "frame-ancestors 'none'" in client.get("/").headers["Content-Security-Policy"]


def test_a_site_that_points_its_name_here_is_refused(start):
    def status(client, name):
        site = {"Host": f"{name}:81", "Origin": f"http://{name}:81", "Authorization": "Bearer k"}
        return client.upload(wav("bad"), site).status

    client = start(access=Access(hosts=["ASR.example"]))
    assert [status(client, name) for name in ("other.example", "127.0.0.1.other.example")] == [403] * 2
    assert [status(client, name) for name in ("localhost", "[::1]", "asr.example")] == [200] * 3
    assert status(start(access=Access("k")), "other.example") == 200


def test_a_proxys_health_check_needs_no_host(start):
    with create_connection(("127.0.0.1", start().port)) as connection:
        connection.sendall(b"GET /health HTTP/1.0\r\n\r\n")
        assert connection.recv(12) == b"HTTP/1.1 200"


def test_an_allowed_site_may_read_answers_and_refusals(start):
    site = {"Origin": "https://app.example"}
    client = start(access=Access("k", origins=[site["Origin"]]))
    asked = {"Access-Control-Request-Method": "POST", "Access-Control-Request-Headers": "authorization"}
    responses = [
        answer(client.begin(None, site | asked, "OPTIONS")),
        client.upload(wav("bad"), site | {"Authorization": "Bearer k"}),
        client.upload(wav("bad"), site),
    ]
    assert [response.status for response in responses] == [200, 200, 401]
    assert {response.headers["Access-Control-Allow-Origin"] for response in responses} == {site["Origin"]}
    assert handshake(client, "/?key=k", origin=site["Origin"]) == {"text": ""}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--allow-origin", "*"], "write it as a browser does"),
        (["--allow-origin", "https://app.example/"], "write it as a browser does"),
        (["--allow-host", "asr.example:80"], "give only a name"),
        (["--max-queue", "0"], "--max-queue must be a number above 0"),
        (["--max-minutes", "nan"], "--max-minutes must be a number above 0"),
        (["--port", "70000"], "from 0 to 65535"),
        ([], "missing.e2e: no such file"),
    ],
)
def test_bad_flags_are_named(cli, flags, message):
    refused = cli("serve", "missing.e2e", "--port", 0, *flags)
    assert refused.status == 2
    assert message in refused.err


def test_an_empty_key_does_not_open_the_server(cli, monkeypatch):
    monkeypatch.setenv("E2E_API_KEY", "")
    assert "not empty" in cli("serve", "missing.e2e", "--port", 0).err
