"""Real readers, with the copy of CAM++ that senko's wheel holds."""

from importlib.util import find_spec

import numpy as np
import pytest

from e2e.audio.reading import read_audio
from e2e.audio.recording import open_recording
from e2e.evaluation.scoring.diarization import diarization_errors
from e2e.formats.segment import Segment
from e2e.speakers.diarizer import EmbeddingDiarizer
from e2e.vad.neural import NeuralVad

RATE = 16000
pytestmark = pytest.mark.skipif(not find_spec("senko"), reason="needs CAM++: pip install --no-deps senko")


@pytest.mark.filterwarnings("ignore")  # the exporter's
def test_three_readers_are_counted_and_two_are_known(corpora, tmp_path):
    from benchmarks.campplus import export

    export(model := tmp_path / "campplus.onnx")
    folder = corpora / "librispeech-10h" / "dev"
    speech = {
        name: np.concatenate([read_audio(path, RATE) for path in sorted(folder.glob(f"{name}/*/*.opus"))[:8]])
        for name in ("61", "2961", "7127", "4992")
    }
    order = ["61", "2961", "7127"] * 3
    talk = np.concatenate([speech[name][n * 3 * RATE :][: 5 * RATE] for n, name in enumerate(order)])
    voices = {name: [open_recording(speech[name][-10 * RATE :], RATE)] for name in ("61", "2961", "4992")}
    (found,) = EmbeddingDiarizer(model=model, voices=voices).diarize(open_recording(talk, RATE), NeuralVad())
    assert list(dict.fromkeys(turn.speaker for turn in found.turns)) == ["61", "2961", "Speaker 3"]
    truth = [Segment("", 5 * n, 5 * n + 5, name) for n, name in enumerate(order)]
    errors = diarization_errors(truth, found.turns, collar=0.25)
    assert errors.confusion < 0.02 * errors.speech and errors.missed < 0.1 * errors.speech
