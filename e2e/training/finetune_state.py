"""What a network in training owes to a pretrained one. Checkpoints leave out the weights that it borrows."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from e2e.models.network import Network
from e2e.training.finetuning import load_for_finetuning, weights_digest
from lm.support.errors import InputError


@dataclass(frozen=True)
class FinetuneState:
    """Plain data. Weights go by the names that they have in the network under training."""

    start: str
    """The model's name, with its revision."""
    language: str | None
    lora: dict[str, int]
    """The rank of the changes to each layer that has them."""
    frozen: list[str]
    gentle: list[str]
    """Weights that were pretrained, or change such ones, and so learn at the rate `lr`."""
    lr: float
    borrowed: list[str]
    """Weights that stay as the start has them, with their `digest`."""
    digest: str

    @classmethod
    def of(
        cls, network: Network, start: str, language: str | None, pretrained: Collection[Tensor], lr: float
    ) -> Self:
        """`pretrained` are the start's own weights, some of which the `network` shares."""
        weights, shared = dict(network.named_parameters()), set(pretrained)
        lora = {
            name.partition(".lora_A.")[0]: len(each) for name, each in weights.items() if ".lora_A." in name
        }
        frozen = [name for name, each in weights.items() if not each.requires_grad]
        gentle = [
            name
            for name, each in weights.items()
            if each.requires_grad and (each in shared or ".lora_" in name or ".direct." in name)
        ]
        borrowed = [name for name in frozen if weights[name] in shared]
        digest = weights_digest(map(weights.get, borrowed))
        return cls(start, language, lora, frozen, gentle, lr, borrowed, digest)

    def restore(self, network: Network) -> None:
        """Make a network that is fresh from its blueprint ready for a checkpoint's weights."""
        add_lora(network, self.lora, max(self.lora.values(), default=0))
        weights, pretrained = dict(network.requires_grad_().named_parameters()), self._pretrained()
        for name in self.frozen:
            weights[name].requires_grad_(False)
        for name in self.borrowed:
            weights[name].data = pretrained.get(name.replace(".base_layer.", "."), weights[name].data)
        if weights_digest(map(weights.get, self.borrowed)) != self.digest:
            raise InputError(
                f"{self.start}: is no longer the model that this checkpoint was adapted from. Put that "
                "back, or name another folder."
            )

    @torch.no_grad()
    def settle(self, network: Network, keep: float) -> None:
        """End training: merge the low-rank changes, and go `keep` of the way back to the start."""
        for name in self.lora:
            layer = network.get_submodule(name)
            layer.merge()  # type: ignore[operator]
            network.set_submodule(name, layer.get_base_layer())  # type: ignore[operator]
        weights = dict(network.named_parameters())
        for name, before in self._pretrained().items() if keep else ():
            # Even between equal weights it would turn -0 into 0, and the cache goes by their bytes.
            if name in weights and name not in self.borrowed and weights[name].shape == before.shape:
                weights[name].lerp_(before.to(weights[name].device), keep)

    def _pretrained(self) -> dict[str, Tensor]:
        return load_for_finetuning(self.start, self.language).network.state_dict()


def add_lora(network: Network, layers: Collection[str], rank: int) -> None:
    """Only the new weights then learn."""
    if layers:
        from peft import LoraConfig, inject_adapter_in_model

        with warnings.catch_warnings(action="ignore"):
            inject_adapter_in_model(
                LoraConfig(r=rank, lora_alpha=2 * rank, target_modules=list(layers)), network
            )
