"""The base class of pretrained encoders that can output their intermediate layers."""

from collections.abc import Sequence

from e2e.models.parts import Encoder


class LayerwiseEncoder(Encoder):
    """An encoder whose output concatenates the hidden states of several layers.

    Intermediate layers transfer to a new language or task better than the last layer does.
    """

    can_merge_frames = False
    merged_share = 0.0
    """The share of a clip's frames that training merges into their neighbours, if the encoder can."""

    def __init__(self, width: int, taps: Sequence[int]) -> None:
        """`taps` numbers the intermediate layers to output, from 1. The final output comes after them."""
        super().__init__()
        self.width = width
        self.taps = taps

    @property
    def output_size(self) -> int:  # type: ignore[override]
        return self.width * (len(self.taps) + 1)
