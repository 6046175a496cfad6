from itertools import groupby, product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_softmax

from e2e.search.prefixes.beam import NONE
from e2e.search.transducer.ctc_prefix import MAX_OFFSET_FRAMES, CtcPrefixScores
from e2e.search.transducer.search import TransducerSearch
from tests.search.test_transducer_search import LABELS, problem, seeds


def torch_ctc_log_prob(log_probs, tokens):
    targets = torch.tensor([tokens], dtype=torch.long)
    lengths = [len(log_probs)], [len(tokens)]
    loss = torch.nn.functional.ctc_loss(torch.tensor(log_probs)[:, None], targets, *lengths, reduction="sum")
    return -loss.item()


def random_log_probs(seed, frames):
    return log_softmax(np.random.default_rng(seed + 1).normal(0, 2, (frames, 4)), axis=1).astype(np.float32)


def score_along(path, log_probs):
    """Add up the CTC prefix scores of a transducer's path, which has a label for each frame."""
    scores, row, total = CtcPrefixScores(1, 0), np.zeros(1, np.int64), 0.0
    for frame, label in enumerate(path):
        total += scores.score(row, row, [log_probs], frame)[0, label]
        scores.advance(row, row, row, np.array([label or NONE]))
    return total + scores.end_scores(row, 0)[0]


@given(seeds, st.lists(st.integers(0, 3), min_size=1, max_size=MAX_OFFSET_FRAMES + 1))
def test_the_scores_along_any_path_add_up_to_the_ctc_probability_of_its_tokens(seed, path):
    log_probs = random_log_probs(seed, len(path))
    expected = torch_ctc_log_prob(log_probs, list(filter(None, path)))
    assert max(score_along(path, log_probs), -40) == pytest.approx(max(expected, -40), abs=1e-3)


@pytest.mark.parametrize("delay", range(-MAX_OFFSET_FRAMES - 1, MAX_OFFSET_FRAMES + 2))
def test_ctc_may_emit_a_token_earlier_or_later_by_the_margin_and_no_more(delay):
    path = np.zeros(60, np.int64)
    path[[10, 13, 30, 31, 45]] = 1, 1, 2, 3, 2
    log_probs = log_softmax(15 * np.eye(4, dtype=np.float32)[np.roll(path, delay)], axis=1)
    score = score_along(path, log_probs)
    assert score > -0.01 if abs(delay) <= MAX_OFFSET_FRAMES else score < -10


@given(seeds, st.integers(1, 4))
def test_a_wide_beam_finds_what_brute_force_does(seed, frames):
    (joint, encoded), log_probs = problem(seed, frames), random_log_probs(seed, frames)
    search = TransducerSearch(joint, LABELS, 0, beam=200, nbest=20, ctc_weight=0.4)
    found = search.decode(np.hstack([encoded, log_probs]))
    scores = {
        tokens: 0.6 * joint.log_prob(encoded, tokens) + 0.4 * torch_ctc_log_prob(log_probs, tokens)
        for count in range(frames + 1)
        for tokens in product((1, 2, 3), repeat=count)
    }
    assert found.tokens == max(scores, key=scores.get)
    assert found.score == pytest.approx(scores[found.tokens], abs=1e-3)
    assert found.parts["ctc"] == pytest.approx(0.4 * torch_ctc_log_prob(log_probs, found.tokens), abs=1e-3)


@given(seeds)
def test_a_confident_ctc_head_overrules_the_transducer_in_a_narrow_beam(seed):
    joint, encoded = problem(seed, 40)
    path = np.random.default_rng(seed).choice(4, 10).repeat(4)
    log_probs = log_softmax(40 * np.eye(4, dtype=np.float32)[path], axis=1)
    found = TransducerSearch(joint, LABELS, 0, beam=16, ctc_weight=0.8).decode(
        np.hstack([encoded, log_probs])
    )
    assert found.tokens == tuple(label for label, _ in groupby(path) if label)


@given(seeds, st.lists(st.integers(0, 30), max_size=4))
def test_chunks_and_batches_change_nothing(seed, cuts):
    joint, encoded = problem(seed, 30)
    frames = np.hstack([encoded, random_log_probs(seed, 30)])
    search = TransducerSearch(joint, LABELS, 0, beam=4, ctc_weight=0.4)
    live = search.live(30)
    for chunk in np.split(frames, sorted(cuts)):
        live.advance(chunk)
    assert live.finish() == search.decode(frames) == search.decode_batch([frames[:7], frames, frames[3:]])[1]


def test_an_unlikely_early_emission_does_not_fix_the_window_of_a_token():
    joint, _ = problem(0, 1)
    joint.rows[:] = 0
    encoded, ctc_logits = np.zeros((2, 30, 4), np.float32)
    encoded[:, 0] = ctc_logits[:, 0] = 20
    encoded[5, 1] = 17  # "a" enters the beam here, too early for CTC's spike
    encoded[9, 1] = encoded[20, 2] = ctc_logits[13, 1] = ctc_logits[20, 2] = 40
    ctc_logits[5, 1] = 16
    ctc_logits[13, 3] = encoded[13, 3] = 15
    search = TransducerSearch(joint, LABELS, 0, beam=4, ctc_weight=0.5)
    assert search.decode(np.hstack([encoded, log_softmax(ctc_logits, axis=1)])).tokens == (1, 2)
