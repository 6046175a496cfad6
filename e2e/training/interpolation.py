"""Interpolating a fine-tuned network with the pretrained one (WiSE-FT; Wortsman et al., 2022)."""

import logging
from collections.abc import Callable, Mapping
from functools import cache

import torch
from torch import Tensor, nn

log = logging.getLogger(__name__)

_CANDIDATES = (0.0, 0.2, 0.4, 0.6, 0.8)
_FIRST_CANDIDATE = 1  # an index. It is also the choice where there is no dev set.


class Interpolation:
    """Moves a network in place along the line from its fine-tuned weights to the `pretrained` ones."""

    def __init__(self, network: nn.Module, pretrained: Mapping[str, Tensor]) -> None:
        self._network = network
        self._pretrained = pretrained
        self.weight = 0.0
        """The pretrained model's share in the network as it is now, from 0 to below 1."""

    @torch.no_grad()
    def move_to(self, weight: float) -> None:
        step = (weight - self.weight) / (1 - self.weight)
        for name, parameter in self._network.named_parameters():
            if name in self._pretrained and self._pretrained[name].shape == parameter.shape:
                parameter.lerp_(self._pretrained[name].to(parameter.device), step)
        self.weight = weight

    def move_to_best(self, dev_loss: Callable[[], float] | None) -> None:
        """Move to the lowest `dev_loss`. It has one minimum, so about three passes over dev find it."""

        @cache
        def loss_at(index: int) -> float:
            self.move_to(_CANDIDATES[index])
            return dev_loss() if dev_loss else 0.0

        best = _FIRST_CANDIDATE
        for step in (1, -1):
            while 0 <= best + step < len(_CANDIDATES) and loss_at(best + step) < loss_at(best):
                best += step
        self.move_to(_CANDIDATES[best])
        log.info(f"The saved model keeps {self.weight:.0%} of the pretrained weights, which suits dev best.")
