import tempfile
import threading

import pytest

from e2e.serving import Access, Limits
from e2e.serving.server import Server, bind
from e2e.serving.vosk import DEFAULT_RATE
from tests.serving.clients import PATIENCE, Client, Held, until


@pytest.fixture
def model():
    return Held()


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Where the server keeps its temporary files."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture
def start(model):
    """Starts a server on a free loopback port, and gives a client of it."""
    running = []

    def start(recognizer=model, access=Access(), rate=DEFAULT_RATE, diarizer=None, **limits):
        server = Server(recognizer, "chords", Limits(**limits), access, rate, diarizer=diarizer)
        listener = bind("127.0.0.1", 0)
        client = Client(listener.getsockname()[1])
        client.server, thread = server, threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        running.append((server, thread))
        until(lambda: server.started or not thread.is_alive())
        model.batches.clear()
        return client

    yield start
    model.free.set()
    for server, thread in running:
        server.should_exit = True
        thread.join(PATIENCE)
        assert not thread.is_alive()
