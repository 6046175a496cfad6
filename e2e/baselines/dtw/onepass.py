"""Connected words by one-pass DTW: all templates advance together, a frame of the input at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from e2e.baselines.dtw.config import Distance
from e2e.baselines.dtw.costs import METRICS, as_columns, as_rows, fill_costs
from lm.support.jit import fast_kernel, kernel

_CHUNK = 48
"""Input frames whose local costs are computed together."""


class Lattice(NamedTuple):
    """For each frame and unit, [frames, units], the best path that ends the unit with that frame.

    `totals` is its whole cost, `costs` that of the unit alone, and `starts` the unit's first frame.
    """

    totals: np.ndarray
    costs: np.ndarray
    starts: np.ndarray


class Network(NamedTuple):
    """Templates end to end, each after two cells that match nothing, of which the second is its entry.

    Unit u may follow the units from `follows[u, 0]` up to `follows[u, 1]`, where -1 is the clip's start.
    """

    columns: np.ndarray
    entries: np.ndarray
    exits: np.ndarray
    units: np.ndarray
    follows: np.ndarray
    penalties: np.ndarray


def _network(units: Sequence[Sequence[np.ndarray]], follows: np.ndarray, penalties: np.ndarray) -> Network:
    templates = [template for unit in units for template in unit]
    gap = np.full((2, templates[0].shape[1]), np.inf, np.float32)
    cells = np.concatenate([part for template in templates for part in (gap, template)])
    lengths = np.array([len(template) for template in templates])
    exits = np.cumsum(lengths + 2) - 1
    owners = np.repeat(np.arange(len(units)), [len(unit) for unit in units])
    return Network(as_columns(cells), exits - lengths, exits, owners, follows, penalties)


def word_loop(
    words: Sequence[Sequence[np.ndarray]], silence: Sequence[np.ndarray], penalty: float
) -> Network:
    """Any word after any other. Silence is the last unit, and costs no penalty."""
    follows = np.tile([-1, len(words) + 1], (len(words) + 1, 1))
    return _network([*words, silence], follows, np.array([penalty] * len(words) + [0.0]))


def word_chain(words: Sequence[Sequence[np.ndarray]], silence: Sequence[np.ndarray]) -> Network:
    """The words in order as the odd units, with optional silence as the even ones."""
    units = [silence, *(unit for word in words for unit in (word, silence))]
    follows = np.array([(u - 2, u) if u % 2 else (u - 1, u + 1) for u in range(len(units))])
    return _network(units, follows, np.zeros(len(units)))


def one_pass(frames: np.ndarray, network: Network, distance: Distance, warp_penalty: float) -> Lattice:
    shape = len(frames), len(network.follows)
    lattice = Lattice(np.full(shape, np.inf), np.full(shape, np.inf, np.float32), np.zeros(shape, np.int32))
    if len(frames):
        _search(as_rows(frames), network, METRICS[distance], np.float32(warp_penalty), lattice)
    return lattice


def backtrack(lattice: Lattice, network: Network, unit: int) -> list[tuple[int, int]]:
    """The (last frame, unit) pairs, in order, of the best path that ends the clip with `unit`."""
    path = [(len(lattice.totals) - 1, unit)]
    while (frame := int(lattice.starts[path[-1]]) - 1) >= 0:
        first, end = np.maximum(network.follows[path[-1][1]], 0)
        path.append((frame, int(first + lattice.totals[frame, first:end].argmin())))
    return path[::-1]


@kernel
def _search(frames: np.ndarray, network: Network, metric: int, penalty: np.float32, lattice: Lattice) -> None:
    cells = network.columns.shape[1]
    local = np.empty((_CHUNK, cells), np.float32)
    total, starts = np.full((2, cells), np.inf, np.float32), np.zeros((2, cells), np.int32)
    entering = np.empty(lattice.totals.shape)
    for t in range(len(frames)):
        if t % _CHUNK == 0:
            fill_costs(frames[t : t + _CHUNK], network.columns, metric, local[: len(frames) - t])
        old, new = t % 2, 1 - t % 2
        _fill_entering(entering[t], lattice.totals, t, network)
        for template, cell in enumerate(network.entries):
            total[old, cell], starts[old, cell] = entering[t, network.units[template]], t
        _advance(total[old], starts[old], local[t % _CHUNK], penalty, total[new], starts[new])
        for template, cell in enumerate(network.exits):
            unit, start = network.units[template], starts[new, cell]
            if total[new, cell] < lattice.totals[t, unit]:
                lattice.totals[t, unit], lattice.starts[t, unit] = total[new, cell], start
                lattice.costs[t, unit] = total[new, cell] - entering[start, unit]


@kernel
def _fill_entering(entering: np.ndarray, totals: np.ndarray, t: int, network: Network) -> None:
    """The cost of the best path that may go on into each unit at frame t."""
    follows, best = network.follows, np.inf
    for unit in range(len(entering)):
        if t == 0:
            best = 0.0 if follows[unit, 0] < 0 else np.inf
        elif (
            unit == 0 or follows[unit, 0] != follows[unit - 1, 0] or follows[unit, 1] != follows[unit - 1, 1]
        ):
            best = np.inf
            for before in range(max(0, follows[unit, 0]), follows[unit, 1]):
                best = min(best, totals[t - 1, before])
        entering[unit] = best + network.penalties[unit]


@fast_kernel
def _advance(
    old: np.ndarray,
    old_starts: np.ndarray,
    local: np.ndarray,
    penalty: np.float32,
    new: np.ndarray,
    new_starts: np.ndarray,
) -> None:
    """D(t, j) = d(t, j) + min(D(t-1, j) + penalty, D(t-1, j-1), D(t-1, j-2) + penalty)"""
    for k in range(len(old) - 2):
        new[k + 2] = local[k + 2] + min(min(old[k], old[k + 2]) + penalty, old[k + 1])
    # The same choice again, as arithmetic: with branches, the loop does not vectorise.
    for k in range(len(old) - 2):
        skips = np.int32(old[k] < old[k + 2])
        warps = np.int32(min(old[k], old[k + 2]) + penalty < old[k + 1])
        warped = np.int32(old_starts[k + 2] + skips * (old_starts[k] - old_starts[k + 2]))
        new_starts[k + 2] = old_starts[k + 1] + warps * (warped - old_starts[k + 1])
