"""Looking up n-gram probabilities with back-off, from Python or from inside a compiled search.

Large tables are memory-mapped without being checked, so these kernels trust no number in them. Whatever the
rows hold, the kernels stay inside the array, terminate, and return a finite score.
"""

# To numba, np.int64 is int and np.float32 a float; to mypy they differ.
# mypy: disable-error-code="arg-type, assignment, return-value"

import numpy as np

from lm.ngram.table import IMPOSSIBLE, KEY, KEY_BITS, KEY_MASK, ROOT, SCATTER, SCORE, TARGET, Table
from lm.support.jit import kernel


@kernel
def find_arc(rows: np.ndarray, state: int, unit: int) -> int:
    """The row of the arc for `unit` out of a state other than the root, or 0 if there is none."""
    key = np.uint64((unit + 1) * SCATTER & KEY_MASK)
    slots = np.uint64(np.uint32(~rows[np.uint64(state), KEY]))
    row = np.uint64(state + 1) + (key * slots >> np.uint64(KEY_BITS))
    while row < np.uint64(len(rows)):
        found = np.uint64(np.uint32(rows[row, KEY]))
        if found >= key:
            return np.int64(row) if found == key else 0
        row += np.uint64(1)
    return 0


@kernel
def advance(table: Table, state: int, unit: int) -> tuple[float, int]:
    """log P(unit | state) and the next state. Histories with equal states have equal futures.

    log P(u | s) = arc(s, u) if s has that arc, else backoff(s) + log P(u | shorter(s)).
    """
    rows = table.rows
    log_prob = np.float32(0)
    row = 1 + unit
    here, longer = np.int64(state), len(rows)
    while ROOT < here < longer:
        arc = find_arc(rows, here, unit)
        if arc:
            row = arc
            break
        log_prob += np.int32(rows[np.uint64(here), SCORE]).view(np.float32)
        here, longer = np.int64(rows[np.uint64(here), TARGET]), here
    log_prob += np.int32(rows[np.uint64(row), SCORE]).view(np.float32)
    if not abs(log_prob) < 1e6:
        log_prob = np.float32(IMPOSSIBLE)
    return log_prob, np.int64(rows[np.uint64(row), TARGET])


@kernel
def walk(table: Table, state: int, units: np.ndarray) -> np.ndarray:
    """log P of each unit after those before it."""
    log_probs = np.empty(len(units), np.float32)
    for position in range(len(units)):
        log_probs[position], state = advance(table, state, units[position])
    return log_probs
