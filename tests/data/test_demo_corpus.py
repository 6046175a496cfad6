import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest

from e2e.data import demo
from e2e.data.demo import DemoCorpus, demo_corpus, download
from e2e.data.prepare import prepare
from lm.support.errors import InputError
from tests.data.corpora import lay_out

AN4 = {"etc/an4_train.transcription": "YES (a)\n", "etc/an4_train.fileids": "ann/a\n", "wav/ann/a.wav": 1}


@pytest.fixture(autouse=True)
def no_local_copy(monkeypatch):
    monkeypatch.delenv("E2E_CORPORA", raising=False)
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture
def server(tmp_path):
    """Serves a tiny AN4 on loopback, as GitHub packs it. Change its fields to make it misbehave."""
    lay_out(tmp_path / "repository" / "an4-master", AN4)
    body = Path(shutil.make_archive(tmp_path / "an4", "gztar", tmp_path / "repository")).read_bytes()
    state, done = (
        SimpleNamespace(body=body, status=200, missing=0, silent=False, requests=0),
        threading.Event(),
    )

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests += 1
            if state.silent:
                done.wait()
                return
            self.send_response(state.status)
            self.send_header("Content-Length", str(len(state.body) + state.missing))
            self.end_headers()
            self.wfile.write(state.body)

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        state.url = f"http://127.0.0.1:{http.server_port}/an4.tar.gz"
        threading.Thread(target=http.serve_forever, args=(0.01,)).start()
        yield state
        done.set()
        http.shutdown()


def test_a_named_folder_comes_before_the_one_in_e2e_corpora(tmp_path, monkeypatch):
    local = lay_out(tmp_path / "corpora" / "an4", AN4)
    monkeypatch.setenv("E2E_CORPORA", str(local.parent))
    assert demo_corpus(tmp_path, tmp_path / "cache", download=False) == DemoCorpus(tmp_path)
    assert demo_corpus(None, tmp_path / "cache", download=False) == DemoCorpus(local)
    with pytest.raises(InputError, match="no such folder"):
        demo_corpus(tmp_path / "typo", tmp_path / "cache", download=False)


def test_an4_is_downloaded_once(server, tmp_path):
    for _ in range(2):
        corpus = demo_corpus(None, tmp_path / "cache", url=server.url)
    assert not corpus.synthetic and server.requests == 1
    assert prepare(corpus.path, tmp_path / "data").layout == "AN4"


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ({"status": 404}, "404"),
        ({"missing": 10}, "closed before the end"),
        ({"body": b"<html>Log in to the network</html>"}, "not an archive"),
        ({"body": bytes(200_001)}, "larger than"),
        ({"silent": True}, "timed out"),
    ],
    ids=["refused", "cut", "portal", "huge", "silent"],
)
def test_a_failed_download_falls_back_to_synthetic_speech(
    server, tmp_path, monkeypatch, caplog, fault, reason
):
    vars(server).update(fault)
    monkeypatch.setattr(download, "MAX_BYTES", 200_000)
    if server.silent:
        monkeypatch.setattr(download, "STALL_SECONDS", 0.1)
    monkeypatch.setattr(demo, "synthesize_corpus", lambda folder, minutes: lay_out(folder, {"a.wav": 1}))
    corpus = demo_corpus(None, tmp_path / "cache", url=server.url)
    assert corpus.synthetic and reason in caplog.text and "synthetic" in caplog.text
    assert list((tmp_path / "cache").iterdir()) == [corpus.path]


def test_without_espeak_the_message_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "espeakng_loader", None)
    with pytest.raises(InputError, match="pip install espeakng-loader"):
        demo_corpus(None, tmp_path / "cache", download=False)


def test_synthetic_speech_has_many_voices(tmp_path):
    pytest.importorskip("espeakng_loader")
    corpus = demo_corpus(None, tmp_path / "cache", download=False, minutes=2)
    splits = prepare(corpus.path, tmp_path / "data").splits.values()
    assert corpus.synthetic and sum(split.speakers for split in splits) > 40
    assert sum(split.hours for split in splits) * 60 == pytest.approx(2, abs=0.1)


def test_synthetic_speech_is_the_same_in_every_run(tmp_path):
    pytest.importorskip("espeakng_loader")
    script = "import sys, pathlib, e2e.data.demo as d; d.synthesize_corpus(pathlib.Path(sys.argv[1]), 0.3)"
    runs = []
    for folder in (tmp_path / "one", tmp_path / "two"):
        subprocess.run([sys.executable, "-c", script, folder], check=True)
        runs.append({path.name: path.read_bytes() for path in folder.rglob("*.*")})
    assert runs[0] == runs[1] and len(runs[0]) > 6
