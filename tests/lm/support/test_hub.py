import hashlib
import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

OLD, NEW = "a" * 40, "b" * 40
SHARDS = "model-00001-of-00002.safetensors", "model-00002-of-00002.safetensors"
OPEN = """
import logging, sys
from lm import InputError
from lm.support import hub
logging.basicConfig()
hub._TIMEOUT_SECONDS, hub._TIMEOUT_IF_CACHED_SECONDS = map(float, sys.argv[2:])
try:
    (snapshot := hub.Snapshot.of(sys.argv[1])).fetch_weights()
    print(snapshot.revision, *sorted(file.name for file in snapshot.folder.iterdir()))
except InputError as error:
    print(error)
"""


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        hub = self.server
        hub.requests.append((self.path, self.headers["User-Agent"]))
        if hub.is_silent:
            hub.closing.wait()
            return
        name = self.path.rpartition("/")[2]
        body = b"{}"
        if self.path.startswith("/api/"):
            files = [{"rfilename": file} for file in hub.files]
            body = json.dumps({"id": "some/model", "sha": hub.commit, "siblings": files}).encode()
        self.send_response(403 if name in hub.failing else 200)
        self.send_header("X-Repo-Commit", hub.commit)
        self.send_header("ETag", hashlib.sha1(self.path.encode()).hexdigest())
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET


class Hub(ThreadingHTTPServer):
    """A hub with one model, and a cache of its own."""

    commit = OLD
    files = ("config.json", *SHARDS, "flax_model.msgpack", "onnx/config.json")
    failing = ()
    is_silent = False

    def __init__(self, home):
        super().__init__(("127.0.0.1", 0), Handler)
        self.home = home
        self.requests = []
        self.closing = threading.Event()

    def open(self, name="some/model"):
        environment = {
            key: value for key, value in os.environ.items() if "HF_" not in key and "proxy" not in key.lower()
        }
        environment |= {
            "HF_HOME": str(self.home),
            "HF_ENDPOINT": f"http://127.0.0.1:{self.server_port}",
            "HF_HUB_ETAG_TIMEOUT": "86400",
        }
        timeout = "0.3" if self.is_silent else "30"
        command = [sys.executable, "-c", OPEN, name, timeout, timeout]
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)


@pytest.fixture
def hub(tmp_path):
    with Hub(tmp_path) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.closing.set()
        server.shutdown()


def test_only_the_models_files_are_requested_and_a_pickle_alone_prints_nothing(hub):
    hub.files = ("config.json", "pytorch_model.bin", "tf_model.h5")
    opened = hub.open()
    assert (opened.stdout.split(), opened.stderr) == ([OLD, "config.json", "pytorch_model.bin"], "")
    assert all("/some/model/" in path and "torch" not in agent for path, agent in hub.requests)


def test_a_cached_model_opens_when_the_hub_is_silent_or_an_update_was_cut_off(hub):
    whole = [OLD, "config.json", *SHARDS]
    assert hub.open().stdout.split() == whole
    hub.commit = NEW
    hub.failing = SHARDS[1:]
    assert hub.open().stdout.split() == whole
    hub.is_silent = True
    opened = hub.open()
    assert (opened.stdout.split(), opened.stderr) == (whole, "")
    (hub.home / "hub/models--some--model/refs/main").write_text(NEW)  # as the hub's own client leaves it
    opened = hub.open()
    assert opened.stdout.split() == whole
    assert f"Using the revision {OLD}" in opened.stderr
    assert "is not wholly in the cache" in hub.open(f"some/model@{NEW}").stdout
    hub.is_silent = False
    hub.failing = ()
    assert hub.open().stdout.split() == [NEW, "config.json", *SHARDS]


def test_an_uncached_model_fails_in_bounded_time_when_the_hub_is_silent(hub):
    hub.is_silent = True
    opened = hub.open()
    assert "failed (no answer in 0.3 s). Check the network" in opened.stdout
    assert opened.stderr == ""
