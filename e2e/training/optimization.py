"""The optimiser, its LR schedule, and the exponential moving average (EMA) of the weights."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn

from e2e.training.muon import Muon
from lm.support.errors import InputError

LR_MULTIPLIER = "pace"
"""The key under which a parameter group has its multiple of the scheduled LR. Checkpoints store it."""
_LSTM_GATES = 4


@dataclass(frozen=True)
class Optimization:
    """The optimiser, the LR schedule and the EMA of the weights.

    The schedule is warmup-stable-decay, and stretches to the Trainer's max_epochs, max_steps or max_time.

    Args:
        method: Muon on the hidden matrices and AdamW on the rest, or AdamW on everything.
        lr: The peak learning rate.
        weight_decay: Decoupled weight decay, which spares biases and normalisation gains.
        warmup: The first share of training, in which the learning rate rises linearly from zero.
        decay: The last share of training, in which the learning rate falls linearly to zero.
        average: The saved weights are an EMA over about this last share of training. 0 turns it off.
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

    def learning_rate(self, before: float, after: float) -> float:
        """Return the learning rate of the step that takes training's progress from `before` to `after`."""
        rising = after / max(self.warmup, 1e-9)
        falling = (1 - before) / max(self.decay, 1e-9)
        return self.lr * max(0.0, min(rising, 1.0, falling))

    def optimizer(
        self,
        network: nn.Module,
        vocabulary_sizes: Collection[int],
        pretrained: Sequence[Tensor] = (),
        pretrained_lr: float = 0.0,
    ) -> Muon:
        """Return the optimiser, with a parameter group for each kind of weight.

        Muon takes the hidden matrices. AdamW takes the embeddings and output layers, which are known by
        their `vocabulary_sizes`, and the convolutions and vectors. It also takes the `pretrained` weights,
        at a peak learning rate of `pretrained_lr` and without weight decay.
        """
        pretrained_set = set(pretrained)
        hidden_matrices: list[Tensor] = []
        lstm_gates: list[Tensor] = []
        adamw_matrices: list[Tensor] = []
        vectors: list[Tensor] = []
        for module in network.modules():
            for weight in module.parameters(recurse=False):
                if weight in pretrained_set:
                    continue
                if weight.dim() < 2:
                    vectors.append(weight)
                elif self.method == "adamw" or weight.dim() > 2 or len(weight) in (1, *vocabulary_sizes):
                    adamw_matrices.append(weight)
                elif isinstance(module, nn.LSTM | nn.LSTMCell):
                    lstm_gates.append(weight)
                else:
                    hidden_matrices.append(weight)
        groups: list[dict[str, Any]] = [
            {"params": hidden_matrices, "matrices": 1},
            {"params": lstm_gates, "matrices": _LSTM_GATES},
            {"params": adamw_matrices},
            {"params": vectors, "weight_decay": 0.0},
            {"params": list(pretrained), "weight_decay": 0.0, LR_MULTIPLIER: pretrained_lr / self.lr},
        ]
        return Muon([group for group in groups if group["params"]], self.lr, self.weight_decay)


class WeightEma:
    """An EMA of the trainable weights, whose window is a `share` of the steps so far.

    Its decay is ``1 - 1 / (1 + share * step)``, so one setting suits runs of any length.
    """

    def __init__(self, share: float) -> None:
        self.share = share
        self.weights: dict[str, Tensor] = {}

    @torch.no_grad()
    def update(self, network: nn.Module, step: int) -> None:
        if not self.share:
            return
        for name, weight in network.named_parameters():
            if not weight.requires_grad:
                continue
            if name not in self.weights or self.weights[name].device != weight.device:
                self.weights[name] = self.weights.get(name, weight).to(weight.device, copy=True)
            self.weights[name].lerp_(weight, 1 / (1 + self.share * step))

    @torch.no_grad()
    def swap(self, network: nn.Module) -> None:
        """Exchange the network's weights and the EMA weights."""
        for name, weight in network.named_parameters():
            if name in self.weights:
                current = weight.clone()
                weight.copy_(self.weights[name])
                self.weights[name].copy_(current)
