"""The Muon optimiser (Jordan et al., 2024): momentum with orthogonalised updates for weight matrices.

torch.optim.Muon works on one matrix at a time in bfloat16, which many CPUs only emulate. This one works
on all matrices of a shape at once, and in bfloat16 only where the hardware has it.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from e2e.runtime import has_native_bfloat16

_NEWTON_SCHULZ_COEFFICIENTS = (3.4445, -4.7750, 2.0315)  # Jordan's, which maximise the slope at zero
_FLOAT32_ROUNDS = (5,)  # Newton-Schulz steps between recomputations of the Gram matrix
_BFLOAT16_ROUNDS = (3, 2)
_ADAMW_UPDATE_RMS = 0.2  # Muon's updates are scaled to match


def orthogonalize(matrices: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
    """Bring the singular values of [count, rows, columns] near one, by five steps of Newton-Schulz::

        X <- P X,  where  P = a I + b G + c G G  and  G = X X'

    G is the smaller of the two Gram matrices, and it follows G <- P G P, so X is touched only at the ends.
    In bfloat16 that would blow up rounding errors, so there G is computed afresh on the way.
    """
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalize(matrices.mT, dtype).mT
    matrices = (matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-12)).to(dtype)
    for steps in _FLOAT32_ROUNDS if dtype == torch.float32 else _BFLOAT16_ROUNDS:
        matrices = _product_of_factors(matrices @ matrices.mT, steps) @ matrices
    return matrices.float()


def _product_of_factors(gram: Tensor, steps: int) -> Tensor:
    """Return the product of the factors P of so many Newton-Schulz `steps`."""
    a, b, c = _NEWTON_SCHULZ_COEFFICIENTS
    factor = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)
    factor.diagonal(dim1=1, dim2=2).add_(a)
    return factor if steps == 1 else _product_of_factors(factor @ gram @ factor, steps - 1) @ factor


class Muon(torch.optim.Optimizer):
    """Muon for some parameter groups, and AdamW for the others.

    A group's ``matrices`` is the number of matrices stacked in each of its weights: 1 for a linear layer,
    or 4 for an LSTM's gates. 0 selects AdamW.
    Orthogonal updates are scaled to the size of AdamW's, so that one learning rate serves both.
    """

    def __init__(self, groups: list[dict[str, Any]], lr: float, weight_decay: float) -> None:
        super().__init__(groups, {"lr": lr, "weight_decay": weight_decay, "matrices": 0, "momentum": 0.9})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                if weights := [weight for weight in group["params"] if weight.grad is not None]:
                    (self._muon if group["matrices"] else self._adamw)(weights, group)
        return loss

    def _buffers(self, weights: list[Tensor], name: str) -> list[Tensor]:
        """Return each weight's optimiser state of this name, which starts at zero."""
        for weight in weights:
            if name not in self.state[weight]:
                # AdamW reads the step counts on the host. On a GPU they would force a synchronisation.
                zeros = torch.zeros((), device="cpu") if name == "step" else torch.zeros_like(weight)
                self.state[weight][name] = zeros
        return [self.state[weight][name] for weight in weights]

    def _muon(self, weights: list[Any], group: dict[str, Any]) -> None:
        dtype = torch.bfloat16 if has_native_bfloat16(str(weights[0].device)) else torch.float32
        by_shape = defaultdict(list)
        for weight, momentum in zip(weights, self._buffers(weights, "momentum"), strict=True):
            momentum.lerp_(weight.grad, 1 - group["momentum"])
            nesterov_direction = weight.grad.lerp(momentum, group["momentum"])
            by_shape[weight.shape].append((weight, nesterov_direction))
        for (rows, columns), pairs in by_shape.items():
            directions = torch.stack([direction for _, direction in pairs]).float()
            matrices = directions.view(-1, rows // group["matrices"], columns)
            updates = orthogonalize(matrices, dtype).reshape_as(directions)
            step_size = group["lr"] * _ADAMW_UPDATE_RMS * max(matrices.shape[1:]) ** 0.5
            for (weight, _), update in zip(pairs, updates, strict=True):
                weight.mul_(1 - group["lr"] * group["weight_decay"]).sub_(update, alpha=step_size)

    def _adamw(self, weights: list[Any], group: dict[str, Any]) -> None:
        means, squares, steps = (self._buffers(weights, name) for name in ("mean", "square", "step"))
        adamw(
            weights, [weight.grad for weight in weights], means, squares, [], steps,
            lr=group["lr"], weight_decay=group["weight_decay"], beta1=group["momentum"], beta2=0.98, eps=1e-8,
            amsgrad=False, maximize=False, fused=weights[0].is_cpu, foreach=not weights[0].is_cpu,
        )  # fmt: skip
