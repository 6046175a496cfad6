"""How a network in fine-tuning relates to its pretrained model, whose frozen weights checkpoints omit."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass
from typing import Any, Literal, Self

import torch
from torch import Tensor

from e2e.models.network import Network
from e2e.training.finetuning import load_for_finetuning, weights_digest
from e2e.training.interpolation import Interpolation
from lm.support.errors import InputError

# The keys that checkpoints have for two of the fields.
_STORED_KEYS = {"pretrained_params": "gentle", "omitted_from_checkpoint": "borrowed"}


@dataclass(frozen=True)
class FinetuneState:
    """Which weights of a network are pretrained, frozen or LoRA adapters, by their names in that network.

    Args:
        start: The pretrained model's path, or its name with its revision.
        language: The language that the pretrained model was loaded for.
        lora: The rank of the adapter of each layer that has one.
        frozen: The weights that do not learn.
        pretrained_params: The weights that learn at the rate `lr`: pretrained ones and LoRA adapters.
        omitted_from_checkpoint: The frozen weights that are read from the pretrained model on resuming.
        digest: The checksum of those weights.
    """

    start: str
    language: str | None
    lora: dict[str, int]
    frozen: list[str]
    pretrained_params: list[str]
    lr: float
    omitted_from_checkpoint: list[str]
    digest: str

    @classmethod
    def of(
        cls, network: Network, start: str, language: str | None, pretrained: Collection[Tensor], lr: float
    ) -> Self:
        """Describe a `network` that shares some of the `pretrained` weights of the model `start`."""
        weights = dict(network.named_parameters())
        shared = set(pretrained)
        lora = {
            name.partition(".lora_A.")[0]: len(each) for name, each in weights.items() if ".lora_A." in name
        }
        frozen = [name for name, each in weights.items() if not each.requires_grad]
        # A CTC head's `direct` layer is a copy of the pretrained output layer.
        pretrained_params = [
            name
            for name, each in weights.items()
            if each.requires_grad and (each in shared or ".lora_" in name or ".direct." in name)
        ]
        omitted = [name for name in frozen if weights[name] in shared]
        digest = weights_digest(map(weights.get, omitted))
        return cls(start, language, lora, frozen, pretrained_params, lr, omitted, digest)

    def to_checkpoint(self) -> dict[str, Any]:
        return {_STORED_KEYS.get(name, name): value for name, value in asdict(self).items()}

    @classmethod
    def from_checkpoint(cls, stored: dict[str, Any]) -> Self:
        fields = {key: name for name, key in _STORED_KEYS.items()}
        return cls(**{fields.get(key, key): value for key, value in stored.items()})

    def restore(self, network: Network) -> None:
        """Prepare a freshly built network for a checkpoint: add the adapters and the omitted weights."""
        add_lora(network, self.lora, max(self.lora.values(), default=0))
        weights = dict(network.requires_grad_().named_parameters())
        pretrained = self._pretrained_weights()
        for name in self.frozen:
            weights[name].requires_grad_(False)
        for name in self.omitted_from_checkpoint:
            weights[name].data = pretrained.get(name.replace(".base_layer.", "."), weights[name].data)
        if weights_digest(map(weights.get, self.omitted_from_checkpoint)) != self.digest:
            raise InputError(
                f"{self.start}: is no longer the model that this checkpoint was adapted from. Put that "
                "back, or name another folder."
            )

    @torch.no_grad()
    def merge_and_interpolate(
        self,
        network: Network,
        pretrained_weight: float | Literal["auto"],
        dev_loss: Callable[[], float] | None = None,
    ) -> None:
        """Merge the LoRA adapters into their layers, and interpolate with the pretrained model (WiSE-FT).

        The weight ``auto`` is the one at which `dev_loss`, the loss of the network as it then is, is lowest.
        """
        for name in self.lora:
            layer = network.get_submodule(name)
            layer.merge()  # type: ignore[operator]
            network.set_submodule(name, layer.get_base_layer())  # type: ignore[operator]
        if not pretrained_weight:
            return
        # Frozen weights are skipped: interpolating would turn -0 into 0, and so change the checksum by which
        # the encoder's cached output is found.
        pretrained = {
            name: weight
            for name, weight in self._pretrained_weights().items()
            if name not in self.omitted_from_checkpoint
        }
        interpolation = Interpolation(network, pretrained)
        if pretrained_weight == "auto":
            interpolation.move_to_best(dev_loss)
        else:
            interpolation.move_to(pretrained_weight)

    def _pretrained_weights(self) -> dict[str, Tensor]:
        return load_for_finetuning(self.start, self.language).network.state_dict()


def add_lora(network: Network, layers: Collection[str], rank: int) -> None:
    """Add low-rank adapters (LoRA; Hu et al., 2021) to the named layers. Only the adapters then learn."""
    if layers:
        from peft import LoraConfig, inject_adapter_in_model

        with warnings.catch_warnings(action="ignore"):
            inject_adapter_in_model(
                LoraConfig(r=rank, lora_alpha=2 * rank, target_modules=list(layers)), network
            )
