"""`e2e classify` on a device that is not the CPU."""

import json

import pytest

from tests import tones


@pytest.mark.parametrize("is_pretrained", [False, True])
def test_a_classifier_from_the_device_agrees_with_itself_on_the_cpu(
    device, cli, random_whisper, tmp_path, is_pretrained
):
    corpus = tones.write_corpus(tmp_path / "corpus", train=8, dev=0, test=0, most_words=1)
    flags = ["--from", random_whisper] if is_pretrained else ["--epochs", 1]
    done = device.command(
        "--debug", "classify", "fit", corpus, "--label=speaker", "--out", tmp_path / "run", *flags
    )
    assert done.status == 0 and f"on {device.name}" in done.err, done.err
    arguments = "classify", tmp_path / "run", corpus / "audio" / "train000.wav", "--probabilities"
    there, here = (
        json.loads(each.out) for each in (device.command(*arguments), cli(*arguments, "--device=cpu"))
    )
    assert there["probabilities"] == pytest.approx(here["probabilities"], abs=0.01)
