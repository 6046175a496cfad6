"""Feature transforms: LDA+MLLT, which all speakers share, and fMLLR for each speaker.

A transform is a matrix [outputs, inputs + 1] whose last column is an offset.
"""

from collections.abc import Callable, Iterable

import numpy as np

from e2e.baselines.hmm.gmm import Gmm, Occupancy, expected_slopes, moments, split_moments
from lm.support.jit import fast_kernel, kernel

AlignedFeatures = Iterable[tuple[np.ndarray, Occupancy]]
"""The features of each utterance, with its alignment to senones."""

MAX_FMLLR_FRAMES = 12_000
"""More of one speaker's frames hardly change their transform."""
_MLLT_ROUNDS = 12
_FMLLR_SWEEPS = 20
_MLLT_SWEEPS = 5  # over the rows, in each round
_PRIOR_FRAMES = 300.0  # the weight of the prior that keeps an fMLLR transform near the identity


def transformed(features: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """Apply an affine transform to features [frames, inputs]."""
    matrix = transform.astype(np.float32)
    return features @ matrix[:, :-1].T + matrix[:, -1]


def spliced(features: np.ndarray, context_frames: int) -> np.ndarray:
    """Splice each frame with `context_frames` on each side. The first and last frames are repeated."""
    rows = np.clip(
        np.arange(len(features))[:, None] + np.arange(-context_frames, context_frames + 1),
        0,
        len(features) - 1,
    )
    return features[rows].reshape(len(features), (2 * context_frames + 1) * features.shape[1])


def lda_mllt(data: Callable[[], AlignedFeatures], senones: int, dims: int) -> np.ndarray:
    """Estimate the LDA projection to `dims` dimensions, with senones as classes, followed by MLLT.

    `data` is called once for each of the two passes over the training data.
    """
    projection = lda(data(), senones, dims)
    scatter = np.zeros((senones, len(projection) + 1, len(projection) + 1))
    for features, occupancy in data():
        _add_scatter(_with_ones(transformed(features, projection)), occupancy, scatter)
    counts = scatter[:, -1, -1]
    sums = scatter[:, :-1, -1]
    centred = (
        scatter[:, :-1, :-1] - sums[:, :, None] * sums[:, None] / np.maximum(counts, 1e-9)[:, None, None]
    )
    # Adding one frame of unit variance, the average after LDA, keeps rare senones' covariances invertible.
    return mllt((centred + np.eye(len(projection))) / (counts + 1)[:, None, None], counts) @ projection


def lda(data: AlignedFeatures, senones: int, dims: int) -> np.ndarray:
    """Estimate linear discriminant analysis. Its outputs have mean 0, and variance 1 within a senone."""
    import scipy.linalg  # only training needs it, and the small install lacks it

    sums = np.zeros(())
    total = np.zeros(())
    for features, occupancy in data:
        extended = _with_ones(features).astype(np.float64)
        if not sums.ndim:
            sums = np.zeros((senones, extended.shape[1]))
        add_sums(extended, occupancy, sums)
        total = (
            total + (extended.T * np.bincount(occupancy.frames, occupancy.weights, len(features))) @ extended
        )
    frames = total[-1, -1]
    mean = total[-1, :-1] / total[-1, -1]
    class_moments = (sums[:, :-1].T / np.maximum(sums[:, -1], 1e-9)) @ sums[:, :-1] / frames
    within = total[:-1, :-1] / frames - class_moments
    ridge = (1e-6 * np.trace(within) / len(within) + 1e-12) * np.eye(len(within))
    # Solve the generalised eigenproblem of the between-class and within-class covariances.
    _, vectors = scipy.linalg.eigh(class_moments - np.outer(mean, mean), within + ridge)
    matrix = vectors[:, ::-1][:, :dims].T
    return np.column_stack([matrix, -matrix @ mean])


def mllt(covariances: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Estimate the maximum likelihood linear transform, or global semi-tied covariance (Gales, 1999).

    It is the square matrix under which diagonal Gaussians best fit classes with these full `covariances`.
    """
    dims = covariances.shape[1]
    matrix = np.eye(dims)
    for _ in range(_MLLT_ROUNDS):
        variances = ((matrix @ covariances) * matrix).sum(axis=2)
        quadratic = np.tensordot(counts[:, None] / variances, covariances, (0, 0))
        matrix = _maximize_auxiliary(
            matrix, quadratic, np.zeros((dims, dims)), counts.sum(), sweeps=_MLLT_SWEEPS
        )
    return matrix


class Fmllr:
    """Estimates feature-space MLLR (fMLLR, or constrained MLLR; Gales, 1998) for one speaker at a time.

    The statistics start as those of a few seconds drawn from `gmm` itself, for which the identity is best.
    So little speech gives a transform near the identity, and no minimum count is needed.
    """

    def __init__(self, gmm: Gmm) -> None:
        self.gmm = gmm
        weighted = (_PRIOR_FRAMES / len(gmm.stay) * gmm.weights)[:, None] / gmm.variances
        means = _with_ones(gmm.means)
        dims = np.arange(gmm.means.shape[1])
        self._linear = (weighted * gmm.means).T @ means
        self._quadratic = np.stack([(means.T * column) @ means for column in weighted.T])
        self._quadratic[:, dims, dims] += weighted.T @ gmm.variances

    def estimate(self, data: AlignedFeatures, unadapted: Iterable[np.ndarray]) -> np.ndarray:
        """Return the fMLLR transform of the `unadapted` features.

        `data` holds the same utterances as adapted so far, and gives the Gaussian posteriors. `linear` and
        `quadratic` below are the statistics k and G of the paper.
        """
        dims = len(self._linear)
        frames = _PRIOR_FRAMES
        rows, columns = np.tril_indices(dims + 1)
        linear = self._linear.copy()
        triangles = np.zeros((dims, len(rows)))
        for (adapted, occupancy), features in zip(data, unadapted, strict=True):
            scaled_means, minus_half_precisions = split_moments(
                expected_slopes(self.gmm.scorer, moments(adapted), occupancy), dims
            )
            extended = _with_ones(features)
            linear += scaled_means.T @ extended
            triangles -= 2 * minus_half_precisions.T @ _outer_triangles(extended)
            frames += float(occupancy.weights.sum())
        quadratic = np.empty_like(self._quadratic)
        quadratic[:, rows, columns] = quadratic[:, columns, rows] = triangles
        return _maximize_auxiliary(
            np.eye(*linear.shape), quadratic + self._quadratic, linear, frames, _FMLLR_SWEEPS
        )


@kernel
def _outer_triangles(values: np.ndarray) -> np.ndarray:
    """Return the lower triangle of each frame's outer product with itself, row by row."""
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


def _maximize_auxiliary(
    start: np.ndarray, quadratic: np.ndarray, linear: np.ndarray, frames: float, sweeps: int
) -> np.ndarray:
    """Return the transform W = [A b] that maximises the auxiliary function of MLLT and fMLLR.

    Q(W) = frames log|det A| + Σ_i (w_i · linear_i - w_i quadratic_i w_i / 2)
    """
    matrix = start.copy()
    inverse = np.linalg.inv(start[:, : len(start)]).T.copy()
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
    cofactor_term = np.empty(columns)
    linear_term = np.empty(columns)
    for update in range(sweeps * rows):
        i = update % rows
        for j in range(columns):
            cofactor_term[j] = _dot(cofactors[i], inverses[i, j])
            linear_term[j] = _dot(linear[i], inverses[i, j])
        a, b = _dot(cofactors[i], cofactor_term), _dot(cofactors[i], linear_term)
        step = (np.sqrt(b * b + 4 * a * frames) - b) / (2 * a)
        for j in range(columns):
            matrix[i, j] = step * cofactor_term[j] + linear_term[j]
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
    """Return the dot product of `short` with the first elements of `other`."""
    total = 0.0
    for i in range(len(short)):
        total += short[i] * other[i]
    return total


@fast_kernel
def add_sums(values: np.ndarray, occupancy: Occupancy, sums: np.ndarray) -> None:
    """Add each frame's `values`, weighted by its state posteriors, to those states' rows of `sums`."""
    for entry in range(len(occupancy.frames)):
        frame = occupancy.frames[entry]
        state = occupancy.states[entry]
        weight = occupancy.weights[entry]
        for i in range(values.shape[1]):
            sums[state, i] += weight * values[frame, i]


@fast_kernel
def _add_scatter(values: np.ndarray, occupancy: Occupancy, scatter: np.ndarray) -> None:
    """Add each frame's outer product, weighted by its state posteriors, to those states' `scatter`."""
    for entry in range(len(occupancy.frames)):
        frame = occupancy.frames[entry]
        state = occupancy.states[entry]
        for i in range(values.shape[1]):
            scaled = occupancy.weights[entry] * values[frame, i]
            for j in range(values.shape[1]):
                scatter[state, i, j] += scaled * values[frame, j]
