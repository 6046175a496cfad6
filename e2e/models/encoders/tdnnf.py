"""The factorised time-delay neural network (TDNN-F; Povey et al., 2018)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from e2e.frontend.padding import bucket_padding, valid_mask
from e2e.models.encoders.subsampling import PatchSubsampling
from e2e.models.parts import Encoder
from lm.neural.layers import Dropout
from lm.support.errors import InputError

_BYPASS_SCALE = 0.66  # of a layer's input, which is added to its output, as in Kaldi
_PADDING_MULTIPLE_FRAMES = 8


class Tdnnf(Encoder):
    """A TDNN-F over a 2-D convolutional subsampling layer. Each layer sees one more frame on either side.

    It has layer norms in place of batch norms, so that a clip's output does not depend on its batch.
    """

    def __init__(
        self,
        input_size: int,
        hidden: int = 320,
        bottleneck: int = 96,
        layers: int = 8,
        subsampling: int = 4,
        dropout: float = 0.1,
        filters: int = 64,
    ) -> None:
        """Build the subsampling layer and the factorised layers.

        Args:
            hidden: The size of each layer's output.
            bottleneck: The size between a layer's two factors, at most `hidden`.
            layers: The number of factorised layers.
            subsampling: The subsampling factor.
            dropout: The dropout rate on each layer's output.
            filters: The filters of the subsampling layer.
        """
        super().__init__()
        if min(bottleneck, layers, subsampling, filters) < 1 or bottleneck > hidden:
            raise InputError("A Tdnnf's sizes are at least 1, and its bottleneck is at most its hidden size.")
        self.output_size = hidden
        self.subsampling = subsampling
        self.stem = PatchSubsampling(input_size, hidden, subsampling, filters)
        self.stem_norm = nn.LayerNorm(hidden)
        self.blocks = nn.ModuleList(_FactorizedLayer(hidden, bottleneck, dropout) for _ in range(layers))
        self.norm = nn.LayerNorm(hidden)

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        if self.training:
            padding = bucket_padding(features, _PADDING_MULTIPLE_FRAMES * self.subsampling)
            features = functional.pad(features, (0, 0, 0, padding))
        states, lengths = self.stem(features, lengths)
        states = self.stem_norm(states)
        valid = valid_mask(lengths, states.shape[1])[..., None]
        for block in self.blocks:
            states = block(states, valid)
        return self.norm(states), lengths

    @torch.no_grad()
    def constrain_weights(self) -> None:
        for layer in self.modules():
            if isinstance(layer, _FactorizedLayer) and layer.reduce.requires_grad:
                layer.reduce.copy_(towards_semi_orthogonal(layer.reduce))


def towards_semi_orthogonal(matrix: Tensor) -> Tensor:
    """Return a wide matrix M after one step towards M M' = a I, where the scale a is free.

    M <- M - (P - a I) M / (2 a),  where  P = M M'  and  a = tr(P P') / tr(P)
    """
    gram = matrix @ matrix.T
    scale = gram.square().sum() / gram.diagonal().sum()
    return 1.5 * matrix - (gram / (2 * scale)) @ matrix


class _FactorizedLayer(nn.Module):
    """Two convolutions over two frames each, through a bottleneck, then ReLU, layer norm and a bypass.

    Attributes:
        reduce: The semi-orthogonal factor [bottleneck, 2 * hidden], for the previous and the current frame.
        expand: The other factor [2 * hidden, bottleneck], for the current and the next frame.
    """

    def __init__(self, hidden: int, bottleneck: int, dropout: float) -> None:
        super().__init__()
        self.reduce = nn.Parameter(nn.init.orthogonal_(torch.empty(bottleneck, 2 * hidden)))
        self.expand = nn.Parameter(torch.randn(2 * hidden, bottleneck) / (2 * bottleneck) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(hidden))
        self.norm = nn.LayerNorm(hidden)
        self.dropout = Dropout(dropout)

    def forward(self, states: Tensor, valid: Tensor) -> Tensor:
        """Map [batch, frames, hidden] to the same shape. Only the narrow bottleneck is shifted and masked."""
        previous, current = functional.linear(states, torch.cat(self.reduce.chunk(2, dim=1))).chunk(2, dim=2)
        narrow = (current + functional.pad(previous, (0, 0, 1, 0))[:, :-1]) * valid
        spliced = torch.cat([narrow, functional.pad(narrow, (0, 0, 0, 1))[:, 1:]], dim=2)
        wide = functional.linear(spliced, torch.cat(self.expand.chunk(2), dim=1), self.bias)
        return self.dropout(self.norm(wide.relu())).add(states, alpha=_BYPASS_SCALE)
