"""The alignment of an utterance's labels with its frames, which the report draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class AlignmentMap:
    """Attention weights or state occupancies: `weights` [labels, frames] lie between 0 and 1."""

    name: str
    weights: np.ndarray
    labels: Sequence[str]
