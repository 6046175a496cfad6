"""`e2e run` on a device that is not the CPU."""

import json

from tests import tones


def test_every_stage_of_adapting_uses_the_device(device, random_whisper, tmp_path):
    corpus = tones.write_corpus(tmp_path / "corpus", train=4, dev=1, test=1, most_words=1)
    flags = "--language=en", "--time=10m", "--trainer.max_steps=1", "--data.speeds=[1]", "--no-baselines"
    done = device.command(
        "--debug", "run", corpus, "--from", random_whisper, "--out", tmp_path / "run", *flags
    )
    assert done.status == 0, done.err
    assert done.err.startswith(f"The run will train on {device.name}")
    assert f"Recognition runs on {device.name}" in done.err
    assert done.err.count(f"Training on {device.name}") == 2
    results = [json.loads(path.read_text()) for path in (tmp_path / "run").glob("results/*/result.json")]
    assert {result["settings"]["device"] for result in results} == {device.name}
    assert not any("device" in path.read_text() for path in (tmp_path / "run").glob("*.yaml"))
