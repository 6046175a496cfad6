"""The CPU's training kernels, against float64 and against torch's own."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from e2e.families.whisper.network import WhisperEncoder
from e2e.frontend.padding import pad
from e2e.training.cpu_kernels import training_kernels
from e2e.training.gradient_checkpointing import checkpointed_blocks
from e2e.training.int16_product import int16_is_faster, product

CPU = torch.device("cpu")
needs_int16 = pytest.mark.skipif(not int16_is_faster(), reason="this CPU does not multiply in int16")


def relative_error(ours, exact):
    return float((ours - exact).norm() / exact.norm())


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@needs_int16
@given(st.integers(1, 300), st.integers(1, 600), st.integers(1, 300), st.booleans(), st.booleans())
def test_each_product_is_near_the_exact_one(rows, inner, columns, left_transposed, right_transposed):
    torch.manual_seed(0)
    # Rows of any magnitude, each of which must keep its own precision.
    left, right = (torch.randn(size, inner) * (8 * torch.randn(size, 1)).exp() for size in (rows, columns))
    left = left.T.contiguous().T if left_transposed else left
    right = right.T.contiguous().T if right_transposed else right
    error = np.abs(product(left, right) - (left.double() @ right.double().T).numpy())
    assert (error <= 1e-4 * np.outer(left.double().norm(dim=1), right.double().norm(dim=1))).all()


@needs_int16
def test_extreme_values_neither_overflow_nor_vanish():
    rows = torch.zeros(5, 512)
    rows[0] = -1
    rows[1, 7] = 1e6
    rows[3, 9] = torch.nan
    rows[4, 9] = torch.inf
    for matrix in (rows, rows.T.contiguous().T):
        products = torch.from_numpy(product(matrix, matrix[:3]))
        torch.testing.assert_close(products[:3], rows[:3] @ rows[:3].T, rtol=1e-3, atol=0)
        assert not products[3:].isfinite().any()  # so that the step is skipped


@needs_int16
def test_threads_share_the_work_without_changing_it(three_threads):
    left, right = torch.randn(2, 100, 70)
    shared = product(left, right)
    torch.set_num_threads(1)
    assert (shared == product(left, right)).all()


def gradients(network, loss):
    return torch.autograd.grad(loss, [weight for weight in network.parameters() if weight.requires_grad])


@needs_int16
def test_an_encoders_gradient_in_int16_and_with_checkpointing():
    torch.manual_seed(0)
    encoder = WhisperEncoder(8, width=256, blocks=2, heads=2, hidden=256, positions=200)
    inputs = torch.randn(2, 400, 8), torch.tensor([400, 150])
    target = torch.randn(2, 200, 256)
    kernels = partial(training_kernels, CPU, int16_products=True)
    exact = gradients(encoder, (encoder(*inputs)[0] * target).sum())
    with kernels():
        loss = (encoder(*inputs)[0] * target).sum()
        with checkpointed_blocks(encoder, kernels):
            checkpointed_loss = (encoder(*inputs)[0] * target).sum()
    ours = gradients(encoder, loss)
    assert 0 < max(map(relative_error, ours, exact)) < 2e-3
    torch.testing.assert_close(gradients(encoder, checkpointed_loss), ours, rtol=0, atol=0)


def test_checkpointing_keeps_few_activations():
    encoder = WhisperEncoder(8, width=16, blocks=6, heads=2, hidden=64, positions=50)

    def saved_values():
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda each: sizes.append(each.numel()), lambda _: None
        ):
            encoder(torch.randn(1, 100, 8), torch.tensor([100]))
        return sum(sizes)

    with checkpointed_blocks(encoder, partial(training_kernels, CPU)):
        checkpointed = saved_values()
    assert checkpointed < saved_values() / 5


@needs_int16
def test_batched_products_have_torchs_gradients():
    torch.manual_seed(0)
    left, right = torch.randn(2, 2, 256, 256).unbind()
    operands = left.requires_grad_(), right.requires_grad_()
    exact = torch.autograd.grad((left @ right.mT @ right).square().sum(), operands)
    with training_kernels(CPU, int16_products=True):
        loss = (left @ right.mT @ right).square().sum()
    for error in map(relative_error, torch.autograd.grad(loss, operands), exact):
        assert 1e-6 < error < 1e-3


def test_attention_in_bfloat16_has_the_fused_kernels_gradients():
    torch.manual_seed(0)
    heads = torch.randn(3, 2, 2, 70, 8, requires_grad=True)
    target = torch.randn(2, 2, 70, 8)
    exact = functional.scaled_dot_product_attention(*heads)
    with torch.autocast("cpu"), training_kernels(CPU):
        ours = functional.scaled_dot_product_attention(*heads.bfloat16())
    assert relative_error(ours.detach(), exact.detach()) < 0.02
    (to_ours,), (to_exact,) = (torch.autograd.grad((each * target).sum(), heads) for each in (ours, exact))
    assert max(map(relative_error, to_ours, to_exact)) < 0.02


def test_padding_passes_gradients_back():
    sequences = [torch.randn(length, 2, requires_grad=True) for length in (3, 1)]
    padded, _ = pad(sequences, -1)
    torch.testing.assert_close(padded, pad([each.detach() for each in sequences], -1)[0])
    padded.square().sum().backward()
    torch.testing.assert_close([each.grad for each in sequences], [2 * each for each in sequences])
