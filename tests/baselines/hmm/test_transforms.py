import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from e2e.baselines.hmm.gmm import Gmm, Occupancy
from e2e.baselines.hmm.transforms import Fmllr, _maximize_auxiliary, lda_mllt, spliced, transformed


def aligned_to(senones):
    ones = np.ones(len(senones), np.float32)
    return Occupancy(np.arange(len(senones), dtype=np.int32), senones.astype(np.int32), ones, ones)


def test_splicing_repeats_the_edges():
    assert spliced(np.array([[1], [2], [3]]), 1).tolist() == [[1, 1, 2], [1, 2, 3], [2, 3, 3]]
    assert spliced(np.zeros((0, 2)), 1).shape == (0, 6)


def test_lda_drops_the_noise_and_mllt_makes_the_covariances_diagonal():
    rng = np.random.default_rng(0)
    senones = rng.integers(3, size=30_000)
    means, spreads = np.array([[0, 0, 0], [6, 1, 0], [2, 7, 0]]), np.array([[1, 3, 9], [3, 1, 9], [1, 1, 9]])
    sources = means[senones] + spreads[senones] * rng.normal(size=(30_000, 3))
    features = (sources @ rng.normal(size=(3, 3)) + 5).astype(np.float32)
    projected = transformed(features, lda_mllt(lambda: [(features, aligned_to(senones))], 3, 2))
    assert projected.mean(axis=0) == pytest.approx([0, 0], abs=1e-3)
    likeness = np.abs(np.corrcoef(projected.T, sources.T)[:2, 2:])
    assert sorted(likeness.argmax(axis=1)) == [0, 1]
    assert likeness.max(axis=1).min() > 0.99


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_row_updates_reach_the_optimum_of_a_general_optimiser(seed):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(3, 4, 30))
    quadratic, linear = roots @ roots.mT, 30 * np.eye(3, 4) + rng.normal(size=(3, 4))

    def cost(flat):
        w = flat.reshape(3, 4)
        return (
            np.einsum("ij,ijk,ik", w, quadratic, w) / 2
            - (w * linear).sum()
            - 30 * np.linalg.slogdet(w[:, :3])[1]
        )

    expected = scipy.optimize.minimize(cost, np.eye(3, 4).ravel()).x
    np.testing.assert_allclose(
        _maximize_auxiliary(np.eye(3, 4), quadratic, linear, 30.0, 50).ravel(), expected, atol=1e-3
    )


def test_fmllr_undoes_a_distortion_and_is_the_identity_without_data():
    rng = np.random.default_rng(0)
    gmm = Gmm(
        np.arange(9), np.ones(8), rng.normal(0, 3, (8, 3)), rng.uniform(0.5, 2, (8, 3)), np.full(8, 0.5)
    )
    senones = rng.integers(8, size=60_000)
    clean = rng.normal(gmm.means[senones], np.sqrt(gmm.variances[senones]))
    distorted = transformed(clean.astype(np.float32), np.eye(3, 4) + rng.normal(0, 0.15, (3, 4)))
    transform = Fmllr(gmm).estimate([(distorted, aligned_to(senones))], [distorted])
    assert np.abs(transformed(distorted, transform) - clean).mean() < 0.05 * np.abs(distorted - clean).mean()
    np.testing.assert_allclose(Fmllr(gmm).estimate([], []), np.eye(3, 4), atol=1e-6)
