from itertools import groupby, product

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import e2e
from e2e.baselines.hmm.hybrid import ACOUSTIC_SCALE
from e2e.baselines.hmm.low_frame_rate import LowFrameRateStates
from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from e2e.training import lf_mmi
from e2e.training.hmm_targets import UNALIGNED
from tests import tiny
from tests.tones import write_corpus
from tests.training.plugins import option

SENONES = 3


def random_states(rng):
    bigram = rng.integers(1, 5, (SENONES, SENONES)) * (1 - np.eye(SENONES, dtype=np.float32))
    return LowFrameRateStates(None, rng.integers(1, 9, SENONES).astype(float), bigram)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.sampled_from([[0, 0, 1, 1, 2], [2, 1, 1, 1, 2], [1, 1, 1, 0, 0]]))
def test_lf_mmi_and_its_gradient_match_listing_every_path(seed, alignment):
    rng = np.random.default_rng(seed)
    states = random_states(rng)
    loss = lf_mmi.LfMmiLoss(states)
    log_probs = torch.tensor(rng.normal(size=(1, 7, SENONES)), dtype=torch.float32, requires_grad=True)
    found = loss(
        log_probs, torch.tensor([5]), torch.tensor([alignment]).repeat_interleave(3, 1), torch.tensor([15])
    )

    scores = ACOUSTIC_SCALE * (log_probs[0] - torch.tensor(states.log_priors))
    moves = states.bigram / states.bigram.sum(1, keepdims=True) + loss.leak
    sequence = [senone for senone, _ in groupby(alignment)]
    places = np.cumsum(np.diff(alignment, prepend=alignment[0]) != 0)
    denominator = sum(
        scores[range(5), path].sum().exp() * (moves + np.eye(SENONES))[path[:-1], path[1:]].prod()
        for path in map(list, product(range(SENONES), repeat=5))
    )
    numerator = moves[sequence[:-1], sequence[1:]].prod() * sum(
        scores[range(5), [sequence[place] for place in path]].sum().exp()
        for path in product(*(set(places[max(t - 2, 0) : t + 3]) for t in range(5)))
        if set(np.diff(path)) <= {0, 1}
    )
    expected = (denominator / numerator).log()
    assert found.item() == pytest.approx(expected.item(), abs=2e-3)
    gradients = [torch.autograd.grad(3 * each.sum(), log_probs)[0] for each in (found, expected)]
    torch.testing.assert_close(*gradients, atol=2e-3, rtol=0)


def test_lf_mmi_skips_an_unaligned_utterance_and_survives_one_with_more_phones_than_frames():
    log_probs = torch.zeros(2, 3, SENONES, requires_grad=True)
    senones = torch.tensor([[UNALIGNED] * 12, [0, 1, 2] * 4])
    loss = lf_mmi.LfMmiLoss(random_states(np.random.default_rng(0)))
    losses = loss(log_probs, torch.tensor([3, 3]), senones, torch.tensor([12, 12]))
    losses.sum().backward()
    assert losses[0] == 0 and not log_probs.grad[0].any()
    assert losses[1].isfinite() and log_probs.grad[1].sum(1).abs().max() < 1e-5


def test_a_hybrid_hmm_trains_beside_ctc_and_resumes_exactly(cli, tmp_path):
    data = write_corpus(tmp_path / "data", train=32, dev=2, test=4)
    flags = [
        *("--model.encoder.hidden=32", "--model.encoder.bottleneck=16", "--model.encoder.layers=1"),
        *(
            "--model.augmentation.warp=0.02",
            "--model.augmentation.band_masks=0",
            "--model.optimization.lr=0.02",
        ),
        *("--data.batch_seconds=10", f"--data.cache={tmp_path / 'cache'}", "--trainer.max_epochs=8"),
    ]
    tiny.fit("hmm/hybrid", data, tmp_path / "whole", *flags)
    crash = "--checkpoint_seconds=0", *option("Crash", step=5)
    assert (
        "as planned" in cli(*tiny.fit_arguments("hmm/hybrid", data, tmp_path / "stopped", *flags, *crash)).err
    )
    tiny.fit("hmm/hybrid", data, tmp_path / "stopped", *flags)
    whole, resumed = (e2e.load(tmp_path / name / "hybrid-hmm.e2e") for name in ("whole", "stopped"))
    torch.testing.assert_close(
        *(each.model.network.state_dict() for each in (whole, resumed)), atol=0, rtol=0
    )

    assert whole.model.frame_seconds == pytest.approx(0.04)
    assert list(e2e.load(tmp_path / "whole" / "model.e2e").network.heads) == ["ctc"]
    singular_values = torch.linalg.svdvals(whole.model.network.encoder.blocks[0].reduce)
    assert singular_values.max() < 1.1 * singular_values.min()
    test = read_manifest(data / "test.jsonl")
    found = whole.recognize([read_clip(utterance, whole.sample_rate) for utterance in test])
    assert [each.text for each in found] == [utterance.text for utterance in test]
    assert found[0].words[0].start == pytest.approx(0.15, abs=0.07)  # the toy language's leading quiet
