"""Encoders that can show their inner states. Those suit a new language or task better than the last do."""

from collections.abc import Sequence

from e2e.models.parts import Encoder


class LayerwiseEncoder(Encoder):
    def __init__(self, width: int, taps: Sequence[int]) -> None:
        """The output has the states after each of the blocks in `taps`, from 1, and last the final ones."""
        super().__init__()
        self.width, self.taps = width, taps

    @property
    def output_size(self) -> int:  # type: ignore[override]
        return self.width * (len(self.taps) + 1)
