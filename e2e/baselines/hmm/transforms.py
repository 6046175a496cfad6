"""Linear transforms of the features: LDA with MLLT for all speakers, and fMLLR for each.

A transform is a matrix [outputs, inputs + 1] whose last column is an offset.
"""

from collections.abc import Callable, Iterable

import numpy as np

from e2e.baselines.hmm.gmm import Gmm, Occupancy, expected_slopes, halves, moments
from lm.support.jit import fast_kernel, kernel

Labelled = Iterable[tuple[np.ndarray, Occupancy]]
"""The features of each utterance, with its alignment to senones."""

ADAPTATION_FRAMES = 12_000
"""More of one speaker's frames hardly change their transform."""
_MLLT_ROUNDS = 12
_FMLLR_SWEEPS = 20
_PRIOR_FRAMES = 300.0


def transformed(features: np.ndarray, transform: np.ndarray) -> np.ndarray:
    matrix = transform.astype(np.float32)
    return features @ matrix[:, :-1].T + matrix[:, -1]


def spliced(features: np.ndarray, reach: int) -> np.ndarray:
    """Each frame beside the `reach` before and after it."""
    rows = np.clip(np.arange(len(features))[:, None] + np.arange(-reach, reach + 1), 0, len(features) - 1)
    return features[rows].reshape(len(features), (2 * reach + 1) * features.shape[1])


def lda_mllt(data: Callable[[], Labelled], senones: int, dims: int) -> np.ndarray:
    """The `dims` directions that tell senones apart best, turned to suit diagonal covariances."""
    projection = lda(data(), senones, dims)
    scatter = np.zeros((senones, len(projection) + 1, len(projection) + 1))
    for features, occupancy in data():
        _add_scatter(_with_ones(transformed(features, projection)), occupancy, scatter)
    counts, sums = scatter[:, -1, -1], scatter[:, :-1, -1]
    centred = (
        scatter[:, :-1, :-1] - sums[:, :, None] * sums[:, None] / np.maximum(counts, 1e-9)[:, None, None]
    )
    # One frame of unit variance, as LDA leaves the average senone, keeps the rare ones regular.
    return mllt((centred + np.eye(len(projection))) / (counts + 1)[:, None, None], counts) @ projection


def lda(data: Labelled, senones: int, dims: int) -> np.ndarray:
    """Outputs have mean 0, and variance 1 within a senone."""
    import scipy.linalg  # only training needs it, and the small install lacks it

    sums, total = np.zeros(()), np.zeros(())
    for features, occupancy in data:
        extended = _with_ones(features).astype(np.float64)
        if not sums.ndim:
            sums = np.zeros((senones, extended.shape[1]))
        add_sums(extended, occupancy, sums)
        total = (
            total + (extended.T * np.bincount(occupancy.frames, occupancy.weights, len(features))) @ extended
        )
    frames, mean = total[-1, -1], total[-1, :-1] / total[-1, -1]
    explained = (sums[:, :-1].T / np.maximum(sums[:, -1], 1e-9)) @ sums[:, :-1] / frames
    within = total[:-1, :-1] / frames - explained
    ridge = (1e-6 * np.trace(within) / len(within) + 1e-12) * np.eye(len(within))
    _, vectors = scipy.linalg.eigh(explained - np.outer(mean, mean), within + ridge)
    matrix = vectors[:, ::-1][:, :dims].T
    return np.column_stack([matrix, -matrix @ mean])


