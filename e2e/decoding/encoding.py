"""What a network makes of one clip, before any search."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Encoding:
    outputs: Mapping[str, Any]
    """What each head needs of the clip, by the head's role."""
    seconds: float
    silent: bool = False

    @property
    def nbytes(self) -> int:
        return sum(output.nbytes for output in self.outputs.values())
