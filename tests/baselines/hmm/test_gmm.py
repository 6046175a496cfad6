import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from e2e.baselines.hmm.gmm import Gmm, GmmStatistics, Occupancy, best_emissions, expected_slopes, moments
from tests.baselines.hmm.toys import gaussian_scores, random_frames, random_gmm, senone_scores


@given(st.integers(0, 999), st.integers(1, 40))
def test_scores_and_counts_match_the_textbook_formulas(seed, dims):
    rng = np.random.default_rng(seed)
    gmm, frames = random_gmm(rng, 4, dims), random_frames(rng, 20, dims)
    best = best_emissions(gmm.scorer, moments(frames))
    np.testing.assert_allclose(best, senone_scores(gmm, frames).max(axis=1), atol=1e-3)

    entries = rng.integers((20, 4), size=(30, 2)).T.astype(np.int32)
    occupancy = Occupancy(*map(np.ascontiguousarray, entries), *rng.random((2, 30), np.float32))
    scores = gaussian_scores(gmm, frames)
    shares = np.zeros_like(scores)
    for frame, senone, weight, _ in zip(*occupancy, strict=True):
        own = slice(*gmm.offsets[senone : senone + 2])
        shares[frame, own] += weight * softmax(scores[frame, own])
    statistics = GmmStatistics(gmm)
    statistics.add(frames, occupancy)
    np.testing.assert_allclose(statistics.counts, shares.sum(axis=0), atol=1e-3)
    np.testing.assert_allclose(
        statistics.sums[:, : 2 * dims], shares.T @ np.hstack([frames, frames**2]), atol=5e-3
    )
    np.testing.assert_allclose(statistics.stays, np.bincount(occupancy.states, occupancy.stays, 4), atol=1e-5)
    slopes = expected_slopes(gmm.scorer, moments(frames), occupancy)
    np.testing.assert_allclose(slopes[:, :dims], shares @ (gmm.means / gmm.variances), atol=5e-3)


def fitted(gmm, frames, floor):
    ones = np.ones(len(frames), np.float32)
    statistics = GmmStatistics(gmm)
    statistics.add(
        frames, Occupancy(np.arange(len(frames), dtype=np.int32), np.zeros(len(frames), np.int32), ones, ones)
    )
    return statistics.estimate(floor)


def test_splitting_finds_two_modes_and_the_floor_holds_a_constant_dimension():
    rng, floor = np.random.default_rng(0), np.array([0.01, 0.02])
    frames = np.column_stack([np.append(rng.normal(-3, 1, 300), rng.normal(3, 1, 100)), np.ones(400)]).astype(
        "f4"
    )
    gmm = Gmm.flat(1, frames, floor).split(np.array([400]), 2, rng)
    for _ in range(100):
        gmm = fitted(gmm, frames, floor)
    order = gmm.means[:, 0].argsort()
    assert gmm.means[order, 0] == pytest.approx([-3, 3], abs=0.3)
    assert gmm.weights[order] == pytest.approx([0.75, 0.25], abs=0.02)
    assert gmm.variances[:, 1] == pytest.approx([0.02, 0.02])


def test_splitting_keeps_each_mean_and_spares_senones_with_little_data():
    rng = np.random.default_rng(0)
    gmm = random_gmm(rng, 3)
    enlarged = gmm.split(np.array([5, 1000, 16000]), 30, rng)
    sizes = np.diff(enlarged.offsets)
    assert (sizes[0], sizes.sum()) == (gmm.offsets[1], 30)
    assert sizes[2] == pytest.approx(2 * sizes[1], abs=2)
    np.testing.assert_allclose(
        *(model.per_senone(model.weights[:, None] * model.means) for model in (gmm, enlarged))
    )


def test_a_senone_without_frames_is_left_as_it_was():
    rng = np.random.default_rng(0)
    gmm = random_gmm(rng, 2)
    new, unseen = fitted(gmm, random_frames(rng, 50), np.full(2, 0.01)), slice(gmm.offsets[1], None)
    for name in ("weights", "means", "variances"):
        np.testing.assert_allclose(getattr(new, name)[unseen], getattr(gmm, name)[unseen])
    assert new.stay[1] == pytest.approx(gmm.stay[1])
