import pytest
import torch

from e2e.models.objective import LossInputs, Objective
from e2e.training.finetuning import load_for_finetuning
from e2e.training.interpolation import Interpolation


@pytest.mark.parametrize(
    ("best", "chosen", "passes"), [(-0.3, 0.0, 3), (0.25, 0.2, 3), (0.55, 0.6, 4), (2, 0.8, 4)]
)
def test_the_weight_with_the_lowest_dev_loss_is_found_in_few_passes(best, chosen, passes):
    layer = torch.nn.Linear(1, 1, bias=False).requires_grad_(False)
    layer.weight.fill_(10.0)
    seen = []

    def dev_loss():
        seen.append(layer.weight.item())
        return (seen[-1] - (10 + 10 * best)) ** 2

    Interpolation(layer, {"weight": torch.tensor([[20.0]])}).move_to_best(dev_loss)
    assert (layer.weight.item(), len(seen)) == (pytest.approx(10 + 10 * chosen), passes)


def test_a_text_of_more_tokens_than_whisper_has_positions_is_left_out_of_the_loss(random_whisper):
    decoder = load_for_finetuning(random_whisper).network.heads["decoder"]
    memory = torch.randn(3, 20, decoder.width)
    counts = torch.tensor([3, decoder.most_tokens, decoder.most_tokens + 1])
    tokens = torch.ones(3, int(counts.max()), dtype=torch.long)
    inputs = LossInputs(memory, torch.full((3,), 20), tokens, counts, 0, 2)
    losses, fits = decoder.compute_loss(inputs, Objective())
    alone = LossInputs(memory[:1], torch.tensor([20]), tokens[:1, :3], counts[:1], 0, 2)
    assert fits.tolist() == [True, True, False] and losses[2] == 0 < losses[1]
    assert torch.allclose(losses[0], decoder.compute_loss(alone, Objective()).losses)
