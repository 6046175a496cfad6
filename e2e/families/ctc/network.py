"""Any CTC model of transformers as an encoder, without its output layer."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from e2e.frontend.padding import pad
from e2e.models.encoders.layerwise import LayerwiseEncoder
from lm.support.pretrained import read_config


class TransformersEncoder(LayerwiseEncoder, stored_as="WrappedEncoder"):
    """The model that `AutoModelForCTC` builds from `config`, with its output layer taken out."""

    def __init__(
        self, config: dict[str, Any], width: int, subsampling: int, taps: Sequence[int] = ()
    ) -> None:
        from transformers import AutoModelForCTC

        super().__init__(width, taps)
        self.subsampling = subsampling
        self.model = AutoModelForCTC.from_config(read_config(config), trust_remote_code=False)
        self.model.set_submodule(output_layer(self.model), nn.Identity())

    def train(self, mode: bool = True) -> Self:
        """Switch on only dropout for training.

        The models' own masking draws on NumPy's unseeded random numbers, and LayerDrop would stall DDP.
        """
        super().train(False)
        for layer in self.modules():
            layer.training = mode and isinstance(layer, nn.Dropout | TransformersEncoder)
        return self

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Encode a clip at a time. Many of these models normalise over time, so padding would change them."""
        return pad([self._clip(row[:length]) for row, length in zip(features, lengths.tolist(), strict=True)])

    def _clip(self, features: Tensor) -> Tensor:
        output = self.model(features[None].squeeze(2), output_hidden_states=bool(self.taps))
        return torch.cat([*(output.hidden_states[tap] for tap in self.taps), output.logits], dim=-1)[0]


def output_layer(model: Any) -> str:
    """Return the name of the layer that scores the tokens."""
    layers = model.named_modules()
    return [name for name, layer in layers if isinstance(layer, nn.Linear | nn.Conv1d)][-1]
