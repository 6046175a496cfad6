"""The DTW recurrence (Sakoe and Chiba, 1978). Rows i are input frames, and columns j template frames."""

from typing import NamedTuple

import numpy as np

from e2e.baselines.dtw.config import Warping
from e2e.baselines.dtw.costs import PRECOMPUTED, four_costs
from e2e.search.inlining import inlined
from lm.support.jit import fast_kernel, kernel

Step = tuple[int, int, int, int]
"""(di, dj, w, v) in the recurrence of `accumulate`."""

_STEP_PATTERNS = {
    "symmetric": ((1, 1, 1, 0), (1, 0, 1, 0), (0, 1, 1, 0)),
    "weighted": ((1, 1, 2, 0), (1, 0, 1, 0), (0, 1, 1, 0)),
    "asymmetric": ((1, 1, 1, 0), (1, 0, 1, 0), (1, 2, 1, 0)),
    "sakoe-chiba": ((1, 1, 2, 0), (2, 1, 1, 2), (1, 2, 1, 2)),
}
BORDER = 2
"""Extra rows and columns before the first cell of a cost table, so that steps need no bounds check."""
_NO_BAND_FRAMES = 2**31


class WarpConstraints(NamedTuple):
    """A `Warping` in the form that the kernels take. The steps are in the order diagonal, steep, flat."""

    steps: tuple[Step, Step, Step]
    band: int
    slack: int


def constraints_of(warping: Warping) -> WarpConstraints:
    band = _NO_BAND_FRAMES if warping.band is None else warping.band
    return WarpConstraints(_STEP_PATTERNS[warping.steps], band, warping.slack)


def path_normalizers(warping: Warping, frames: int, lengths: np.ndarray) -> np.ndarray:
    """Return what the path cost to templates of these `lengths` is divided by, to give a distance."""
    if not warping.normalize:
        return np.ones_like(lengths)
    return np.full_like(lengths, frames) if warping.steps == "asymmetric" else frames + lengths


