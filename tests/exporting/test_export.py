import json
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch

import e2e
from e2e.audio.reading import Clip
from e2e.exporting.folder import write_export
from e2e.exporting.int8 import int8_rules
from e2e.exporting.tracing import Function, write_graph
from e2e.frontend.logmel import FrontendConfig, LogMel
from e2e.models import Conformer, Encoder
from e2e.models.heads.classifiers import Projection
from e2e.models.network import Network
from e2e.recognizers.backends.onnx.graphs import Graph
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.runs import note_best
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from lm.ngram.model import NgramModel
from lm.support.container import Container
from tests import tiny
from tests.tones import RATE, WORDS, say

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests" / "fixtures"
CLIPS = [Clip(say(text, np.random.default_rng(0))) for text in ("bad ace", "cab", "bed dab ace")]


def untrained(network):
    return TorchRecognizer(network, tiny.tokenizer(), Normalizer())


def ctc_over(encoder):
    torch.manual_seed(0)
    return untrained(
        Network(LogMel(FrontendConfig(mels=16)), encoder, ctc=Projection(encoder.output_size, 9)).eval()
    )


def assert_alike(original, exported, **settings):
    expected, found = (
        each.decode(each.encode(CLIPS), each.settings.updated(**settings)) for each in (original, exported)
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours.tokens, ours.language) == (theirs.tokens, theirs.language)
        assert ours.parts == pytest.approx(theirs.parts, abs=0.01)
        assert [word.start for word in ours.words] == pytest.approx([word.start for word in theirs.words])


@pytest.fixture(scope="module")
def run(tmp_path_factory, toy_data):
    """A run's folder, with a joint model and an n-gram."""
    folder = tmp_path_factory.mktemp("run")
    shutil.copy(FIXTURES / "hybrid-v1.e2e", folder / "model.e2e")
    shutil.copytree(toy_data, folder / "data")
    NgramModel.estimate([WORDS, WORDS[::2]], 2).save(folder / "words.arpa")
    SearchSettings(lm=folder / "words.arpa", lm_weight=0.3, length_bonus=0.5).save(folder / "tuned.yaml")
    note_best(folder, "joint", folder / "model.e2e", folder / "tuned.yaml")
    return folder


def test_a_run_is_exported_with_its_lm_and_settings_and_scored_on_dev(cli, run, tmp_path):
    (out := shutil.copytree(FIXTURES / "export-v1", tmp_path / "deploy")).joinpath("notes.txt").write_text(
        "mine"
    )
    done = cli("export", run, "--out", out, "--beam", 7)
    before, after = next(line for line in done.out.splitlines() if "WER" in line).split()[2::2]
    assert before == after
    assert (out / "notes.txt").read_text() == "mine"
    assert not (out / "stream.onnx").exists()
    exported = e2e.load(out.rename(tmp_path / "moved"))
    assert (exported.settings.beam, Path(exported.settings.lm).parent.name) == (7, "moved")
    for settings in ({}, {"ctc_weight": 0}, {"search": "ctc", "rescore": True}):
        assert_alike(e2e.load(run, beam=7), exported, **settings)
    tuned = cli(
        "tune", tmp_path / "moved", run / "data/dev.jsonl", "--out", tmp_path / "t.yaml", "--trials", 2
    )
    assert "Dev WER" in tuned.out


def test_a_second_model_goes_along(tmp_path):
    second = shutil.copy(FIXTURES / "hmm-v1.e2e", tmp_path)
    original = e2e.load(FIXTURES / "las-v1.e2e", second=second, second_weight=0.7)
    write_export(original, tmp_path / "deploy")
    Path(second).unlink()
    exported = e2e.load(tmp_path / "deploy")
    assert (exported.second.kind, exported.settings.second_weight) == ("hmm", 0.7)
    assert_alike(original, exported)


@pytest.mark.parametrize(("encoder", "decoder"), [("listener", "speller"), ("streaming patches", "lstm")])
def test_other_networks_of_ours_search_as_their_originals(tmp_path, encoder, decoder):
    original = untrained(tiny.network(encoder, decoder, ctc=False))
    assert write_export(original, tmp_path) < 1e-4
    assert_alike(original, e2e.load(tmp_path), beam=3)


@pytest.mark.parametrize("ctc_weight", [None, 0.4])
def test_a_stream_gives_the_originals_results(toy_transducer, tmp_path, ctc_weight):
    write_export(e2e.load(toy_transducer), tmp_path)
    samples = np.concatenate([CLIPS[0].samples, np.zeros(2 * RATE, np.float32), CLIPS[2].samples])
    streams = [
        e2e.load(model, chunk=0.2, ctc_weight=ctc_weight).stream() for model in (toy_transducer, tmp_path)
    ]
    expected, found = (
        [(each.text, each.final, each.start, each.end) for each in (*stream.feed(samples), *stream.finish())]
        for stream in streams
    )
    assert found == expected
    assert [text for text, final, *_ in found if final] == ["bad ace", "bed dab ace"]


@pytest.mark.parametrize("model", ["random_whisper", "random_wav2vec2", "adapted"])
def test_pretrained_and_adapted_models_search_as_their_originals(request, tmp_path, model):
    original = e2e.load(FIXTURES / "run-v2" if model == "adapted" else request.getfixturevalue(model))
    write_export(original, tmp_path)
    assert_alike(original, exported := e2e.load(tmp_path), beam=2)
    assert exported.padded_seconds == original.padded_seconds
    if model == "random_whisper":
        assert_alike(original, exported, beam=2, task="translate")


