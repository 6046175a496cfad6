import subprocess
import sys

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

from e2e.models.encoders.depthwise import depthwise
from e2e.models.encoders.subsampling import PatchSubsampling
from e2e.models.heads.ctc_loss import _has_native_loss, ctc_loss, fits_ctc
from lm.neural.layers import attend, attend_causally


def ctc_agrees_with_torch(seed, frames, count, sharpness, tolerance):
    torch.manual_seed(seed)
    logits = (sharpness * torch.randn(3, frames, 5)).requires_grad_()
    tokens, lengths = torch.randint(1, 5, (3, count)), torch.randint(frames // 2 + 1, frames + 1, (3,))
    counts = torch.randint(count // 2, count + 1, (3,))
    counts *= fits_ctc(lengths, tokens, counts)
    ours = ctc_loss(logits.log_softmax(-1), lengths, tokens, counts)
    exact = logits.double().log_softmax(-1).transpose(0, 1)
    theirs = functional.ctc_loss(exact, tokens, lengths, counts, reduction="none").float()
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-5)
    weights = torch.rand(3)
    gradients = [torch.autograd.grad(losses, logits, weights) for losses in (ours, theirs)]
    torch.testing.assert_close(*gradients, atol=tolerance, rtol=0)


@settings(deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 30), st.integers(1, 12), st.sampled_from([0.1, 3.0, 10.0]))
def test_ctc_loss_and_gradient_are_torchs(seed, frames, count, sharpness):
    ctc_agrees_with_torch(seed, frames, count, sharpness, 2e-4)


def test_ctc_loss_does_not_underflow_on_a_long_unlikely_text():
    ctc_agrees_with_torch(0, 1000, 300, 3.0, 5e-3)  # float32 sums of some thousands


@pytest.mark.parametrize(("frames", "kernel"), [(1, 5), (7, 1), (20, 9)])
def test_depthwise_convolution_is_torchs(frames, kernel):
    torch.manual_seed(0)
    inputs = torch.randn(2, frames, 6, requires_grad=True), torch.randn(6, 1, kernel, requires_grad=True)
    ours = depthwise(*inputs)
    theirs = functional.conv1d(inputs[0].mT, inputs[1], padding="same", groups=6).mT
    torch.testing.assert_close(ours, theirs)
    gradient = torch.randn_like(ours)
    torch.testing.assert_close(*(torch.autograd.grad(each, inputs, gradient) for each in (ours, theirs)))


def test_depthwise_convolution_returns_on_a_shape_that_hangs_onednn_in_bfloat16():
    program = """
import torch
from e2e.models.encoders.depthwise import depthwise
torch.set_num_threads(2)
with torch.autocast("cpu"):
    print(depthwise(torch.ones(1, 264, 144).bfloat16(), torch.ones(144, 1, 15)).max())
"""
    assert "15., dtype=torch.bfloat16" in subprocess.check_output(
        [sys.executable, "-c", program], text=True, timeout=120
    )


@settings(deadline=None, derandomize=True)
@given(st.integers(1, 30), st.sampled_from([8, 12, 40]), st.sampled_from([1, 2, 3, 4, 6, 8]))
def test_patches_are_a_two_dimensional_convolution(frames, mels, stride):
    torch.manual_seed(0)
    stem, features = PatchSubsampling(mels, 6, stride, filters=5), torch.randn(2, frames, mels)
    ours, lengths = stem(features, torch.tensor([frames, frames]))
    kernels = stem.filters.weight.view(5, 1, 8, stem.span)
    images = functional.conv2d(
        features.mT[:, None], kernels, stem.filters.bias, (4, stride), (0, stem.span // 2)
    )
    theirs = stem.merge(images.relu().permute(0, 3, 2, 1).flatten(2))
    assert ours.shape[1] == lengths[0] == len(range(0, frames, stride))
    torch.testing.assert_close(ours, theirs[:, : lengths[0]])


def test_attention_in_bfloat16_is_near_the_fused_kernel():
    torch.manual_seed(0)
    heads = torch.randn(3, 2, 2, 9, 8, requires_grad=True)
    bias = torch.zeros(2, 1, 1, 9)
    bias[0, ..., 4:] = -torch.inf
    ours = attend(bias.bfloat16(), *heads.bfloat16()).float()
    torch.testing.assert_close(ours, functional.scaled_dot_product_attention(*heads, bias), atol=0.03, rtol=0)
    torch.testing.assert_close(
        attend_causally(*heads.bfloat16()).float(), attend_causally(*heads), atol=0.03, rtol=0
    )


@pytest.mark.parametrize(
    ("device", "deterministic", "is_native"),
    [("mps", False, False), ("cuda", True, False), ("cuda", False, True)],
)
def test_which_devices_compute_the_ctc_loss_themselves(monkeypatch, device, deterministic, is_native):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: deterministic)
    assert _has_native_loss(torch.device(device)) == is_native
