"""Small random models, and slow ways to compute what the kernels do."""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

from e2e.baselines.hmm.gmm import Gmm
from e2e.baselines.hmm.tying import StateTying


def random_gmm(rng, senones, dims=2):
    sizes = rng.integers(1, 4, senones)
    weights = np.concatenate([rng.dirichlet(np.full(size, 3)) for size in sizes])
    shape = (sizes.sum(), dims)
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    return Gmm(
        offsets, weights, rng.normal(size=shape), rng.uniform(0.5, 2, shape), rng.uniform(0.2, 0.8, senones)
    )


def random_frames(rng, count, dims=2):
    return rng.normal(size=(count, dims)).astype(np.float32)


def random_tying(rng, units, topology):
    """Every state but those of silence asks one question of each column in turn."""
    monophones = StateTying.monophones(units, topology)
    roots, nodes, size = monophones.roots.copy(), [], monophones.size
    for unit in range(1, units):
        for state in range(topology.states):
            for column in (0, 2, 3):
                nodes.append(
                    (column, rng.integers(6), ~size, len(nodes) + 1 if column < 3 else roots[unit, state])
                )
                size += 1
            roots[unit, state] = len(nodes) - 3
    return StateTying(roots, np.array(nodes), rng.random((6, max(units, 4))) < 0.5)


def gaussian_scores(gmm, frames):
    """[frames, Gaussians], weights included."""
    return np.log(gmm.weights) + norm.logpdf(frames[:, None], gmm.means, np.sqrt(gmm.variances)).sum(axis=2)


def senone_scores(gmm, frames):
    parts = np.split(gaussian_scores(gmm, frames), gmm.offsets[1:-1], axis=1)
    return np.column_stack([logsumexp(part, axis=1) for part in parts])
