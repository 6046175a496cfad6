"""Batches of items of like length, the same on every run and split evenly between ranks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

Plan = list[tuple[int, ...]]
"""A batch: for each of its rows, the items that are joined into it."""


@dataclass(frozen=True)
class Shard:
    rank: int = 0
    world_size: int = 1


def batch_ends(lengths: np.ndarray, budget: float, few_shapes: bool = False) -> list[int]:
    """Where to cut rising `lengths` so that no padded batch of two or more exceeds `budget`.

    With `few_shapes`, every batch but the last has 1, 2, 3, 4, 6, 8, 12, 16, ... items.
    """
    ends, start = [], 0
    for index, length in enumerate(lengths.tolist()):
        while (count := index - start) and (count + 1) * length > budget:
            ends.append(start := index - (count % 2 ** max(count.bit_length() - 2, 0) if few_shapes else 0))
    return [*ends, len(lengths)] if len(lengths) else []


def evaluation_batches(lengths: np.ndarray, budget: float, shard: Shard) -> list[Plan]:
    """Each item once over all ranks. Empty batches make the ranks' counts equal, so that none waits."""
    order = np.argsort(lengths, kind="stable")
    batches: list[Plan] = [
        [(int(item),) for item in batch] for batch in np.split(order, batch_ends(lengths[order], budget)[:-1])
    ]
    batches += [[]] * (-len(batches) % shard.world_size)
    return batches[shard.rank :: shard.world_size]


class TrainingBatches:
    """An endless, seeded stream of batches, of which each iteration gives an epoch's worth.

    It has no state. `position` says how many batches training has done, and so a resumed run sees
    exactly what an unbroken one would. Every epoch has the same number of batches, on every rank.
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
        self.lengths, self.seed, self.shard, self.position, self.join = lengths, seed, shard, position, join
        self.ends = batch_ends(np.sort(lengths), budget, few_shapes)

    def __len__(self) -> int:
        return -(-len(self.ends) // self.shard.world_size)

    def __iter__(self) -> Iterator[Plan]:
        epoch, done = divmod(self.position(), len(self))
        yield from self._epoch(epoch)[done:]
        if done:
            yield from self._epoch(epoch + 1)[:done]

    def _epoch(self, epoch: int) -> list[Plan]:
        random = np.random.default_rng([self.seed, epoch])
        # A little noise on the lengths gives each item new neighbours in each epoch.
        order = np.argsort(self.lengths * random.uniform(0.96, 1.04, len(self.lengths)))
        batches = np.split(order, self.ends[:-1])
        # np.resize repeats the first few batches where their number does not divide among the ranks.
        turns = np.resize(random.permutation(len(batches)), (len(self), self.shard.world_size))
        return [self._rows(batches[turn], random) for turn in turns[:, self.shard.rank]]

    def _rows(self, items: np.ndarray, random: np.random.Generator) -> Plan:
        joined = 2 if random.random() < self.join else 1
        if joined > 1:
            items = random.permutation(items)
        return [tuple(items[start : start + joined].tolist()) for start in range(0, len(items), joined)]
