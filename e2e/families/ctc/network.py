"""Any CTC model of transformers as an encoder, without its output layer."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, Self

import torch
from torch import Tensor, nn

from e2e.frontend.padding import pad, valid_mask
from e2e.models.encoders.layerwise import LayerwiseEncoder
from lm.support.pretrained import read_config

# The models whose Transformer gives the same output for a padded clip with a mask as for that clip alone.
_MASKABLE_TYPES = ("wav2vec2", "hubert", "wavlm", "unispeech", "unispeech-sat")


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
        """Encode a batch with the result that each clip would have alone.

        Many of these models normalise over time, so that padding would change their output. Those go a clip
        at a time, which on a CPU is also the fastest way.
        """
        clips = [row[:length] for row, length in zip(features, lengths.tolist(), strict=True)]
        config = self.model.config
        is_maskable = config.model_type in _MASKABLE_TYPES and not getattr(config, "add_adapter", False)
        if is_maskable and not features.is_cpu:
            return self.forward_masked(clips)
        return pad([self._clip(clip) for clip in clips])

    def forward_masked(self, clips: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Run the convolutions on each clip alone, and the Transformer on all with a padding mask."""
        base = self.model.base_model
        convolved, frames = pad([base.feature_extractor(clip.T)[0].T for clip in clips])
        intermediate: list[Tensor] = []

        def keep_output(layer: nn.Module, inputs: Any, output: Any) -> None:
            intermediate.append(_first(output))

        with ExitStack() as hooks:
            for number in self.taps:
                hooks.enter_context(base.encoder.layers[number - 1].register_forward_hook(keep_output))
            projected = _first(base.feature_projection(convolved))
            last = base.encoder(projected, attention_mask=valid_mask(frames, projected.shape[1]))[0]
        return torch.cat([*intermediate, self.model.dropout(last)], dim=-1), frames

    def _clip(self, features: Tensor) -> Tensor:
        output = self.model(model_input(self.model, features[None]), output_hidden_states=bool(self.taps))
        last = output.logits[0]
        return torch.cat([*(_shaped_like(output.hidden_states[tap][0], last) for tap in self.taps), last], -1)


def model_input(model: Any, features: Tensor) -> Tensor:
    """Return features [batch, frames, size] as the model takes them. OmniASR's samples have a channel."""
    return features.transpose(1, 2) if model.config.model_type == "omniasr_ctc" else features.squeeze(2)


def _shaped_like(states: Tensor, last: Tensor) -> Tensor:
    """Bring a layer's states to the last layer's shape. An adapter or SEW's squeezing changes that."""
    for axis, size in enumerate(last.shape):
        if states.shape[axis] != size:
            states = states.index_select(
                axis, torch.arange(size, device=last.device) * states.shape[axis] // size
            )
    return states


def _first(output: Tensor | tuple[Tensor, ...]) -> Tensor:
    """Return a layer's hidden states, which some layers return first in a tuple."""
    return output[0] if isinstance(output, tuple) else output


def output_layer(model: Any) -> str:
    """Return the name of the layer that scores the tokens."""
    layers = {
        name: layer for name, layer in model.named_modules() if isinstance(layer, nn.Linear | nn.Conv1d)
    }
    # It is the least deeply nested layer of that size, and a model may define it first or last.
    scoring = [name for name, layer in layers.items() if len(layer.weight) == model.config.vocab_size]
    return min(reversed(scoring or list(layers)), key=lambda name: name.count("."))
