"""Any CTC model of transformers, less its output layer, as an encoder."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from e2e.frontend.padding import pad
from e2e.models.encoders.layerwise import LayerwiseEncoder
from lm.support.pretrained import read_config


class TransformersEncoder(LayerwiseEncoder, stored_as="WrappedEncoder"):
    def __init__(
        self, config: dict[str, Any], width: int, subsampling: int, taps: Sequence[int] = ()
    ) -> None:
        from transformers import AutoModelForCTC

        super().__init__(width, taps)
        self.subsampling = subsampling
        self.model = AutoModelForCTC.from_config(read_config(config), trust_remote_code=False)
        self.model.set_submodule(output_layer(self.model), nn.Identity())

    def train(self, mode: bool = True) -> Self:
        """Dropout is all that training switches on. Masking draws on NumPy's random numbers, which no seed
        of ours governs, and a dropped layer would stall DDP."""
        super().train(False)
        for layer in self.modules():
            layer.training = mode and isinstance(layer, nn.Dropout | TransformersEncoder)
        return self

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """A clip at a time: many of these models normalise over time, and so would hear the padding."""
        return pad([self._clip(row[:length]) for row, length in zip(features, lengths.tolist(), strict=True)])

    def _clip(self, features: Tensor) -> Tensor:
        output = self.model(features[None].squeeze(2), output_hidden_states=bool(self.taps))
        return torch.cat([*(output.hidden_states[tap] for tap in self.taps), output.logits], dim=-1)[0]


def output_layer(model: Any) -> str:
    """The name of the layer that scores the tokens."""
    layers = model.named_modules()
    return [name for name, layer in layers if isinstance(layer, nn.Linear | nn.Conv1d)][-1]
