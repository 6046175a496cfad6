"""The alignment that the report draws for an utterance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class AlignmentMap:
    """For pictures: `weights` [labels, frames] in 0..1 says which frames each label (a row) took."""

    name: str
    weights: np.ndarray
    labels: Sequence[str]
