"""The optimiser, its learning-rate schedule, and the running average of the weights."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn

from e2e.training.muon import Muon
from lm.support.errors import InputError


@dataclass(frozen=True)
class Optimization:
    """How the weights are updated. The schedule stretches to the Trainer's max_epochs, max_steps or max_time.

    Args:
        method: Muon on the hidden matrices and AdamW on the rest, or AdamW on everything.
        lr: The peak learning rate.
        weight_decay: Applied to matrices only.
        warmup: The share of training in which the rate rises from zero.
        decay: The last share of training, in which the rate falls linearly to zero.
        average: The saved weights are an average over about this last share of training; 0 for none.
    """

    method: Literal["muon", "adamw"] = "muon"
    lr: float = 0.005
    weight_decay: float = 0.05
    warmup: float = 0.05
    decay: float = 0.7
    average: float = 0.05

    def __post_init__(self) -> None:
        if self.lr <= 0 or not all(0 <= share <= 1 for share in (self.warmup, self.decay, self.average)):
            raise InputError("lr is above 0; warmup, decay and average are shares of training, from 0 to 1.")

    def rate(self, before: float, after: float) -> float:
        """The learning rate of the step that takes training's progress from `before` to `after`."""
        rising, falling = after / max(self.warmup, 1e-9), (1 - before) / max(self.decay, 1e-9)
        return self.lr * max(0.0, min(rising, 1.0, falling))

    def optimizer(
        self,
        network: nn.Module,
        vocabulary_sizes: Collection[int],
        gentle: Sequence[Tensor] = (),
        lr: float = 0.0,
    ) -> Muon:
        """The `gentle` weights were pretrained: they take AdamW at a peak rate of `lr`, and no decay."""
        apart = set(gentle)
        hidden, gates, tables, vectors = (list[Tensor]() for _ in range(4))
        for module in network.modules():
            for weight in module.parameters(recurse=False):
                if weight in apart:
                    continue
                if weight.dim() < 2:
                    vectors.append(weight)
                elif self.method == "adamw" or weight.dim() > 2 or len(weight) in (1, *vocabulary_sizes):
                    tables.append(weight)
                else:
                    (gates if isinstance(module, nn.LSTM | nn.LSTMCell) else hidden).append(weight)
        groups: list[dict[str, Any]] = [
            {"params": hidden, "matrices": 1},
            {"params": gates, "matrices": 4},
            {"params": tables},
            {"params": vectors, "weight_decay": 0.0},
            {"params": list(gentle), "weight_decay": 0.0, "pace": lr / self.lr},
        ]
        return Muon([group for group in groups if group["params"]], self.lr, self.weight_decay)


class WeightAverage:
    """An average whose window grows with training, so that one setting suits runs of any length."""

    def __init__(self, share: float) -> None:
        self.share = share
        self.weights: dict[str, Tensor] = {}

    @torch.no_grad()
    def update(self, network: nn.Module, step: int) -> None:
        for name, weight in network.named_parameters() if self.share else ():
            if not weight.requires_grad:
                continue
            if name not in self.weights or self.weights[name].device != weight.device:
                self.weights[name] = self.weights.get(name, weight).to(weight.device, copy=True)
            self.weights[name].lerp_(weight, 1 / (1 + self.share * step))

    @torch.no_grad()
    def swap(self, network: nn.Module) -> None:
        """Exchange the network's weights and the averaged ones."""
        for name, weight in network.named_parameters():
            if name in self.weights:
                current = weight.clone()
                weight.copy_(self.weights[name])
                self.weights[name].copy_(current)
