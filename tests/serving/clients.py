"""Plain clients for a test's own server, and a recogniser that can be made to wait."""

import http.client
import io
import json
import threading
import time
from types import SimpleNamespace

import numpy as np
import soundfile
from websockets.sync.client import connect

from tests.tones import RATE, say
from tests.transcription.fakes import ChordRecognizer

PATH = "/v1/audio/transcriptions"
FORM = {"Content-Type": "multipart/form-data; boundary=divide"}
PATIENCE = 60  # seconds; only a failing test waits so long


class Held(ChordRecognizer):
    """It waits in `encode` while `free` is clear, and notes the settings and the threads that it meets."""

    def __init__(self):
        super().__init__()
        self.free, self.waiting = threading.Event(), threading.Event()
        self.free.set()
        self.met, self.threads = [], set()

    def encode(self, clips):
        if not self.free.is_set():
            self.waiting.set()
            assert self.free.wait(PATIENCE)
        self.threads.add(threading.get_ident())
        return super().encode(clips)

    def decode(self, encoded, settings):
        self.met.append(settings)
        return super().decode(encoded, settings)


def spoken(text):
    return say(text, np.random.default_rng(0))


def encoded(samples, rate=RATE, format="WAV"):
    soundfile.write(file := io.BytesIO(), samples, rate, format=format)
    return file.getvalue()


def wav(text):
    return encoded(spoken(text))


def pcm(samples):
    return (samples * 32767).astype("<i2").tobytes()


def form(audio, name="a.wav", **fields):
    parts = [f'name="{field}"\r\n\r\n{value}'.encode() for field, value in fields.items()]
    parts += [f'name="file"; filename="{name}"\r\n\r\n'.encode() + audio] if audio is not None else []
    lead = b"--divide\r\nContent-Disposition: form-data; "
    return b"".join(lead + part + b"\r\n" for part in parts) + b"--divide--\r\n"


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return found


def answer(connection):
    response = connection.getresponse()
    text = response.read().decode()
    connection.close()
    fields = json.loads(text) if response.headers.get("content-type") == "application/json" else {}
    return SimpleNamespace(status=response.status, headers=response.headers, body=text, json=fields)


class Client:
    def __init__(self, port):
        self.port, self.url = port, f"http://127.0.0.1:{port}"

    def begin(self, body, headers=(), method="POST", path=PATH):
        """Send a request, and leave its answer to be read."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)
        connection.request(method, path, body, FORM | dict(headers))
        return connection

    def upload(self, audio, headers=(), **fields):
        return answer(self.begin(form(audio, **fields), headers))

    def get(self, path, headers=()):
        return answer(self.begin(None, headers, "GET", path))

    def health(self):
        return self.get("/health").json

    def stream(self, path="/", **options):
        return connect(f"ws://127.0.0.1:{self.port}{path}", proxy=None, open_timeout=PATIENCE, **options)


def reply(socket):
    return json.loads(socket.recv(PATIENCE))


def exchange(socket, data, size=6400):
    """As Vosk's clients do it: wait for the reply to each message."""
    replies = []
    for first in range(0, len(data), size):
        socket.send(data[first : first + size])
        replies.append(reply(socket))
    return replies
