"""Check that the small install has no torch, is small, and recognises. Run this with its own Python."""

import json
import subprocess
import sys
import tempfile
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import soundfile

TESTS = Path(__file__).parents[1] / "tests"
MODEL = TESTS / "fixtures" / "export-v1"
TEXT = "bad ace"
MAX_MEGABYTES = 500


def e2e(*arguments: object) -> subprocess.CompletedProcess[str]:
    command = [str(each) for each in (Path(sys.executable).with_name("e2e"), *arguments)]
    return subprocess.run(command, capture_output=True, text=True)


def printed(*arguments: object) -> str:
    done = e2e(*arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


if __name__ == "__main__":
    files = (path for path in Path(sys.prefix).rglob("*") if path.is_file() and not path.is_symlink())
    megabytes = sum(path.stat().st_size for path in files) / 1e6
    assert not find_spec("torch")
    assert megabytes < MAX_MEGABYTES, f"The small install has grown to {megabytes:.0f} MB."
    import_module("e2e.serving.server")
    sys.path.append(str(TESTS))
    tones = import_module("tones")
    with tempfile.TemporaryDirectory() as scratch:
        wave, mp3, manifest = (Path(scratch, name) for name in ("clip.wav", "clip.mp3", "test.jsonl"))
        for path in (wave, mp3):
            soundfile.write(path, tones.say(TEXT, np.random.default_rng(0)), tones.RATE)
            assert printed("transcribe", MODEL, path) == TEXT
        assert json.loads(printed("stream", MODEL, wave).splitlines()[-1])["text"] == TEXT
        assert json.loads(printed("spot", MODEL, wave, "--keyword", "ace"))["keyword"] == "ace"
        manifest.write_text(json.dumps({"audio_filepath": wave.name, "text": TEXT}))
        printed("evaluate", MODEL, manifest, "--out", Path(scratch, "result"))
        assert json.loads(Path(scratch, "result", "result.json").read_text())["wer"] == 0
        refused = e2e("transcribe", TESTS / "fixtures" / "hybrid-v1.e2e", wave)
        assert refused.returncode == 2 and "the full install" in refused.stderr, refused.stderr
    print(f"The small install takes {megabytes:.0f} MB, and recognises.")
