"""Exports on accelerators, with a stand-in for ONNX Runtime's providers that computes on the CPU."""

from pathlib import Path
from types import SimpleNamespace

import onnxruntime
import pytest

import e2e
from e2e.exporting.checking import differences
from e2e.exporting.folder import write_export
from e2e.recognizers.backends.onnx import graphs
from tests.exporting.test_export import CLIPS, FIXTURES, assert_alike

CPU, CUDA, COREML = "CPUExecutionProvider", "CUDAExecutionProvider", "CoreMLExecutionProvider"
TRANSDUCER = FIXTURES / "export-v1"


@pytest.fixture
def machine(monkeypatch):
    """Set its `installed` providers and their `fault`. `opened` has each graph's first provider."""
    machine = SimpleNamespace(installed=[], fault=None, opened={}, bound_runs=0)

    class Session(onnxruntime.InferenceSession):
        def __init__(self, path, options, providers, **more):
            self.name = providers[0][0]
            if self.name != CPU and machine.fault == "raises":
                raise RuntimeError("CUDA failure 101: invalid device ordinal\nat line 1")
            machine.opened[Path(path).name] = providers[0]
            super().__init__(path, options, [CPU], **more)

        def get_providers(self):
            return [CPU] if machine.fault == "is dropped" else [self.name, CPU]

        def run(self, *arguments):
            if self.name != CPU and machine.fault == "fails to run":
                raise RuntimeError("cuDNN is missing")
            return super().run(*arguments)

        def run_with_iobinding(self, binding):
            machine.bound_runs += 1
            super().run_with_iobinding(binding)

    state_device = graphs.state_device
    monkeypatch.setattr(graphs, "state_device", lambda device: state_device(device) and ("cpu", 0))
    monkeypatch.setattr(onnxruntime, "InferenceSession", Session)
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [*machine.installed, CPU])
    return machine


@pytest.mark.parametrize(
    ("installed", "device", "said", "encoder", "joiner"),
    [
        ([], "auto", "on the CPU in float32", CPU, CPU),
        ([COREML, CUDA], "auto", "on cuda in float32", CUDA, CUDA),
        ([COREML], "auto", "on mps (the encoder alone", COREML, CPU),
        ([CUDA], "cpu", "on the CPU", CPU, CPU),
        ([CUDA], "cuda:1", "on cuda:1", CUDA, CUDA),
    ],
)
def test_the_device_chooses_the_provider(machine, installed, device, said, encoder, joiner):
    machine.installed = installed
    recognizer = e2e.load(TRANSDUCER, device=device)
    assert recognizer.recognize(CLIPS[:1])[0].text == "bad ace"
    assert said in recognizer.describe_runtime()
    assert [machine.opened[name][0] for name in ("encoder.onnx", "transducer-join.onnx")] == [encoder, joiner]
    assert machine.opened["encoder.onnx"][1].get("device_id", "") == device.partition(":")[2]


@pytest.mark.parametrize(
    ("device", "cause"), [("cuda", "onnxruntime-gpu"), ("mps", "needs a Mac"), ("gpu", "the devices are")]
)
def test_an_absent_provider_gets_one_message(machine, cli, toy_data, device, cause):
    refused = cli("transcribe", TRANSDUCER, toy_data / "audio/test000.wav", "--device", device)
    assert (refused.status, refused.err.count("\n")) == (2, 1)
    assert cause in refused.err
    assert "Use --device cpu." in refused.err


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("raises", "device ordinal"), ("is dropped", "did not start"), ("fails to run", "cuDNN")],
)
def test_only_auto_falls_back_when_a_provider_fails(machine, caplog, fault, cause):
    machine.installed = [CUDA]
    machine.fault = fault
    recognizer = e2e.load(TRANSDUCER)
    assert recognizer.recognize(CLIPS[:1])[0].text == "bad ace"
    assert "on the CPU" in recognizer.describe_runtime()
    assert caplog.text.count(cause) == 1
    with pytest.raises(e2e.InputError, match=f"--device cuda: .*{cause}.* Use --device cpu"):
        e2e.load(TRANSDUCER, device="cuda")


def test_a_decoders_state_stays_on_the_gpu_and_auto_keeps_int8_on_the_cpu(machine, random_whisper, tmp_path):
    original = e2e.load(random_whisper, device="cpu")
    write_export(original, tmp_path, int8=True)  # its layers are too small to be rounded
    machine.installed = [CUDA]
    assert "on the CPU in int8" in e2e.load(tmp_path).describe_runtime()
    on_gpu = e2e.load(tmp_path, device="cuda")
    assert "int8 products on the CPU" in on_gpu.describe_runtime()
    assert_alike(original, on_gpu, beam=2)
    on_gpu.heads = on_gpu._heads_on(on_gpu.settings.runtime)
    assert max(error for _, error in differences(original, on_gpu)) < 1e-3  # it reorders and drops clips
    assert machine.bound_runs > 10
