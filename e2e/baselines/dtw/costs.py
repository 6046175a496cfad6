"""Local distances between input frames and template frames.

|x - y|² = [x, |x|², 1] · [-2y, 1, |y|²], so most of the work is one matrix product.
"""

from typing import Any

import numpy as np

from e2e.baselines.dtw.config import Distance
from e2e.search.inlining import inlined
from lm.support.jit import fast_kernel

_CITYBLOCK, _EUCLIDEAN, _SQUARED, PRECOMPUTED = range(4)
# Mahalanobis distance is Euclidean distance between frames that were whitened beforehand.
METRICS = {"cityblock": _CITYBLOCK, "euclidean": _EUCLIDEAN, "mahalanobis": _EUCLIDEAN, "squared": _SQUARED}


@inlined
def four_costs(
    frames: np.ndarray, i: int, template_frames: np.ndarray, j: int, metric: int
) -> tuple[Any, ...]:
    """Return the local distances d(i, j) to d(i, j + 3), for pruned searches that visit few cells.

    Four sums side by side take half the time of four in turn. Past the end of the template, its last frame
    is repeated. With the metric `PRECOMPUTED`, `frames` holds the distances themselves.
    """
    row = np.uint64(i)
    last = len(template_frames) - 1
    p, q, r, s = (
        np.uint64(j),
        np.uint64(min(j + 1, last)),
        np.uint64(min(j + 2, last)),
        np.uint64(min(j + 3, last)),
    )
    if metric == PRECOMPUTED:
        return frames[row, p], frames[row, q], frames[row, r], frames[row, s]
    a = b = c = d = np.float32(0)
    for dim in range(frames.shape[1]):
        x = frames[row, dim]
        a, b = (
            a + _distance_term(x - template_frames[p, dim], metric),
            b + _distance_term(x - template_frames[q, dim], metric),
        )
        c, d = (
            c + _distance_term(x - template_frames[r, dim], metric),
            d + _distance_term(x - template_frames[s, dim], metric),
        )
    return (np.sqrt(a), np.sqrt(b), np.sqrt(c), np.sqrt(d)) if metric == _EUCLIDEAN else (a, b, c, d)


@inlined
def _distance_term(difference: np.float32, metric: int) -> np.float32:
    return abs(difference) if metric == _CITYBLOCK else difference * difference


def as_rows(frames: np.ndarray) -> np.ndarray:
    """Return the left factor [x, |x|², 1] of the distance product, as [frames, dims + 2]."""
    rows = np.ones((len(frames), frames.shape[1] + 2), np.float32)
    rows[:, :-2] = frames
    rows[:, -2] = np.einsum("td,td->t", frames, frames)
    return rows


def as_columns(template_frames: np.ndarray) -> np.ndarray:
    """Return the right factor [-2y, 1, |y|²] as [dims + 2, frames]. A frame of infinities matches nothing."""
    columns = np.ones((template_frames.shape[1] + 2, len(template_frames)), np.float32)
    columns[:-2] = np.where(np.isinf(template_frames), 0, -2 * template_frames).T
    columns[-1] = np.einsum("cd,cd->c", template_frames, template_frames)
    return columns


def local_costs(frames: np.ndarray, template: np.ndarray, distance: Distance) -> np.ndarray:
    """Return the local distance of every pair of frames, as [frames, template frames]."""
    costs = np.empty((len(frames), len(template)), np.float32)
    fill_costs(as_rows(frames), as_columns(template), METRICS[distance], costs)
    return costs


@fast_kernel
def fill_costs(rows: np.ndarray, columns: np.ndarray, metric: int, costs: np.ndarray) -> None:
    """Fill `costs` with the local distances, given the factors from `as_rows` and `as_columns`."""
    if metric == _CITYBLOCK:
        for i in range(len(rows)):
            for k in range(columns.shape[1]):
                costs[i, k] = np.inf if columns[-1, k] == np.inf else 0
            for dim in range(len(columns) - 2):
                x = rows[i, dim]
                for k in range(columns.shape[1]):
                    costs[i, k] += abs(x + np.float32(0.5) * columns[dim, k])
    else:
        np.dot(rows, columns, costs)
        for i in range(len(rows)):
            for k in range(columns.shape[1]):
                squared = abs(costs[i, k])  # rounding can leave it just below zero
                costs[i, k] = np.sqrt(squared) if metric == _EUCLIDEAN else squared
