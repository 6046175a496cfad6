"""The DTW recurrence between two sequences. Rows i are the input's frames, and columns j the template's."""

from typing import NamedTuple

import numpy as np

from e2e.baselines.dtw.config import Warping
from e2e.baselines.dtw.costs import GIVEN, four_costs
from e2e.search.inlining import inlined
from lm.support.jit import fast_kernel, kernel

Step = tuple[int, int, int, int]
"""(di, dj, w, v) in the recurrence of `accumulate`."""

_STEPS = {
    "symmetric": ((1, 1, 1, 0), (1, 0, 1, 0), (0, 1, 1, 0)),
    "weighted": ((1, 1, 2, 0), (1, 0, 1, 0), (0, 1, 1, 0)),
    "asymmetric": ((1, 1, 1, 0), (1, 0, 1, 0), (1, 2, 1, 0)),
    "sakoe-chiba": ((1, 1, 2, 0), (2, 1, 1, 2), (1, 2, 1, 2)),
}
BORDER = 2
"""Rows and columns before the first cell of a table, for steps that come from outside."""


class Rules(NamedTuple):
    """A `Warping` as kernels take it. Steps are the diagonal, the steep and the flat one, in that order."""

    steps: tuple[Step, Step, Step]
    band: int
    slack: int


def rules_of(warping: Warping) -> Rules:
    return Rules(_STEPS[warping.steps], 2**31 if warping.band is None else warping.band, warping.slack)


def divisors(warping: Warping, frames: int, lengths: np.ndarray) -> np.ndarray:
    """What turns the cost of a path to each template into a distance."""
    if not warping.normalize:
        return np.ones_like(lengths)
    return np.full_like(lengths, frames) if warping.steps == "asymmetric" else frames + lengths


def tables(frames: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Room for the accumulated and the local costs of templates up to `length`."""
    shape = frames + BORDER, length + BORDER
    return np.full(shape, np.inf, np.float32), np.zeros(shape, np.float32)


def warp(costs: np.ndarray, warping: Warping) -> tuple[float, np.ndarray]:
    """The distance for local `costs` [frames, template frames], and the path [cells, (i, j)].

    Where no path is allowed, the distance is infinite and the path empty.
    """
    if costs.size == 0:
        return np.inf, np.zeros((0, 2), np.int64)
    costs, rules = np.ascontiguousarray(costs, np.float32), rules_of(warping)
    total, local = tables(*costs.shape)
    cost, i, j = accumulate(
        costs, np.empty((costs.shape[1], 0), np.float32), GIVEN, rules, np.inf, total, local
    )
    if cost == np.inf:
        return np.inf, np.zeros((0, 2), np.int64)
    distance = cost / divisors(warping, len(costs), np.array(costs.shape[1]))
    return float(distance), _backtrack(total, local, i, j, rules)


@fast_kernel
def accumulate(
    frames: np.ndarray,
    template: np.ndarray,
    metric: int,
    rules: Rules,
    bound: float,
    total: np.ndarray,
    local: np.ndarray,
) -> tuple[float, int, int]:
    """The cost of the best path and its last cell. The cost is infinite if it exceeds `bound`.

    D(i, j) = min over steps of D(i - di, j - dj) + w d(i, j) + v d(i - di + 1, j - dj + 1)

    Costs only grow, so a cell above the bound is dead, and only cells near live ones are computed.
    """
    rows, columns, slack = len(frames), len(template), rules.slack
    best = (np.inf, 0, 0)
    # Every path pays for the last cell, so the rows before it have that much less to spend.
    owed = 0.0 if slack else four_costs(frames, rows - 1, template, columns - 1, metric)[0]
    live = before = (columns, 0)  # from the first live cell to past the last, in the last two rows
    for i in range(rows):
        starts = slack + 1 if i == 0 else 1 if i <= slack else 0
        low, reach = 0 if starts else min(live[0], before[0]), max(live[1] + rules.steps[2][1], before[1] + 1)
        if low == columns:
            break
        low = max(low, i - rules.band - max(0, rows - columns))
        limit = min(columns, i + rules.band + max(0, columns - rows) + 1)
        before = live if rules.steps[1][0] == 2 else before
        allowed = bound - owed if i < rows - 1 and bound < np.inf else bound
        live = _fill_row(
            frames,
            template,
            metric,
            rules,
            total,
            local,
            i,
            (low, max(reach, starts), limit),
            starts,
            allowed,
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
    rules: Rules,
    total: np.ndarray,
    local: np.ndarray,
    i: int,
    span: tuple[int, int, int],
    starts: int,
    bound: float,
) -> tuple[int, int]:
    """Compute from span[0] to span[1], and on while cells live, but not past span[2]. Returns the live span.

    A path may begin in the first `starts` cells.
    """
    row, (low, reach, limit) = np.uint64(i + BORDER), span
    one, diagonal = np.uint64(1), np.float32(rules.steps[0][2])
    for k in range(len(template) + BORDER):
        total[row, k] = np.inf
    first, end, left = len(template), 0, np.float32(np.inf)
    while low < limit and low < max(reach, end + 1):
        costs = four_costs(frames, i, template, low, metric)
        for k in range(4):
            j, column = low + k, np.uint64(low + k + BORDER)
            if j < limit:
                local[row, column] = here = costs[k]
                if rules.steps[2][0] == 0:  # the patterns without slope limits, spelt out for speed
                    above, corner = total[row - one, column], total[row - one, column - one]
                    cost = min(above + here, (np.float32(0) if j < starts else corner) + diagonal * here)
                    cost = min(cost, left + here)
                else:
                    cost = diagonal * here if j < starts else np.float32(np.inf)
                    for n in range(3):
                        cost = min(cost, _arrival(total, local, i, j, rules.steps[n]))
                total[row, column] = left = cost
                if cost <= bound:
                    first, end = min(first, j), j + 1
        low += 4
    return first, end


@inlined
def _arrival(total: np.ndarray, local: np.ndarray, i: int, j: int, step: Step) -> np.float32:
    """The cost of reaching a cell by `step`."""
    row, column = i + BORDER - step[0], j + BORDER - step[1]
    cost = total[np.uint64(row), np.uint64(column)]
    if step[3]:
        cost += np.float32(step[3]) * local[np.uint64(row + 1), np.uint64(column + 1)]
    return cost + np.float32(step[2]) * local[np.uint64(i + BORDER), np.uint64(j + BORDER)]


@kernel
def _backtrack(total: np.ndarray, local: np.ndarray, i: int, j: int, rules: Rules) -> np.ndarray:
    path = np.empty((i + j + 1, 2), np.int64)
    first = len(path)
    while True:
        first -= 1
        path[first, 0], path[first, 1] = i, j
        may_start = min(i, j) == 0 and max(i, j) <= rules.slack
        least = rules.steps[0][2] * local[i + BORDER, j + BORDER] if may_start else np.inf
        taken = (0, 0, 0, 0)
        for step in rules.steps:
            if _arrival(total, local, i, j, step) < least:
                least, taken = _arrival(total, local, i, j, step), step
        if taken[2] == 0:
            return path[first:]
        i, j = i - taken[0], j - taken[1]
        if taken[3]:
            first -= 1
            path[first, 0], path[first, 1] = i + 1, j + 1
