"""The layout of an n-gram model in memory and on disk: a back-off automaton in one array.

A state is a context that matters: one with n-grams that extend it, or with a back-off weight.
It is a header row followed by a row for each arc, and is named by the number of its header row:

               KEY              SCORE (float32 bits)    TARGET
    header     ~slots           log back-off weight     the state to back off to
    arc        key_of(unit)     log probability         the state after the unit

Most states have one or two arcs, so that visiting them costs one cache miss. Arcs are sorted by
key. A state with many spreads them over `slots` rows, each at or just after the row in proportion
to its key, with padding between. Read unsigned, headers are above every key, so they end a scan.
State 0 is the empty context, whose arcs are indexed by unit. States lie in order of their length,
and a last header closes the table.
"""

from typing import NamedTuple

import numpy as np

KEY, SCORE, TARGET = range(3)  # the columns of a row
ROOT = 0  # the state of the empty context
KEY_BITS = 31
KEY_MASK = (1 << KEY_BITS) - 1
# key_of(unit) = (unit + 1) * SCATTER mod 2**31: evenly scattered, never 0, and undone by GATHER.
SCATTER = 1_327_217_885
GATHER = pow(SCATTER, -1, 1 << KEY_BITS)
PADDING = -1
"""The TARGET of a padding row. Its KEY is 0, so that a scan passes over it."""

MAX_ORDER = 64
START = "<s>"
END = "</s>"
UNKNOWN = "<unk>"
LN10 = float(np.log(10))
IMPOSSIBLE = -99 * LN10
"""The natural-log score of a probability of zero, for which ARPA files write -99."""


class Table(NamedTuple):
    """The back-off automaton, in the form that the kernels take."""

    rows: np.ndarray  # int32 [rows, 3]


class NgramLevel(NamedTuple):
    """The n-grams of one order, on their way into or out of a table.

    Unigrams are in the order of their ids, and longer n-grams in the order of their `codes`.
    """

    codes: np.ndarray  # int64, from `encode`
    log_probs: np.ndarray  # float32; NaN for an n-gram that is only there as the context of others
    backoffs: np.ndarray  # float32


def encode(contexts: np.ndarray | int, units: np.ndarray) -> np.ndarray:
    """Return a sortable code for each n-gram, from its context's index one order down and its last unit."""
    codes = np.add(units, 1, dtype=np.int64)
    codes *= SCATTER
    codes &= KEY_MASK
    codes |= np.left_shift(contexts, KEY_BITS, dtype=np.int64)
    return codes


def contexts_of(codes: np.ndarray) -> np.ndarray:
    """Return the context indices that `encode` was given."""
    return codes >> KEY_BITS


def units_of(codes: np.ndarray) -> np.ndarray:
    """Return the last units that `encode` was given."""
    return ((codes & KEY_MASK) * GATHER & KEY_MASK) - 1
