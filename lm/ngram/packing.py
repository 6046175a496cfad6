"""Packing levels of n-grams into the look-up table that `lm.ngram.table` describes, and unpacking them."""

# To numba, np.int64 is int and np.float32 a float; to mypy they differ.
# mypy: disable-error-code="arg-type, assignment, return-value"

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from lm.ngram.lookup import advance
from lm.ngram.table import (
    GATHER,
    KEY,
    KEY_BITS,
    KEY_MASK,
    PADDING,
    ROOT,
    SCORE,
    TARGET,
    NgramLevel,
    Table,
)
from lm.support.errors import InputError
from lm.support.jit import kernel

_MAX_SCANNED_ARCS = 6
"""A state with at most this many arcs is scanned from its start, and needs no padding."""


def pack(levels: Sequence[NgramLevel]) -> tuple[Table, list[int]]:
    """Return the table and `bounds`: states with n units of context lie from bounds[n] to bounds[n + 1]."""
    states = [np.array([ROOT], np.int32)]  # for each n-gram of each order from 0; -1 if it is no state
    bounds = [ROOT, 1 + len(levels[0].codes)]
    for contexts, level in pairwise(levels):
        placed, end = _place_states(contexts.backoffs, level.codes, bounds[-1])
        if end >= KEY_MASK:
            raise InputError("The model has more n-grams than a table holds (about a billion). Prune it.")
        states.append(placed)
        bounds.append(end)
    states.append(np.full(len(levels[-1].codes), -1, np.int32))

    rows = np.zeros((bounds[-1] + 1, 3), np.int32)
    rows[:, TARGET] = PADDING
    rows[[ROOT, -1]] = ~0, 0, ROOT
    table = Table(rows)
    for level, (context_states, own_states) in zip(levels, pairwise(states), strict=True):
        _write_level(table, *level, context_states, own_states)
    return table, bounds


def unpack(table: Table, bounds: Sequence[int]) -> Iterator[NgramLevel]:
    """Yield the levels that `pack` was given, with a probability for every n-gram."""
    scores = table.rows.view(np.float32)[:, SCORE]
    context_of_state = np.zeros(1, np.int64)
    for first, end in pairwise(bounds):
        keys = table.rows[first:end, KEY]
        targets = table.rows[first:end, TARGET]
        is_arc = (keys >= 0) & (targets != PADDING)
        contexts = context_of_state[np.cumsum(keys < 0, dtype=np.int32)[is_arc] - 1]
        targets = targets[is_arc]
        context_of_state = np.flatnonzero(targets >= end)
        backoffs = np.zeros(len(targets), np.float32)
        backoffs[context_of_state] = scores[targets[context_of_state]]
        yield NgramLevel(contexts << KEY_BITS | keys[is_arc], scores[first:end][is_arc], backoffs)


@kernel
def _end_of_context(codes: np.ndarray, first: int, context: int) -> int:
    """Return the end of the run of n-grams with this context that begins at index `first`."""
    while first < len(codes) and codes[first] >> KEY_BITS == context:
        first += 1
    return first


@kernel
def _slots(arcs: int) -> int:
    """Return how many rows a state's arcs are spread over, or 0 if they are simply scanned."""
    return 0 if arcs <= _MAX_SCANNED_ARCS else arcs + arcs // 3


@kernel
def _next_row(state: int, slots: int, last_row: int, code: int) -> int:
    """Return the row of a state's next arc: the one in proportion to its key, or else the first free one."""
    return max(last_row + 1, state + 1 + ((code & KEY_MASK) * slots >> KEY_BITS))


@kernel
def _place_states(backoffs: np.ndarray, codes: np.ndarray, free_row: int) -> tuple[np.ndarray, int]:
    """Return the header row of each context, or -1 if it needs no state, and the next free row."""
    states = np.empty(len(backoffs), np.int32)
    end = np.int64(0)
    for context in range(len(backoffs)):
        first, end = end, _end_of_context(codes, end, context)
        states[context] = -1
        if end > first or backoffs[context] != 0:
            states[context] = row = free_row
            slots = _slots(end - first)
            for ngram in range(first, end):
                row = _next_row(free_row, slots, row, codes[ngram])
            free_row = max(row, free_row + slots) + 1
    return states, free_row


@kernel
def _write_level(
    table: Table,
    codes: np.ndarray,
    log_probs: np.ndarray,
    backoffs: np.ndarray,
    context_states: np.ndarray,
    own_states: np.ndarray,
) -> None:
    """Write one order's arcs and its states' headers. Lower orders are complete, and are queried."""
    rows = table.rows
    end = np.int64(0)
    for context in range(len(context_states)):
        state = row = np.int64(context_states[context])
        if state < 0:
            continue
        first, end = end, _end_of_context(codes, end, context)
        slots = 0 if state == ROOT else _slots(end - first)
        rows[state, KEY] = ~slots
        for ngram in range(first, end):
            key = codes[ngram] & KEY_MASK
            log_prob = log_probs[ngram]
            backoff_state = ROOT
            if state != ROOT:
                unit = (key * GATHER & KEY_MASK) - 1
                backed_off, backoff_state = advance(table, np.int64(rows[state, TARGET]), unit)
                if np.isnan(log_prob):
                    log_prob = np.int32(rows[state, SCORE]).view(np.float32) + backed_off
            own_state = own_states[ngram]
            row = _next_row(state, slots, row, key)
            rows[row, KEY] = key
            rows[row, SCORE] = np.float32(log_prob).view(np.int32)
            rows[row, TARGET] = backoff_state if own_state < 0 else own_state
            if own_state >= 0:
                rows[own_state, SCORE] = np.float32(backoffs[ngram]).view(np.int32)
                rows[own_state, TARGET] = backoff_state
