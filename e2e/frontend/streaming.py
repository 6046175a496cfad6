"""The left context that a streaming network carries from one chunk to the next."""

from collections.abc import Iterable

import torch
from torch import Tensor


class StreamingCache:
    """The cached left context of every layer of a streaming network.

    Entries have no names: layers call `before` in the same order for every chunk. `kept` is the `states` of
    the previous chunk's cache. Without it, as for the first chunk, all context is zero::

        cache = StreamingCache()
        for samples in chunks:
            memory = network.step(samples, cache)
            cache = StreamingCache(cache.states)
    """

    def __init__(self, kept: Iterable[Tensor] = ()) -> None:
        self._earlier = iter(kept)
        self.states: list[Tensor] = []

    @property
    def kept(self) -> list[Tensor]:
        """The released name of `states`."""
        return self.states

    def before(self, values: Tensor, size: int) -> Tensor:
        """Prepend `size` steps of left context to `values` [batch, steps, ...], and cache the last `size`."""
        earlier = next(self._earlier, None)
        if earlier is None:
            earlier = values.new_zeros(values.shape[0], size, *values.shape[2:])
        joined = torch.cat([earlier, values], dim=1)
        self.states.append(joined[:, values.shape[1] :])
        return joined
