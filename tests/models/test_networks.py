import json

import pytest
import torch
from torch.nn import functional

from e2e.frontend.padding import pad, valid_mask
from e2e.models import Conformer, Encoder, TransformerDecoder
from e2e.models.encoders.tdnnf import towards_semi_orthogonal
from e2e.models.heads.ctc_loss import fits_ctc
from e2e.models.network import Network
from e2e.models.objective import Objective
from e2e.models.parts import Selection
from lm.neural.layers import Dropout
from lm.support.errors import InputError
from tests import tiny


@pytest.mark.parametrize("encoder", tiny.ENCODERS)
@pytest.mark.parametrize("decoder", tiny.DECODERS)
def test_a_loss_does_not_depend_on_the_batch(encoder, decoder):
    network = tiny.network(encoder, decoder)
    clips = [torch.randn(length) for length in (4321, 9000, 100)]
    texts = [torch.tensor(tokens, dtype=torch.long) for tokens in ([3, 4, 4], [5, 6, 7, 8, 3], [])]

    def losses(rows):
        memory, frames = network(*pad(clips[rows]))
        return tiny.losses(network, memory, frames, *pad(texts[rows]))

    alone = torch.cat([losses(slice(row, row + 1)) for row in range(3)])
    torch.testing.assert_close(losses(slice(3)), alone, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", tiny.DECODERS)
@torch.no_grad()
def test_stepping_through_reordered_beams_equals_teacher_forcing(kind):
    decoder = tiny.network(decoder=kind).decoder
    memory, valid = torch.randn(3, 7, 16), valid_mask(torch.tensor([7, 4, 2]), 7)
    stepper, history = decoder.stepper(memory, valid), torch.full((3, 1, 1), 2)
    for step in range(20):
        logits = stepper.step(history[..., -1])
        for beam in range(history.shape[1]):
            torch.testing.assert_close(
                logits[:, beam], decoder(memory, valid, history[:, beam])[0][:, -1], atol=1e-4, rtol=0
            )
        kept = torch.tensor([0, 2]) if step == 2 else None
        batch = 3 if step < 2 else 2
        selection = Selection(
            kept, torch.randint(history.shape[1], (batch, 3)), torch.randint(3, 9, (batch, 3))
        )
        stepper.reorder(selection)
        history = torch.cat([selection.of_beams(history), selection.tokens[..., None]], dim=-1)
        memory, valid = selection.of_utterances(memory), selection.of_utterances(valid)


@pytest.mark.parametrize("mels", [3, 8, 23, 50])
def test_patches_hear_every_band_however_many_there_are(mels):
    features = torch.randn(1, 20, mels, requires_grad=True)
    states, _ = Conformer(mels, width=16, blocks=1, patch_filters=8).eval()(features, torch.tensor([20]))
    states[..., 0].sum().backward()
    assert features.grad.abs().sum((0, 1)).all()


def test_padding_to_few_shapes_leaves_the_decoders_output_alone():
    decoder = TransformerDecoder(16, 9, width=16, dropout=0.0)
    inputs = torch.randn(2, 7, 16), valid_mask(torch.tensor([7, 4]), 7), torch.randint(9, (2, 21))
    with torch.autocast("cpu"):
        padded, plain = decoder.train()(*inputs), decoder.eval()(*inputs)
    torch.testing.assert_close(padded, plain, atol=0.03, rtol=0)


def test_a_blueprint_is_plain_data_with_the_defaults_written_out():
    network = tiny.network("listener", "speller")
    blueprint = json.loads(json.dumps(network.blueprint()))
    assert blueprint["encoder"]["arguments"]["dropout"] == 0.1
    assert Network.from_blueprint(blueprint).load_state_dict(network.state_dict()).missing_keys == []


def test_a_blueprint_imports_nothing():
    with pytest.raises(InputError, match="--import webbrowser"):
        Encoder.from_blueprint({"class": "webbrowser.Mozilla", "arguments": {}})


def test_ctc_needs_a_blank_between_equal_tokens():
    tokens, counts = pad([torch.tensor(row) for row in ([3, 3], [3, 4], [3, 3], [5] * 30)])
    assert fits_ctc(torch.tensor([2, 2, 3, 2]), tokens, counts).tolist() == [False, True, True, False]


def test_a_transcript_that_does_not_fit_leaves_the_gradient_finite():
    network = tiny.network()
    memory, frames = network(*pad([torch.randn(1600), torch.randn(8000)]))
    losses = tiny.losses(network, memory, frames, *pad([torch.arange(30) % 5 + 3, torch.tensor([3])]))
    losses.sum().backward()
    assert losses[0] == 0 < losses[1]
    assert all(weight.grad.isfinite().all() for weight in network.parameters())


def test_scheduled_sampling_grows_from_teacher_forcing():
    network = tiny.network(decoder="speller", ctc=False).train()
    read = []
    network.decoder.register_forward_pre_hook(lambda _, inputs: read.append(inputs[2].clone()))
    tokens, counts = torch.full((40, 10), 3), torch.full((40,), 10)
    for progress in (0, 1):
        tiny.losses(
            network,
            torch.randn(40, 10, 16),
            counts,
            tokens,
            counts,
            Objective(scheduled_sampling=0.5),
            progress,
        )
    swapped = [(previous[:, 1:] != 3).float().mean() for previous in read[1::2]]
    assert swapped[0] == 0
    assert 0.35 < swapped[1] < 0.55


def test_dropout_keeps_the_mean():
    torch.manual_seed(0)
    dropped = Dropout(0.25)(torch.ones(333, 301))
    assert (dropped == 0).float().mean() == pytest.approx(0.25, abs=0.01)
    assert dropped.mean() == pytest.approx(1, abs=0.01)


def test_a_factorized_layer_equals_two_convolutions():
    layer = tiny.network("tdnnf").encoder.blocks[0]
    states = torch.randn(1, 9, 16)
    first = layer.reduce.view(8, 2, 16).mT  # [bottleneck, hidden, frames]
    second = layer.expand.view(2, 16, 8).permute(1, 2, 0)
    narrow = functional.conv1d(functional.pad(states.mT, (1, 0)), first)
    wide = functional.conv1d(functional.pad(narrow, (0, 1)), second, layer.bias).mT
    torch.testing.assert_close(layer(states, torch.ones(1, 9, 1)), 0.66 * states + layer.norm(wide.relu()))


def test_the_semi_orthogonal_constraint_converges_to_the_polar_factor():
    torch.manual_seed(0)
    matrix = torch.randn(6, 40, dtype=torch.float64)
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    for _ in range(8):
        matrix = towards_semi_orthogonal(matrix)
    torch.testing.assert_close(matrix / matrix[0].norm(), left @ right)
