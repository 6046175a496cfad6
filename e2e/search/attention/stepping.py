"""What the attention search asks of a decoder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

T = TypeVar("T")
Array = TypeVar("Array", bound=Any)
"""NumPy's in the search, and torch's in a network's own stepper."""


@dataclass(frozen=True)
class Selection:
    """The beams that go on after a step of the search. It selects from arrays and from tensors."""

    utterances: Any
    """[batch] rows of the utterances that are still searched; None when that is all of them."""
    parents: Any
    """[batch, beam] the beam that each new beam extends."""
    tokens: Any
    """[batch, beam] the token that it adds."""

    def of_utterances(self, values: Array) -> Array:
        """Select from [old batch, ...]."""
        return values if self.utterances is None else values[self.utterances]

    def of_beams(self, values: Array) -> Array:
        """Select from [old batch, old beam, ...]."""
        rows = np.arange(len(self.parents)) if self.utterances is None else self.utterances
        return values[rows[:, None], self.parents]

    def rows(self, batch: int) -> list[int]:
        return list(range(batch)) if self.utterances is None else self.utterances.tolist()

    def of_grown(self, beams: list[list[T]], grown: Mapping[tuple[int, int, int], T]) -> list[list[T]]:
        """Select from what has `grown` of the `beams`, by row, beam and token. A place that no live
        hypothesis took may hold anything."""
        steps = zip(self.rows(len(beams)), self.parents.tolist(), self.tokens.tolist(), strict=True)
        return [
            [grown.get((row, *step), beams[row][0]) for step in zip(parents, tokens, strict=True)]
            for row, parents, tokens in steps
        ]


class Stepper(Protocol[Array]):
    """A decoder part-way through a batch of beams. It starts with one empty beam an utterance."""

    def step(self, tokens: Array) -> Array:
        """Read each beam's last token [batch, beam]; return logits [batch, beam, vocabulary].

        The first step reads the one beam's prompt, [batch, tokens]. Only Whisper's is longer than a token.
        """

    def reorder(self, selection: Selection) -> None: ...


class AttentionDecoder(Protocol):
    """A decoder, whatever runs it. A clip's memory is the encoder's [frames, size]."""

    def stepper(self, memories: Sequence[np.ndarray]) -> Stepper[np.ndarray]: ...

    def teacher_force(self, memory: np.ndarray, previous: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Read `previous` [sentences, tokens] for one clip.

        Returns logits [sentences, tokens, vocabulary] and attention weights [sentences, tokens, frames].
        """


def padded(sequences: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The sequences as one [batch, longest, ...] array, and its mask [batch, longest]."""
    lengths = np.array([len(each) for each in sequences])
    batch = np.zeros((len(sequences), lengths.max(), *sequences[0].shape[1:]), sequences[0].dtype)
    for row, each in zip(batch, sequences, strict=True):
        row[: len(each)] = each
    return batch, np.arange(batch.shape[1]) < lengths[:, None]


def log_softmax(logits: np.ndarray) -> np.ndarray:
    shifted = logits - logits.max(-1, keepdims=True)
    shifted -= np.log(np.exp(shifted).sum(-1, keepdims=True))
    return shifted


def largest(values: np.ndarray, count: int) -> np.ndarray:
    """The places of the `count` largest along the last axis, or of all if they are fewer; the best first."""
    size = values.shape[-1]
    rows = values.reshape(-1, size)
    places = np.argpartition(rows, max(size - count, 0))[:, -count:]
    numbers = np.arange(len(rows))[:, None]
    return places[numbers, np.argsort(-rows[numbers, places], kind="stable")].reshape(*values.shape[:-1], -1)
