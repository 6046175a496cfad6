"""Length-bucketed dynamic batching, which is reproducible and is split evenly between distributed ranks."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

BatchIndices = list[tuple[int, ...]]
"""A batch as indices: for each of its rows, the items that are concatenated to make that row."""

_LENGTH_JITTER = (0.96, 1.04)
"""Lengths are scaled by random factors in this range, so that batches differ from epoch to epoch."""


@dataclass(frozen=True)
class Shard:
    """One process's place in distributed training: its rank, and the number of processes."""

    rank: int = 0
    world_size: int = 1


def batch_ends(lengths: np.ndarray, budget: float, few_shapes: bool = False) -> list[int]:
    """Return the end index of each batch, for `lengths` that are sorted in ascending order.

    A batch's padded size, its number of items times its longest length, is at most `budget` unless it has
    only one item. With `few_shapes`, every batch but the last has 1, 2, 3, 4, 6, 8, 12, 16, ... items, so
    that kernels that are compiled for each shape can be reused.
    """
    ends = []
    start = 0
    for index, length in enumerate(lengths.tolist()):
        while (size := index - start) and (size + 1) * length > budget:
            if few_shapes:  # round down to the two leading binary digits
                size -= size % 2 ** max(size.bit_length() - 2, 0)
            start += size
            ends.append(start)
    return [*ends, len(lengths)] if len(lengths) else []


def evaluation_batches(lengths: np.ndarray, budget: float, shard: Shard) -> list[BatchIndices]:
    """Return this rank's batches, such that all ranks together see each item exactly once.

    Empty batches give every rank the same number of steps, so that none waits for another.
    """
    order = np.argsort(lengths, kind="stable")
    batches: list[BatchIndices] = [
        [(int(item),) for item in batch] for batch in np.split(order, batch_ends(lengths[order], budget)[:-1])
    ]
    batches += [[]] * (-len(batches) % shard.world_size)
    return batches[shard.rank :: shard.world_size]


class TrainingBatches:
    """A seeded batch sampler. Each iteration yields one epoch's worth of an endless stream of batches.

    The sampler has no state: `position` returns the number of batches trained on so far, so a resumed run
    sees exactly what an uninterrupted one would. Every epoch has the same number of batches on every rank.
    `join` is the probability that a batch's items are concatenated in pairs. For `budget` and `few_shapes`,
    see `batch_ends`.
    """

    def __init__(
        self,
        lengths: np.ndarray,
        budget: float,
        seed: int,
        shard: Shard,
        position: Callable[[], int],
        join: float = 0.0,
        few_shapes: bool = False,
    ) -> None:
        self.lengths = lengths
        self.seed = seed
        self.shard = shard
        self.position = position
        self.join = join
        self.ends = batch_ends(np.sort(lengths), budget, few_shapes)

    def __len__(self) -> int:
        return math.ceil(len(self.ends) / self.shard.world_size)

    def __iter__(self) -> Iterator[BatchIndices]:
        epoch, done = divmod(self.position(), len(self))
        yield from self._epoch_batches(epoch)[done:]
        if done:
            yield from self._epoch_batches(epoch + 1)[:done]

    def _epoch_batches(self, epoch: int) -> list[BatchIndices]:
        random = np.random.default_rng([self.seed, epoch])
        order = np.argsort(self.lengths * random.uniform(*_LENGTH_JITTER, len(self.lengths)))
        batches = np.split(order, self.ends[:-1])
        # np.resize repeats the first few batches where their number does not divide among the ranks.
        schedule = np.resize(random.permutation(len(batches)), (len(self), self.shard.world_size))
        return [self._rows(batches[index], random) for index in schedule[:, self.shard.rank]]

    def _rows(self, items: np.ndarray, random: np.random.Generator) -> BatchIndices:
        """Return a batch's rows, which with probability `join` are random pairs of its items."""
        items_per_row = 2 if random.random() < self.join else 1
        if items_per_row > 1:
            items = random.permutation(items)
        return [
            tuple(items[start : start + items_per_row].tolist())
            for start in range(0, len(items), items_per_row)
        ]