def test_int8_is_smaller_and_close(tmp_path):
    original = ctc_over(Conformer(16, width=256, blocks=2))
    assert 1e-3 < write_export(original, tmp_path, int8=True) < 0.03
    floats = 4 * sum(weight.numel() for weight in original.network.parameters())
    assert (tmp_path / "encoder.onnx").stat().st_size < 0.4 * floats


def test_int8_keeps_the_best_logits_and_the_small_channels_beside_an_outlier(tmp_path, monkeypatch):
    torch.manual_seed(0)
    layer = torch.nn.Linear(384, 6400)
    layer.weight.data[:, 0] /= 100
    inputs = torch.randn(3, 5, 384)
    inputs[..., 0] *= 100
    expected = layer(inputs).detach().numpy()

    def errors():
        function = Function(layer, lambda x: [layer(x)], {"inputs": (inputs[:2, :3], [0, 1])}, ["logits"])
        write_graph(function, int8_rules(), tmp_path / "layer.onnx")
        return abs(Graph(tmp_path / "layer.onnx", 1)(inputs.numpy()) - expected)

    rotated = errors()
    monkeypatch.setattr("e2e.exporting.int8._MIN_ROTATED_WIDTH", 1000)
    assert 1e-4 < rotated.mean() < errors().mean() / 2
    # The best logits come from the weights in float16.
    assert np.take_along_axis(rotated, expected.argsort()[..., -5:], -1).max() < rotated.mean() / 10


class CountsInPython(Encoder):
    output_size = 16

    def forward(self, features, lengths):
        return features * len(features[0]) / 100, lengths


def test_an_export_that_differs_on_other_lengths_is_refused(tmp_path):
    with pytest.raises(e2e.InputError, match=r"differs in the ctc output for .* s of audio"):
        write_export(ctc_over(CountsInPython()), tmp_path / "deploy")
    assert not list(tmp_path.iterdir())


def test_what_cannot_be_exported_is_refused(cli, run, tmp_path):
    for model, flags, message in (
        (FIXTURES / "hmm-v1.e2e", [], "of the kind hmm"),
        (FIXTURES / "export-v1", [], "of the kind exported"),
        (run, ["--neural-lm", FIXTURES / "lm-lstm-v1.e2e"], "has a neural LM"),
        (run, ["--out", run], "holds other files"),
        (run, ["--out", run / "model.e2e"], "is a file"),
    ):
        refused = cli("export", model, "--out", tmp_path / "deploy", *flags)
        assert (refused.status, message in refused.err) == (2, True), refused.err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda folder: (folder / "stream.onnx").unlink(), "needs stream.onnx"),
        (lambda folder: (folder / "encoder.onnx").write_bytes(b"\x08"), "encoder.onnx is damaged"),
        (lambda folder: (folder / "settings.yaml").unlink(), "settings.yaml"),
        (lambda folder: (folder / "settings.yaml").write_text(""), "is empty, so the export is damaged"),
        (lambda folder: Container("e2e-export", 2, {}, {}).write(folder / "export.e2e"), "format version 2"),
    ],
)
def test_a_damaged_export_is_refused(tmp_path, harm, message):
    harm(folder := shutil.copytree(FIXTURES / "export-v1", tmp_path / "deploy"))
    with pytest.raises(e2e.InputError, match=message):
        e2e.load(folder)


def test_an_export_of_version_1_recognises_without_torch_or_scipy(toy_data):
    program = (
        "import sys\n"
        "sys.modules.update(torch=None, scipy=None)\n"
        "import e2e.baselines.hmm.recognizer, e2e.evaluation.harness, e2e.keywords, e2e.serving.server\n"
        "from e2e.cli.main import main\n"
        "sys.exit(main(['transcribe', *sys.argv[1:]]) or main(['stream', *sys.argv[1:]]))"
    )
    command = [sys.executable, "-c", program, FIXTURES / "export-v1", toy_data / "audio/test000.wav"]
    transcribed, *_, streamed = subprocess.check_output(command, text=True).splitlines()
    said = json.loads((toy_data / "test.jsonl").read_text().splitlines()[0])["text"]
    assert transcribed == json.loads(streamed)["text"] == said


def test_sherpa_onnx_runs_a_ctc_export(random_wav2vec2, tmp_path):
    sherpa = pytest.importorskip("sherpa_onnx")
    write_export(e2e.load(random_wav2vec2), tmp_path)  # its blank is not token 0
    for folder in (FIXTURES / "export-v1", tmp_path):
        files = (str(folder / name) for name in ("encoder.onnx", "tokens.txt"))
        peer = sherpa.OfflineRecognizer.from_omnilingual_asr_ctc(*files)
        for clip, ours in zip(CLIPS, e2e.load(folder, search="greedy").recognize(CLIPS), strict=True):
            (stream := peer.create_stream()).accept_waveform(RATE, clip.samples)
            peer.decode_stream(stream)
            assert re.sub("<.*?>", "", stream.result.text).split() == ours.text.split() != []


def test_the_small_install_is_a_part_of_the_full_one():
    full, small = (
        tomllib.loads((each / "pyproject.toml").read_text())["project"] for each in (ROOT, ROOT / "small")
    )
    assert set(small["dependencies"]) < set(full["dependencies"])
    assert all(small[key] == full[key] for key in ("name", "version", "requires-python", "scripts"))


def test_a_network_that_is_large_enough_for_the_cpu_kernels_exports(random_whisper, tmp_path, monkeypatch):
    monkeypatch.setattr("e2e.recognizers.backends.torch.placement._MIN_LARGE_WEIGHTS", 0)
    assert e2e.export(random_whisper, tmp_path / "deploy").relative_error < 1e-3
