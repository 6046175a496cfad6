"""Putting an LM's network on a device."""

import torch
from torch import nn

from lm.support.errors import InputError


def move_network(network: nn.Module, device: str | torch.device) -> None:
    """Move the network, or raise InputError if the device is absent or has no room for it."""
    try:
        network.to(device)
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].partition(". ")[0].rstrip(".")
        raise InputError(f"The language model cannot run on {device}: {cause}. Use --device cpu.") from error