def cost_tables(frames: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Allocate the tables of accumulated and local costs, for templates of up to `length` frames."""
    shape = frames + BORDER, length + BORDER
    return np.full(shape, np.inf, np.float32), np.zeros(shape, np.float32)


def warp(costs: np.ndarray, warping: Warping) -> tuple[float, np.ndarray]:
    """Return the DTW distance and the warping path [cells, (i, j)], given the local `costs` of all cells.

    Where no path is allowed, the distance is infinite and the path empty.
    """
    if costs.size == 0:
        return np.inf, np.zeros((0, 2), np.int64)
    costs = np.ascontiguousarray(costs, np.float32)
    constraints = constraints_of(warping)
    total, local = cost_tables(*costs.shape)
    cost, i, j = accumulate(
        costs, np.empty((costs.shape[1], 0), np.float32), PRECOMPUTED, constraints, np.inf, total, local
    )
    if cost == np.inf:
        return np.inf, np.zeros((0, 2), np.int64)
    distance = cost / path_normalizers(warping, len(costs), np.array(costs.shape[1]))
    return float(distance), _backtrack(total, local, i, j, constraints)


@fast_kernel
def accumulate(
    frames: np.ndarray,
    template: np.ndarray,
    metric: int,
    constraints: WarpConstraints,
    bound: float,
    total: np.ndarray,
    local: np.ndarray,
) -> tuple[float, int, int]:
    """Return the cost of the best path and its last cell. The cost is infinite if it exceeds `bound`.

        D(i, j) = min over steps of D(i - di, j - dj) + w d(i, j) + v d(i - di + 1, j - dj + 1)

    Costs only grow along a path, so a cell above the bound can be pruned without changing the result. The
    other cells are live, and only cells that a step from a live one can reach are computed.
    """
    rows = len(frames)
    columns = len(template)
    slack = constraints.slack
    best = (np.inf, 0, 0)
    # Without slack every path includes the last cell, so its cost tightens the bound for the earlier rows.
    last_cell_cost = 0.0 if slack else four_costs(frames, rows - 1, template, columns - 1, metric)[0]
    live = previous_live = (columns, 0)  # the ranges of unpruned columns in the last two rows
    for i in range(rows):
        # A path may begin in this many cells at the start of the row.
        start_cells = slack + 1 if i == 0 else 1 if i <= slack else 0
        low = 0 if start_cells else min(live[0], previous_live[0])
        reach = max(live[1] + constraints.steps[2][1], previous_live[1] + 1)
        if low == columns:
            break
        low = max(low, i - constraints.band - max(0, rows - columns))
        limit = min(columns, i + constraints.band + max(0, columns - rows) + 1)
        previous_live = live if constraints.steps[1][0] == 2 else previous_live
        row_bound = bound - last_cell_cost if i < rows - 1 and bound < np.inf else bound
        live = _fill_row(
            frames,
            template,
            metric,
            constraints,
            total,
            local,
            i,
            (low, max(reach, start_cells), limit),
            start_cells,
            row_bound,
        )
        if i >= rows - 1 - slack:
            for j in range(max(0, columns - 1 - (slack if i == rows - 1 else 0)), columns):
                if total[i + BORDER, j + BORDER] <= min(bound, best[0]):
                    best = (float(total[i + BORDER, j + BORDER]), i, j)
    return best


@inlined
def _fill_row(
    frames: np.ndarray,
    template: np.ndarray,
    metric: int,
    constraints: WarpConstraints,
    total: np.ndarray,
    local: np.ndarray,
    i: int,
    span: tuple[int, int, int],
    start_cells: int,
    bound: float,
) -> tuple[int, int]:
    """Compute row i of the cost tables, and return its range of live columns.

    The columns from span[0] to span[1] are always computed, and further ones up to span[2] while cells stay
    live. A path may begin in the first `start_cells` cells.
    """
    row = np.uint64(i + BORDER)
    low, reach, limit = span
    one = np.uint64(1)
    diagonal = np.float32(constraints.steps[0][2])
    for k in range(len(template) + BORDER):
        total[row, k] = np.inf
    first = len(template)
    end = 0
    left = np.float32(np.inf)
    while low < limit and low < max(reach, end + 1):
        costs = four_costs(frames, i, template, low, metric)
        for k in range(4):
            j = low + k
            column = np.uint64(low + k + BORDER)
            if j < limit:
                local[row, column] = here = costs[k]
                if constraints.steps[2][0] == 0:  # the patterns without slope limits, spelt out for speed
                    above = total[row - one, column]
                    corner = total[row - one, column - one]
                    cost = min(above + here, (np.float32(0) if j < start_cells else corner) + diagonal * here)
                    cost = min(cost, left + here)
                else:
                    cost = diagonal * here if j < start_cells else np.float32(np.inf)
                    for n in range(3):
                        cost = min(cost, _step_cost(total, local, i, j, constraints.steps[n]))
                total[row, column] = left = cost
                if cost <= bound:
                    first, end = min(first, j), j + 1
        low += 4
    return first, end


@inlined
def _step_cost(total: np.ndarray, local: np.ndarray, i: int, j: int, step: Step) -> np.float32:
    """Return the accumulated cost of reaching cell (i, j) by `step`."""
    row = i + BORDER - step[0]
    column = j + BORDER - step[1]
    cost = total[np.uint64(row), np.uint64(column)]
    if step[3]:
        cost += np.float32(step[3]) * local[np.uint64(row + 1), np.uint64(column + 1)]
    return cost + np.float32(step[2]) * local[np.uint64(i + BORDER), np.uint64(j + BORDER)]


@kernel
def _backtrack(
    total: np.ndarray, local: np.ndarray, i: int, j: int, constraints: WarpConstraints
) -> np.ndarray:
    """Return the best path [cells, (i, j)] that ends in cell (i, j)."""
    path = np.empty((i + j + 1, 2), np.int64)
    first = len(path)
    while True:
        first -= 1
        path[first, 0], path[first, 1] = i, j
        may_start = min(i, j) == 0 and max(i, j) <= constraints.slack
        least = constraints.steps[0][2] * local[i + BORDER, j + BORDER] if may_start else np.inf
        best_step = (0, 0, 0, 0)
        for step in constraints.steps:
            if _step_cost(total, local, i, j, step) < least:
                least = _step_cost(total, local, i, j, step)
                best_step = step
        if best_step[2] == 0:
            return path[first:]
        i, j = i - best_step[0], j - best_step[1]
        if best_step[3]:
            first -= 1
            path[first, 0], path[first, 1] = i + 1, j + 1
