from itertools import combinations

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torchaudio.functional import rnnt_loss

from e2e.models.heads.transducer_loss import Targets, pruned_loss, simple_loss, transducer_loss

LABELS = 6
seeds = st.integers(0, 10_000)


def targets_of(seed, frames=7, tokens=4, token_a_frame=False):
    torch.manual_seed(seed)
    counts, lengths = torch.randint(0, tokens + 1, (3,)), torch.randint(tokens, frames + 1, (3,))
    counts[0], lengths[1] = tokens, frames
    return Targets(torch.randint(1, LABELS, (3, tokens)), counts, lengths, 0, token_a_frame)


def assert_same(ours, theirs, *inputs):
    weights = torch.rand(len(ours))
    gradients = [torch.autograd.grad(each @ weights, inputs, retain_graph=True) for each in (ours, theirs)]
    torch.testing.assert_close((ours, gradients[0]), (theirs, gradients[1]), atol=2e-4, rtol=1e-4)


@given(seeds)
def test_the_classic_loss_and_its_gradient_are_torchaudios(seed):
    targets = targets_of(seed)
    logits = (3 * torch.randn(3, 7, 5, LABELS)).requires_grad_()
    theirs = rnnt_loss(
        logits, targets.tokens.int(), targets.frames.int(), targets.counts.int(), 0, -1, "none"
    )
    assert_same(transducer_loss(logits.log_softmax(-1), targets), theirs, logits)


@given(seeds)
def test_one_token_a_frame_sums_every_choice_of_frames(seed):
    targets = targets_of(seed, frames=5, tokens=3, token_a_frame=True)
    logits = (3 * torch.randn(3, 5, 4, LABELS)).requires_grad_()

    def total(grid, tokens, count, frames):
        paths = [
            sum(
                grid[t, (u := sum(each < t for each in times)), tokens[u] if t in times else 0]
                for t in range(frames)
            )
            for times in combinations(range(frames), count)
        ]
        return -torch.stack(paths).logsumexp(0)

    theirs = torch.stack(list(map(total, logits.log_softmax(-1), *targets[:3])))
    assert_same(transducer_loss(logits.log_softmax(-1), targets), theirs, logits)


def add(heard, read):
    return (heard + read).log_softmax(-1)


@given(seeds, st.booleans())
def test_the_additive_loss_and_a_full_band_are_the_whole_loss(seed, token_a_frame):
    targets = targets_of(seed, token_a_frame=token_a_frame)
    heard, read = (torch.randn(3, size, LABELS, requires_grad=True) for size in (7, 5))
    whole = transducer_loss(add(heard[:, :, None], read[:, None]), targets)
    additive, visits = simple_loss(heard, read, targets)
    assert_same(additive, whole, heard, read)
    assert_same(pruned_loss(add, heard, read, visits, 9, targets), whole, heard, read)


@given(seeds, st.booleans(), st.integers(2, 4))
def test_a_band_holds_a_path_wherever_it_is_told_to_look(seed, token_a_frame, band):
    targets = targets_of(seed, frames=12, tokens=9, token_a_frame=token_a_frame)
    heard, read = torch.randn(3, 12, LABELS), torch.randn(3, 10, LABELS)
    pruned = pruned_loss(add, heard, read, torch.rand(3, 12, 10) ** 8, band, targets)
    assert (pruned >= simple_loss(heard, read, targets)[0] - 1e-4).all()
    assert (pruned < 200).all()


@pytest.mark.parametrize("token_a_frame", [False, True])
def test_a_band_loses_nothing_of_a_sure_alignment_and_joins_only_itself(token_a_frame):
    tokens, heard = torch.arange(40)[None] % 5 + 1, torch.zeros(1, 160, LABELS)
    heard[0, :, 0], heard[0, torch.arange(1, 160, 4), tokens[0]] = 12, 24
    targets = Targets(tokens, torch.tensor([40]), torch.tensor([160]), 0, token_a_frame)
    whole, visits = simple_loss(heard, read := torch.zeros(1, 41, LABELS), targets)

    def join(heard, predicted):
        assert predicted.shape == (1, 160, 5, LABELS)
        return add(heard, predicted)

    assert pruned_loss(join, heard, read, visits, 5, targets).item() == pytest.approx(whole.item(), abs=0.01)
