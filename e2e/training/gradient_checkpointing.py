"""Gradient checkpointing (Chen et al., 2016): the backward pass computes each block's activations again."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

from torch import nn
from torch.utils.checkpoint import checkpoint


@contextmanager
def checkpointed_blocks(
    network: nn.Module, kernels: Callable[[], AbstractContextManager[Any]]
) -> Iterator[None]:
    """Keep only the inputs of the network's blocks, in forward passes inside this context.

    `kernels` makes the context that the forward pass runs in, so that its repetition can run in the same.
    """
    blocks = list(_blocks(network))
    for block in blocks:
        block.forward = partial(
            checkpoint, block.forward, use_reentrant=False, context_fn=lambda: (nullcontext(), kernels())
        )
    try:
        yield
    finally:
        for block in blocks:
            del block.forward


def _blocks(module: nn.Module) -> Iterator[nn.Module]:
    """Yield the members of the outermost lists of layers, which is how architectures hold their blocks."""
    if isinstance(module, nn.ModuleList):
        yield from module.children()
    else:
        for child in module.children():
            yield from _blocks(child)
