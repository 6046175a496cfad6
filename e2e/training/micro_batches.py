"""Gradient accumulation over parts of a batch, whose number doubles whenever memory runs out."""

import gc
import logging
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from e2e.runtime import is_out_of_memory

log = logging.getLogger(__name__)

Batch = TypeVar("Batch")


class BatchLosses(NamedTuple):
    """The loss of each item of a batch, summed over its tokens, with the batch's number of tokens."""

    losses: Tensor
    tokens: Tensor
    names: Sequence[str]


class MicroBatches(Generic[Batch]):
    """Computes the gradient of a whole batch in as few micro-batches as fit the memory.

    Args:
        split: Cuts a batch into a number of parts, or into its single items if it has fewer.
        forward: Returns the losses of a part.
    """

    def __init__(
        self, split: Callable[[Batch, int], Sequence[Batch]], forward: Callable[[Batch], BatchLosses]
    ) -> None:
        self.split = split
        self.forward = forward
        self.count = 1

    def accumulate(self, batch: Batch, network: nn.Module, scale: Callable[[Tensor], Tensor]) -> BatchLosses:
        """Add the gradient of ``scale(loss per token)`` to the network's, and return the detached losses."""
        # An attempt that fails in its backward pass must not spoil what earlier batches have accumulated.
        earlier = {weight: weight.grad for weight in network.parameters() if weight.grad is not None}
        while True:
            network.zero_grad()
            parts = self.split(batch, self.count)
            try:
                result = self._backward(parts, network, scale)
                break
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error) or len(self.split(batch, 2 * self.count)) == len(parts):
                    raise
            self.count *= 2
            log.warning(
                f"Out of memory. Going on with each batch in {self.count} parts, for the same result."
            )
            _free_device_memory()
        for weight, gradient in earlier.items():
            weight.grad = gradient if weight.grad is None else gradient.add_(weight.grad)
        return result

    def _backward(
        self, parts: Sequence[Batch], network: nn.Module, scale: Callable[[Tensor], Tensor]
    ) -> BatchLosses:
        results: list[BatchLosses] = []
        for part in parts:
            losses, tokens, names = self.forward(part)
            results.append(BatchLosses(losses.detach(), tokens, names))
            estimated_tokens = len(parts) * results[0].tokens.clamp(min=1)
            with torch.autocast(losses.device.type, enabled=False):
                scale(losses.sum() / estimated_tokens).backward()
        if len(parts) == 1:
            return results[0]
        tokens = torch.stack([each.tokens for each in results]).sum()
        correction = estimated_tokens / tokens.clamp(min=1)
        for weight in network.parameters():
            if weight.grad is not None:
                weight.grad.mul_(correction)
        names = [name for each in results for name in each.names]
        return BatchLosses(torch.cat([each.losses for each in results]), tokens, names)


def even_slices(items: int, parts: int) -> list[slice]:
    """Return `parts` consecutive slices of nearly equal size, or one for each item if those are fewer."""
    parts = min(parts, items)
    return [slice(part * items // parts, (part + 1) * items // parts) for part in range(parts)]


def _free_device_memory() -> None:
    gc.collect()  # the exception's frames refer to the failed attempt's activations
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()
    elif torch.backends.mps.is_available():
        torch.mps.empty_cache()
