"""What stands between a head, which knows only NumPy, and its part of a network."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from e2e.decoding.base import Head, LossInputs
from e2e.models.objective import Objective
from e2e.text.vocabulary import Vocabulary


@dataclass(frozen=True)
class Layers(ABC):
    """They have the attributes of their `part`, and the functions that their kind of `head` calls."""

    part: Any
    vocabulary: Vocabulary

    head: ClassVar[type[Head]]

    @abstractmethod
    def losses(self, lesson: LossInputs, objective: Objective) -> tuple[Tensor, Tensor]:
        """See `Head.losses`."""

    @abstractmethod
    def hear(self, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        """What the head needs of the encoder's padded output, [batch, rows, size], and each clip's rows."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "part":
            raise AttributeError(name)
        return getattr(self.part, name)

    def _tensor(self, array: np.ndarray) -> Tensor:
        weight = next(self.part.parameters())
        return torch.from_numpy(array).to(weight.device, weight.dtype if array.dtype.kind == "f" else None)


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().float().cpu().numpy()
