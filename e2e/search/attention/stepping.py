"""What the attention search asks of a decoder."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


@dataclass(frozen=True)
class Selection:
    """The beams that go on after a step of the search."""

    utterances: Tensor | None
    """[batch] rows of the utterances that are still searched; None when that is all of them."""
    parents: Tensor
    """[batch, beam] the beam that each new beam extends."""
    tokens: Tensor
    """[batch, beam] the token that it adds."""

    def of_utterances(self, values: Tensor) -> Tensor:
        """Select from [old batch, ...]."""
        return values if self.utterances is None else values[self.utterances]

    def rows(self, batch: int) -> list[int]:
        return self.of_utterances(torch.arange(batch)).tolist()

    def of_grown(self, beams: list[list[T]], grown: Mapping[tuple[int, int, int], T]) -> list[list[T]]:
        """Select from what has `grown` of the `beams`, by row, beam and token. A place that no live
        hypothesis took may hold anything."""
        steps = zip(self.rows(len(beams)), self.parents.tolist(), self.tokens.tolist(), strict=True)
        return [
            [grown.get((row, *step), beams[row][0]) for step in zip(parents, tokens, strict=True)]
            for row, parents, tokens in steps
        ]

    def of_beams(self, values: Tensor) -> Tensor:
        """Select from [old batch, old beam, ...]."""
        index = self.parents.to(values.device).view(*self.parents.shape, *[1] * (values.dim() - 2))
        return self.of_utterances(values).gather(1, index.expand(-1, -1, *values.shape[2:]))


class Stepper(Protocol):
    """A decoder part-way through a batch of beams. It starts with one empty beam an utterance."""

    def step(self, tokens: Tensor) -> Tensor:
        """Read each beam's last token [batch, beam]; return logits [batch, beam, vocabulary]."""

    def reorder(self, selection: Selection) -> None: ...
