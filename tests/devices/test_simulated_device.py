"""The simulated device refuses what a GPU refuses, and otherwise computes what the CPU does."""

import pytest
import torch
from torch import nn

from tests.simulated_device import counting_copies, largest_tensor, second_device


@pytest.fixture
def device():
    if not second_device().is_simulated:
        pytest.skip("tests the simulated device itself")
    return second_device()


def evaluate(expression):
    with largest_tensor(1000):
        return eval(expression, {"torch": torch, "there": torch.ones(3, device="sim"), "here": torch.ones(3)})


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("there + here", "same device"),
        ("here[there.long()]", "same device"),
        ("there.numpy()", "to numpy"),
        ("there.double()", "float64"),
        ("there.repeat(100)", "out of memory"),
    ],
)
def test_refuses_what_a_gpu_refuses(device, expression, message):
    with pytest.raises((RuntimeError, TypeError), match=message):
        device.run(evaluate, expression)


def train_one_step(name):
    torch.manual_seed(0)
    lstm, linear = nn.LSTM(4, 4).to(name), nn.Linear(4, 2).to(name)
    inputs = torch.randn(5, 3, 4).to(name)
    with counting_copies() as copies:
        linear(lstm(inputs)[0]).square().sum().backward()
        gradient = lstm.weight_ih_l0.grad.cpu()
        with torch.inference_mode():
            output = lstm(inputs)[0].sum().item()
    with torch.autocast(name, torch.float16):
        return gradient.numpy(), output, linear(inputs).dtype, copies


def test_computes_as_the_cpu_and_counts_the_copies_back(device):
    gradient, output, dtype, copies = device.run(train_one_step, device.name)
    expected_gradient, expected_output, *_ = train_one_step("cpu")
    assert gradient == pytest.approx(expected_gradient, abs=1e-6)
    assert output == pytest.approx(expected_output, abs=1e-5)
    assert dtype == torch.float16
    assert (copies.count, copies.bytes) == (2, gradient.nbytes + 4)


def test_runs_a_command_on_the_device(device, cli, toy_hybrid, toy_data):
    arguments = "transcribe", toy_hybrid, sorted(toy_data.rglob("*.wav"))[0]
    result = device.command(*arguments)
    assert (result.status, result.out) == (0, cli(*arguments).out), result.err
    assert result.copies.count
