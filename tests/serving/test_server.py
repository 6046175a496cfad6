"""The command as a process, and what it is shipped with."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.serving.clients import PATIENCE, Client, answer, exchange, form, reply, until, wav

ROOT = Path(__file__).parents[2]
PROGRAM = """
import sys, e2e
from e2e.cli.main import main
from tests.transcription.fakes import ChordRecognizer
e2e.load = lambda *_, **__: ChordRecognizer()
status = main(["serve", "chords.e2e", "--port", "0", "--grace-seconds", "60"])
print(*{"torch", "pytorch_lightning", "transformers", "matplotlib"} & {*sys.modules})
sys.exit(status)
"""


def is_refused(client):
    try:
        client.health()
    except ConnectionError:
        return True
    return False


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_sigterm_finishes_the_requests_in_progress_and_nothing_heavy_is_imported(tmp_path):
    environment = os.environ | {"E2E_API_KEY": "s3cret", "TMPDIR": str(tmp_path)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", PROGRAM], cwd=ROOT, env=environment, **pipes) as process:
        try:
            ready = re.fullmatch(r"Serving chords.e2e at http://127.0.0.1:(\d+)\n", process.stderr.readline())
            client, body = Client(int(ready[1])), form(wav("dab"))
            assert client.upload(wav("dab")).status == 401
            upload = client.begin(body[:500], {"Content-Length": len(body), "Authorization": "Bearer s3cret"})
            with client.stream("/?key=s3cret") as socket:
                exchange(socket, (audio := wav("bad cab"))[:9000])
                process.terminate()
                until(lambda: is_refused(client))
                exchange(socket, audio[9000:])
                socket.send('{"eof" : 1}')
                assert reply(socket)["text"] == "bad cab"
            upload.send(body[500:])
            assert answer(upload).json == {"text": "dab"}
            assert process.communicate(timeout=PATIENCE) == (
                "\n",
                "Shutting down after the requests in progress.\n",
            )
        finally:
            process.kill()
    assert process.returncode == 0
    assert not list(tmp_path.iterdir())


LIBRARY_CALL = """
import sys
from e2e.serving import serve, server
from tests.serving.clients import Held

model, startup = Held(), server.Server.startup

async def startup_then_break_the_model(self, sockets):
    await startup(self, sockets)
    model.deaf_to = None
    print(sockets[0].getsockname()[1], flush=True)

server.Server.startup = startup_then_break_the_model
serve(model, port=0, progress=sys.argv[1] == "True")
"""


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("progress", [False, True])
def test_serve_prints_its_address_and_failures_only_when_asked(progress):
    command = [sys.executable, "-c", LIBRARY_CALL, str(progress)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=ROOT, **pipes) as process:
        try:
            assert Client(int(process.stdout.readline())).upload(wav("dab")).status == 500
            process.terminate()
            out, err = process.communicate(timeout=PATIENCE)
        finally:
            process.kill()
    assert out == ""
    if progress:
        assert err.startswith("Serving e2e at") and "Traceback" in err
    else:
        assert err == ""


def test_a_port_in_use_is_named_before_the_model_is_loaded(start, cli):
    refused = cli("serve", "missing.e2e", "--port", port := start().port)
    assert refused.status == 2
    assert f"Cannot listen on 127.0.0.1, port {port}" in refused.err


def test_the_wheel_carries_the_page(tmp_path):
    wheel = pytest.importorskip("hatchling.builders.wheel").WheelBuilder(str(ROOT))
    with zipfile.ZipFile(next(wheel.build(directory=str(tmp_path), versions=["standard"]))) as archive:
        page = {path.relative_to(ROOT).as_posix() for path in (ROOT / "e2e/serving/page").iterdir()}
        assert "e2e/serving/page/index.html" in page & set(archive.namelist()) == page
