"""Connected-word recognition by one-pass DTW (Ney, 1984): all templates advance together, frame by frame.

A unit is a word or silence, and has several templates. A cell is one frame of a template.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from e2e.baselines.dtw.config import Distance
from e2e.baselines.dtw.costs import METRICS, as_columns, as_rows, fill_costs
from lm.support.jit import fast_kernel, kernel

_CHUNK_FRAMES = 48
"""Input frames whose local costs are computed together."""


class WordEndLattice(NamedTuple):
    """The best path that ends each unit at each frame. All arrays are [frames, units].

    `totals` is the cost of the whole path, `costs` that of its last unit alone, and `starts` that unit's
    first frame.
    """

    totals: np.ndarray
    costs: np.ndarray
    starts: np.ndarray


class TemplateNetwork(NamedTuple):
    """The search network: all templates end to end, and which units may follow which.

    Each template comes after two separator cells that match nothing. Paths enter it from the second.

    Attributes:
        columns: The cells, as `as_columns` returns them.
        entries, exits, units: Each template's entry cell, last cell and unit.
        follows: Unit u may follow the units in range(*follows[u]), where -1 is the start of the clip.
        penalties: The cost of entering each unit.
    """

    columns: np.ndarray
    entries: np.ndarray
    exits: np.ndarray
    units: np.ndarray
    follows: np.ndarray
    penalties: np.ndarray


def _network(
    units: Sequence[Sequence[np.ndarray]], follows: np.ndarray, penalties: np.ndarray
) -> TemplateNetwork:
    templates = [template for unit in units for template in unit]
    separator = np.full((2, templates[0].shape[1]), np.inf, np.float32)
    cells = np.concatenate([part for template in templates for part in (separator, template)])
    lengths = np.array([len(template) for template in templates])
    exits = np.cumsum(lengths + 2) - 1
    template_units = np.repeat(np.arange(len(units)), [len(unit) for unit in units])
    return TemplateNetwork(as_columns(cells), exits - lengths, exits, template_units, follows, penalties)


def word_loop(
    words: Sequence[Sequence[np.ndarray]], silence: Sequence[np.ndarray], penalty: float
) -> TemplateNetwork:
    """Return the network for recognition, in which any word may follow any other.

    `penalty` is the word insertion penalty. Silence is the last unit, and has no penalty.
    """
    follows = np.tile([-1, len(words) + 1], (len(words) + 1, 1))
    return _network([*words, silence], follows, np.array([penalty] * len(words) + [0.0]))


def word_chain(words: Sequence[Sequence[np.ndarray]], silence: Sequence[np.ndarray]) -> TemplateNetwork:
    """Return the network for forced alignment: the words as odd units, and optional silence as even ones."""
    units = [silence, *(unit for word in words for unit in (word, silence))]
    follows = np.array([(u - 2, u) if u % 2 else (u - 1, u + 1) for u in range(len(units))])
    return _network(units, follows, np.zeros(len(units)))


def one_pass(
    frames: np.ndarray, network: TemplateNetwork, distance: Distance, warp_penalty: float
) -> WordEndLattice:
    """Run one-pass DTW over a clip's frames, and return the lattice of unit ends."""
    shape = len(frames), len(network.follows)
    lattice = WordEndLattice(
        np.full(shape, np.inf), np.full(shape, np.inf, np.float32), np.zeros(shape, np.int32)
    )
    if len(frames):
        _search(as_rows(frames), network, METRICS[distance], np.float32(warp_penalty), lattice)
    return lattice


def backtrack(lattice: WordEndLattice, network: TemplateNetwork, unit: int) -> list[tuple[int, int]]:
    """Return the (last frame, unit) pairs, in order, of the best path that ends the clip with `unit`."""
    path = [(len(lattice.totals) - 1, unit)]
    while (frame := int(lattice.starts[path[-1]]) - 1) >= 0:
        first, end = np.maximum(network.follows[path[-1][1]], 0)
        path.append((frame, int(first + lattice.totals[frame, first:end].argmin())))
    return path[::-1]


@kernel
def _search(
    frames: np.ndarray, network: TemplateNetwork, metric: int, penalty: np.float32, lattice: WordEndLattice
) -> None:
    cells = network.columns.shape[1]
    local = np.empty((_CHUNK_FRAMES, cells), np.float32)
    total = np.full((2, cells), np.inf, np.float32)
    starts = np.zeros((2, cells), np.int32)
    entry_costs = np.empty(lattice.totals.shape)
    for t in range(len(frames)):
        if t % _CHUNK_FRAMES == 0:
            fill_costs(frames[t : t + _CHUNK_FRAMES], network.columns, metric, local[: len(frames) - t])
        old, new = t % 2, 1 - t % 2
        _fill_entry_costs(entry_costs[t], lattice.totals, t, network)
        for template, cell in enumerate(network.entries):
            total[old, cell] = entry_costs[t, network.units[template]]
            starts[old, cell] = t
        _advance(total[old], starts[old], local[t % _CHUNK_FRAMES], penalty, total[new], starts[new])
        for template, cell in enumerate(network.exits):
            unit = network.units[template]
            start = starts[new, cell]
            if total[new, cell] < lattice.totals[t, unit]:
                lattice.totals[t, unit] = total[new, cell]
                lattice.starts[t, unit] = start
                lattice.costs[t, unit] = total[new, cell] - entry_costs[start, unit]


@kernel
def _fill_entry_costs(entry_costs: np.ndarray, totals: np.ndarray, t: int, network: TemplateNetwork) -> None:
    """Set `entry_costs` to the cost of the best path that may enter each unit at frame t."""
    follows = network.follows
    best = np.inf
    for unit in range(len(entry_costs)):
        if t == 0:
            best = 0.0 if follows[unit, 0] < 0 else np.inf
        elif (
            unit == 0 or follows[unit, 0] != follows[unit - 1, 0] or follows[unit, 1] != follows[unit - 1, 1]
        ):
            best = np.inf
            for before in range(max(0, follows[unit, 0]), follows[unit, 1]):
                best = min(best, totals[t - 1, before])
        entry_costs[unit] = best + network.penalties[unit]


@fast_kernel
def _advance(
    old: np.ndarray,
    old_starts: np.ndarray,
    local: np.ndarray,
    penalty: np.float32,
    new: np.ndarray,
    new_starts: np.ndarray,
) -> None:
    """Advance every cell's accumulated cost and start frame by one input frame.

    D(t, j) = d(t, j) + min(D(t-1, j) + penalty, D(t-1, j-1), D(t-1, j-2) + penalty)
    """
    for k in range(len(old) - 2):
        new[k + 2] = local[k + 2] + min(min(old[k], old[k + 2]) + penalty, old[k + 1])
    # Carry along the start frame of the chosen predecessor. The choice is written as arithmetic, because
    # the loop does not vectorise with branches.
    for k in range(len(old) - 2):
        skips = np.int32(old[k] < old[k + 2])
        warps = np.int32(min(old[k], old[k + 2]) + penalty < old[k + 1])
        warped = np.int32(old_starts[k + 2] + skips * (old_starts[k] - old_starts[k + 2]))
        new_starts[k + 2] = old_starts[k + 1] + warps * (warped - old_starts[k + 1])
