import os
import subprocess
import sys
from pathlib import Path

import pytest

EXPORT = Path(__file__).parents[2] / "fixtures" / "export-v1"
# Fails before ONNX Runtime can start its telemetry, so that even a broken build sends nothing.
GUARD = """
import os, sys
def guard(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        assert os.environ.get("ORT_DISABLE_TELEMETRY") == "1"
    assert event not in ("socket.connect", "socket.getaddrinfo", "socket.sendto"), arguments
sys.addaudithook(guard)
"""


def run(program, home):
    unset = ("TELEMETRY", "DO_NOT_TRACK", "XDG_")
    environment = {name: value for name, value in os.environ.items() if not any(map(name.count, unset))}
    environment |= {"HOME": str(home), "USERPROFILE": str(home)}
    subprocess.run([sys.executable, "-c", GUARD + program], env=environment, check=True)


def test_using_an_export_writes_no_device_id_and_opens_no_connection(tmp_path):
    clip = "numpy.random.default_rng(0).standard_normal(8000, 'float32')"
    run(f"import e2e, numpy; e2e.load({str(EXPORT)!r}).run_encoder([{clip}])", tmp_path)
    assert [file for file in tmp_path.rglob("*") if file.is_file()] == []


@pytest.mark.parametrize("imports", ["lm, huggingface_hub.constants", "huggingface_hub.constants, e2e"])
def test_the_hub_clients_telemetry_is_off_whichever_is_imported_first(tmp_path, imports):
    run(f"import {imports}; assert huggingface_hub.constants.HF_HUB_DISABLE_TELEMETRY", tmp_path)