def mllt(covariances: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The square A under which diagonal Gaussians fit classes with these full `covariances` best."""
    dims = covariances.shape[1]
    matrix = np.eye(dims)
    for _ in range(_MLLT_ROUNDS):
        variances = ((matrix @ covariances) * matrix).sum(axis=2)
        quadratic = np.tensordot(counts[:, None] / variances, covariances, (0, 0))
        matrix = _maximised(matrix, quadratic, np.zeros((dims, dims)), counts.sum(), sweeps=5)
    return matrix


class Fmllr:
    """Finds the transform of a speaker's features under which they suit `gmm` best.

    The statistics start as those of a few seconds drawn from the model itself, for which the identity
    is best. So little speech gives a transform near the identity, and no threshold is needed.
    """

    def __init__(self, gmm: Gmm) -> None:
        self.gmm = gmm
        weighted = (_PRIOR_FRAMES / len(gmm.stay) * gmm.weights)[:, None] / gmm.variances
        means, dims = _with_ones(gmm.means), np.arange(gmm.means.shape[1])
        self._linear = (weighted * gmm.means).T @ means
        self._quadratic = np.stack([(means.T * column) @ means for column in weighted.T])
        self._quadratic[:, dims, dims] += weighted.T @ gmm.variances

    def estimate(self, data: Labelled, plain: Iterable[np.ndarray]) -> np.ndarray:
        """The transform for the features `plain`. Those of `data`, as adapted so far, pick the Gaussians."""
        dims, frames = len(self._linear), _PRIOR_FRAMES
        rows, columns = np.tril_indices(dims + 1)
        linear, triangles = self._linear.copy(), np.zeros((dims, len(rows)))
        for (seen, occupancy), features in zip(data, plain, strict=True):
            scaled_means, halved = halves(expected_slopes(self.gmm.scorer, moments(seen), occupancy), dims)
            extended = _with_ones(features)
            linear += scaled_means.T @ extended
            triangles -= 2 * halved.T @ _outer_triangles(extended)
            frames += float(occupancy.weights.sum())
        quadratic = np.empty_like(self._quadratic)
        quadratic[:, rows, columns] = quadratic[:, columns, rows] = triangles
        return _maximised(np.eye(*linear.shape), quadratic + self._quadratic, linear, frames, _FMLLR_SWEEPS)


@kernel
def _outer_triangles(values: np.ndarray) -> np.ndarray:
    """The lower triangle of each frame's outer product with itself, row by row."""
    frames, dims = values.shape
    products = np.empty((frames, dims * (dims + 1) // 2), np.float32)
    for frame in range(frames):
        for i in range(dims):
            first = np.uint64(i * (i + 1) // 2)
            for j in range(i + 1):
                products[frame, first + np.uint64(j)] = values[frame, i] * values[frame, j]
    return products


def _with_ones(features: np.ndarray) -> np.ndarray:
    return np.hstack([features, np.ones((len(features), 1), features.dtype)])


def _maximised(
    start: np.ndarray, quadratic: np.ndarray, linear: np.ndarray, frames: float, sweeps: int
) -> np.ndarray:
    """The W = [A b] that maximises frames log|det A| + Σ_i (w_i · linear_i - w_i quadratic_i w_i / 2)."""
    matrix, inverse = start.copy(), np.linalg.inv(start[:, : len(start)]).T.copy()
    _update_rows(matrix, inverse, np.linalg.inv(quadratic), linear, frames, sweeps)
    return matrix


@fast_kernel
def _update_rows(
    matrix: np.ndarray,
    cofactors: np.ndarray,
    inverses: np.ndarray,
    linear: np.ndarray,
    frames: float,
    sweeps: int,
) -> None:
    """Gales's update of one row at a time: w_i = (step c_i + linear_i) quadratic_i⁻¹.

    c_i is row i of `cofactors`, the transposed inverse of A, and step solves step (c_i · w_i) = frames.
    """
    rows, columns = matrix.shape
    along, base = np.empty(columns), np.empty(columns)
    for turn in range(sweeps * rows):
        i = turn % rows
        for j in range(columns):
            along[j], base[j] = _dot(cofactors[i], inverses[i, j]), _dot(linear[i], inverses[i, j])
        a, b = _dot(cofactors[i], along), _dot(cofactors[i], base)
        step = (np.sqrt(b * b + 4 * a * frames) - b) / (2 * a)
        for j in range(columns):
            matrix[i, j] = step * along[j] + base[j]
        # Sherman-Morrison, for the change of row i.
        for j in range(rows):
            cofactors[i, j] *= step / frames
        for k in range(rows):
            if k != i:
                overlap = _dot(cofactors[k], matrix[i])
                for j in range(rows):
                    cofactors[k, j] -= overlap * cofactors[i, j]


@fast_kernel
def _dot(short: np.ndarray, other: np.ndarray) -> float:
    total = 0.0
    for i in range(len(short)):
        total += short[i] * other[i]
    return total


@fast_kernel
def add_sums(values: np.ndarray, occupancy: Occupancy, sums: np.ndarray) -> None:
    """Add each frame's `values` to the row of `sums` of each state that it is in, by its weight."""
    for entry in range(len(occupancy.frames)):
        frame, state, weight = occupancy.frames[entry], occupancy.states[entry], occupancy.weights[entry]
        for i in range(values.shape[1]):
            sums[state, i] += weight * values[frame, i]


@fast_kernel
def _add_scatter(values: np.ndarray, occupancy: Occupancy, scatter: np.ndarray) -> None:
    """As `add_sums`, for the outer product of each frame with itself."""
    for entry in range(len(occupancy.frames)):
        frame, state = occupancy.frames[entry], occupancy.states[entry]
        for i in range(values.shape[1]):
            scaled = occupancy.weights[entry] * values[frame, i]
            for j in range(values.shape[1]):
                scatter[state, i, j] += scaled * values[frame, j]
