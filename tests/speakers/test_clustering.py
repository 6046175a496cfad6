"""The parts of diarization, each against something independent."""

from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import cut_tree, ward
from torchaudio.compliance import kaldi

from e2e.speakers.clustering import _ward_linkage, centroids, find_speakers
from e2e.speakers.filterbank import filter_banks
from e2e.speakers.model import unit_length
from e2e.speakers.speech import NO_SPEAKER, runs, turns_of, windows_over
from e2e.speakers.viterbi import best_speakers

seeds = st.integers(0, 10_000)


def same_partition(first, second):
    return len(set(zip(first, second, strict=True))) == len(set(first)) == len(set(second))


@pytest.mark.parametrize("window", ["hamming", "povey"])
def test_the_features_are_kaldis(window):
    samples = np.random.default_rng(0).normal(0.01, 0.1, 16000).astype(np.float32)
    expected = kaldi.fbank(32768 * torch.tensor(samples)[None], num_mel_bins=80, window_type=window).numpy()
    found = filter_banks(samples, window)
    assert len(found) == 100
    np.testing.assert_allclose(found[: len(expected)], expected, atol=2e-3)


@given(seeds, st.integers(1, 6))
def test_the_linkage_is_scipys(seed, count):
    embeddings = unit_length(np.random.default_rng(seed).normal(size=(25, 8)))
    assert same_partition(_ward_linkage(embeddings, count), cut_tree(ward(embeddings), count).ravel())


@given(seeds, st.integers(1, 6), st.integers(1, 3))
def test_viterbi_equals_brute_force(seed, steps, speakers):
    rng = np.random.default_rng(seed)
    scores, costs = rng.random((steps, speakers), np.float32), rng.random(steps)

    def total(path):
        return scores[range(steps), path].sum() - costs[1:] @ (np.diff(path) != 0)

    best = max(map(total, map(list, product(range(speakers), repeat=steps))))
    assert total(best_speakers(scores, costs)) == pytest.approx(best)


@pytest.mark.parametrize(("noise", "offset"), [(0.3, 0), (0.6, 0), (1.1, 0), (0.6, 1), (0.6, 5)])
@pytest.mark.parametrize("sizes", [[60], [40, 8], [20] * 6, [500, 400, 12]])
def test_the_speakers_are_counted_whatever_the_models_noise_and_offset(noise, offset, sizes):
    rng = np.random.default_rng(0)
    truth = rng.permutation(np.repeat(range(len(sizes)), sizes))
    voices = rng.normal(size=(len(sizes), 128)) + offset * rng.normal(size=128)
    embeddings = unit_length(voices[truth] + noise * rng.normal(size=(len(truth), 128)))
    for count in (None, len(sizes)):
        found = centroids(find_speakers(embeddings, count))
        assert same_partition((embeddings @ found.T).argmax(axis=1), truth)


def test_windows_that_hold_two_speakers_make_no_third():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 128))
    voices = np.repeat([first, second, 0.7 * (first + second)], [150, 150, 30], axis=0)
    embeddings = unit_length(rng.permutation(voices) + 0.5 * rng.normal(size=voices.shape))
    assert len(find_speakers(embeddings)) == 2


@given(st.lists(st.booleans(), max_size=30), st.integers(0, 3))
def test_runs_are_joined_across_short_gaps(frames, max_gap):
    expected = []
    for frame in np.flatnonzero(frames):
        if expected and frame - expected[-1][1] <= max_gap:
            expected[-1][1] = frame + 1
        else:
            expected.append([frame, frame + 1])
    assert runs(np.array(frames, bool), max_gap).tolist() == expected


@given(st.integers(30, 2000))
def test_windows_stay_in_their_region_and_leave_no_long_gap(length):
    windows = windows_over(np.array([[7, 7 + length]]), 150, 150)
    gaps = np.append(windows[:, 0], 7 + length) - np.append(7, windows[:, 1])
    assert gaps[0] == 0 and gaps[-1] >= 0 and gaps.max() <= 50


def test_a_turn_spans_short_pauses_only():
    labels = np.repeat([NO_SPEAKER, 0, NO_SPEAKER, 0, 1, NO_SPEAKER, 1], [50, 100, 50, 100, 100, 300, 100])
    turns = [(turn.speaker, *turn.span) for turn in turns_of(labels, "ab")]
    assert turns == [("a", 0.4, 3.0), ("b", 3.0, 4.1), ("b", 6.9, 8.0)]
