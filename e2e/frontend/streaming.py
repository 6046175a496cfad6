"""What layers remember from one chunk of a stream to the next."""

from collections.abc import Iterable

import torch
from torch import Tensor


class StreamingCache:
    """Layers ask in the same order for every chunk. Before the first, all is zero.

    past = StreamingCache()
    for samples in chunks:
        memory = network.step(samples, past)
        past = StreamingCache(past.states)
    """

    def __init__(self, kept: Iterable[Tensor] = ()) -> None:
        self._earlier = iter(kept)
        self.states: list[Tensor] = []

    @property
    def kept(self) -> list[Tensor]:
        """The released name of `states`."""
        return self.states

    def before(self, values: Tensor, size: int) -> Tensor:
        """`values` [batch, steps, ...], led by the `size` steps that came before them."""
        earlier = next(self._earlier, None)
        if earlier is None:
            earlier = values.new_zeros(values.shape[0], size, *values.shape[2:])
        joined = torch.cat([earlier, values], dim=1)
        self.states.append(joined[:, values.shape[1] :])
        return joined
