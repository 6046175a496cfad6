"""Local costs between input frames and the many frames of templates.

|x - y|² = [x, |x|², 1] · [-2y, 1, |y|²], so most of the work is one matrix product.
"""

from typing import Any

import numpy as np

from e2e.baselines.dtw.config import Distance
from e2e.search.inlining import inlined
from lm.support.jit import fast_kernel

_CITYBLOCK, _EUCLIDEAN, _SQUARED, GIVEN = range(4)
# Mahalanobis distance is Euclidean distance between frames that were whitened beforehand.
METRICS = {"cityblock": _CITYBLOCK, "euclidean": _EUCLIDEAN, "mahalanobis": _EUCLIDEAN, "squared": _SQUARED}


@inlined
def four_costs(frames: np.ndarray, i: int, cells: np.ndarray, j: int, metric: int) -> tuple[Any, ...]:
    """d(i, j) to d(i, j + 3), for searches that visit few cells: four sums side by side take half the time.

    Past the last cell it is repeated. With GIVEN, `frames` holds the costs themselves.
    """
    row, last = np.uint64(i), len(cells) - 1
    p, q, r, s = (
        np.uint64(j),
        np.uint64(min(j + 1, last)),
        np.uint64(min(j + 2, last)),
        np.uint64(min(j + 3, last)),
    )
    if metric == GIVEN:
        return frames[row, p], frames[row, q], frames[row, r], frames[row, s]
    a = b = c = d = np.float32(0)
    for dim in range(frames.shape[1]):
        x = frames[row, dim]
        a, b = a + _term(x - cells[p, dim], metric), b + _term(x - cells[q, dim], metric)
        c, d = c + _term(x - cells[r, dim], metric), d + _term(x - cells[s, dim], metric)
    return (np.sqrt(a), np.sqrt(b), np.sqrt(c), np.sqrt(d)) if metric == _EUCLIDEAN else (a, b, c, d)


@inlined
def _term(gap: np.float32, metric: int) -> np.float32:
    return abs(gap) if metric == _CITYBLOCK else gap * gap


def as_rows(frames: np.ndarray) -> np.ndarray:
    """[frames, dims + 2]: the left factor."""
    rows = np.ones((len(frames), frames.shape[1] + 2), np.float32)
    rows[:, :-2], rows[:, -2] = frames, np.einsum("td,td->t", frames, frames)
    return rows


def as_columns(cells: np.ndarray) -> np.ndarray:
    """[dims + 2, cells]: the right factor. A cell of infinities matches nothing."""
    columns = np.ones((cells.shape[1] + 2, len(cells)), np.float32)
    columns[:-2], columns[-1] = (
        np.where(np.isinf(cells), 0, -2 * cells).T,
        np.einsum("cd,cd->c", cells, cells),
    )
    return columns


def local_costs(frames: np.ndarray, template: np.ndarray, distance: Distance) -> np.ndarray:
    """[frames, template frames]"""
    costs = np.empty((len(frames), len(template)), np.float32)
    fill_costs(as_rows(frames), as_columns(template), METRICS[distance], costs)
    return costs


@fast_kernel
def fill_costs(rows: np.ndarray, columns: np.ndarray, metric: int, costs: np.ndarray) -> None:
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
