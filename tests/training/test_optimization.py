import pytest
import torch

from e2e.training.muon import Muon, orthogonalize
from e2e.training.optimization import Optimization, WeightEma


@pytest.mark.parametrize("shape", [(8, 24), (24, 8), (16, 16)])
def test_orthogonalize_applies_the_quintic_to_each_singular_value(shape):
    torch.manual_seed(0)
    matrices = torch.randn(3, *shape)
    left, values, right = torch.linalg.svd(matrices.double(), full_matrices=False)
    values = values / values.norm(dim=1, keepdim=True)
    for _ in range(5):
        values = 3.4445 * values - 4.7750 * values**3 + 2.0315 * values**5
    torch.testing.assert_close(
        orthogonalize(matrices), (left * values[:, None] @ right).float(), atol=5e-3, rtol=0
    )


@pytest.mark.parametrize("rank", [1, 5, 64])
def test_bfloat16_stays_near_float32_even_for_gradients_of_low_rank(rank):
    torch.manual_seed(0)
    matrices = torch.randn(4, 64, rank) @ torch.randn(4, rank, 256) + 0.1 * torch.randn(4, 64, 256)
    exact, quick = orthogonalize(matrices), orthogonalize(matrices, torch.bfloat16)
    assert torch.cosine_similarity(exact.flatten(1), quick.flatten(1)).min() > 0.95
    assert torch.linalg.matrix_norm(quick, 2).max() < 1.5


def test_other_weights_follow_adamw():
    torch.manual_seed(0)
    ours, theirs = (torch.nn.Parameter(torch.ones(5)) for _ in range(2))
    optimizers = (
        Muon([{"params": [ours]}], 0.1, 0.05),
        torch.optim.AdamW([theirs], 0.1, (0.9, 0.98), weight_decay=0.05),
    )
    for _ in range(4):
        ours.grad = theirs.grad = torch.randn(5)
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(ours, theirs)


def test_the_learning_rate_rises_holds_and_falls():
    schedule = Optimization(lr=1, warmup=0.2, decay=0.5)
    rates = [schedule.learning_rate(step / 10, (step + 1) / 10) for step in range(10)]
    assert rates == pytest.approx([0.5, 1, 1, 1, 1, 1, 0.8, 0.6, 0.4, 0.2])


@pytest.mark.parametrize(("share", "expected"), [(1, 4.5), (0, 9)])
def test_the_ema_runs_from_the_plain_mean_to_the_last_weights(share, expected):
    layer, average = torch.nn.Linear(1, 1), WeightEma(share)
    for step in range(10):
        torch.nn.init.constant_(layer.weight, step)
        average.update(layer, step)
    average.swap(layer)
    assert layer.weight.item() == pytest.approx(expected)


def test_adamw_never_waits_for_a_device():
    """The meta device holds no values, so reading one fails."""
    weights = [torch.zeros(3, device="meta", requires_grad=True) for _ in range(2)]
    for weight in weights:
        weight.grad = torch.zeros_like(weight)
    with torch.profiler.profile() as profile:
        Muon([{"params": weights}], lr=0.1, weight_decay=0.1).step()
    assert "aten::_foreach_addcdiv_" in {event.name for event in profile.events()}
