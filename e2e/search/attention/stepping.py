"""The interface between the attention search and a decoder, and the array functions that both use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

T = TypeVar("T")
Array = TypeVar("Array", bound=Any)
"""A NumPy array in the search, and a torch tensor in a network's own stepper."""
Memory = Any
"""One clip's encoder output, [frames, size]: a NumPy array, or a tensor that stays on its device."""


@dataclass(frozen=True)
class Selection:
    """The hypotheses that survive a step of the search. It reorders both arrays and tensors to match."""

    utterances: Any
    """[batch]: the old rows of the utterances that are still searched, or None if all are."""
    parents: Any
    """[batch, beam]: the backpointer to the old hypothesis that each new one extends."""
    tokens: Any
    """[batch, beam]: the token that each new hypothesis adds."""
    active: Any = None
    """[batch, beam]: the hypotheses that were not pruned, or None for all. The others need no scores."""

    def of_utterances(self, values: Array) -> Array:
        """Return the surviving utterances' rows of `values` [old batch, ...]."""
        return values if self.utterances is None else values[self.utterances]

    def of_beams(self, values: Array) -> Array:
        """Return each new hypothesis's parent's entry of `values` [old batch, old beam, ...]."""
        rows = np.arange(len(self.parents)) if self.utterances is None else self.utterances
        return values[rows[:, None], self.parents]

    def rows(self, batch: int) -> list[int]:
        """Return the old rows of the surviving utterances, out of `batch`."""
        return list(range(batch)) if self.utterances is None else self.utterances.tolist()

    def of_extensions(
        self, beams: list[list[T]], extensions: Mapping[tuple[int, int, int], T]
    ) -> list[list[T]]:
        """Return the new hypotheses' states from `extensions`, which is keyed by (row, parent, token).

        An empty place in the beam has no extension, and is filled with an arbitrary state from `beams`.
        """
        steps = zip(self.rows(len(beams)), self.parents.tolist(), self.tokens.tolist(), strict=True)
        return [
            [extensions.get((row, *step), beams[row][0]) for step in zip(parents, tokens, strict=True)]
            for row, parents, tokens in steps
        ]

    def of_grown(self, beams: list[list[T]], grown: Mapping[tuple[int, int, int], T]) -> list[list[T]]:
        """The released name of `of_extensions`."""
        return self.of_extensions(beams, grown)


class Stepper(Protocol[Array]):
    """An incremental decoder, which keeps the KV cache or recurrent state of a batch of beams.

    It starts with one empty hypothesis for each utterance.
    """

    def step(self, tokens: Array) -> Array:
        """Read each hypothesis's last token [batch, beam], and return logits [batch, beam, vocabulary].

        The first step reads each utterance's prompt instead, [batch, tokens]. Only Whisper's prompt is longer
        than one token.
        """

    def reorder(self, selection: Selection) -> None:
        """Keep the cached states of the selected hypotheses."""


@dataclass(frozen=True)
class TokenFilter:
    """Which of a step's log-probabilities a search wants, where the vocabulary is too large to take all.

    Args:
        count: The number of best tokens to return for each hypothesis.
        named: Tokens whose log-probabilities are returned in any case, such as EOS.
        suppressed: Tokens that are masked before the softmax.
        barred: Tokens that keep their probability, but are never among the best.
    """

    count: int
    named: np.ndarray
    suppressed: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    barred: np.ndarray = field(default_factory=lambda: np.zeros(0, int))


class Candidates(NamedTuple):
    """What a `TokenFilter` lets through."""

    tokens: np.ndarray
    """[batch, beam, count]: each hypothesis's best tokens, the best first."""
    log_probs: np.ndarray
    """[batch, beam, count]"""
    named_log_probs: np.ndarray
    """[batch, beam, named tokens]"""


class CandidateStepper(Stepper[np.ndarray], Protocol):
    """A stepper that can also pick the best tokens where the decoder runs, such as on a GPU."""

    def step_top_k(self, tokens: np.ndarray, wanted: TokenFilter) -> Candidates:
        """Take a `step`, and return only the `wanted` log-probabilities."""


class AttentionDecoder(Protocol):
    """An attention decoder on any backend."""

    def stepper(self, memories: Sequence[Memory]) -> CandidateStepper:
        """Return an incremental decoder that attends to the `memories` of a batch of clips."""

    def teacher_force(
        self, memory: Memory, tokens: np.ndarray, prompt_length: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run the decoder with teacher forcing on `tokens` [sentences, tokens], for one clip.

        For each token after the prompt, returns its log-probability [sentences, n] and its cross-attention
        weights [sentences, n, frames].
        """


def filter_logits(logits: np.ndarray, wanted: TokenFilter) -> Candidates:
    """Apply a `TokenFilter` to logits [batch, beam, vocabulary] that are on the host. It overwrites them."""
    shape = *logits.shape[:2], min(wanted.count, logits.shape[2])
    found = Candidates(np.empty(shape, int), np.empty(shape), np.empty((*shape[:2], len(wanted.named))))
    for beam in np.ndindex(shape[:2]):  # one at a time stays in the processor's cache
        logits[beam][wanted.suppressed] = -np.inf
        log_probs = log_softmax(logits[beam])
        found.named_log_probs[beam] = log_probs[wanted.named]
        log_probs[wanted.barred] = -np.inf
        found.tokens[beam] = top_k(log_probs, wanted.count)
        found.log_probs[beam] = log_probs[found.tokens[beam]]
    return found


def padded(sequences: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the sequences as one zero-padded array [batch, longest, ...], and its mask [batch, longest]."""
    lengths = np.array([len(each) for each in sequences])
    batch = np.zeros((len(sequences), lengths.max(), *sequences[0].shape[1:]), sequences[0].dtype)
    for row, each in zip(batch, sequences, strict=True):
        row[: len(each)] = each
    return batch, np.arange(batch.shape[1]) < lengths[:, None]


def log_softmax(logits: np.ndarray) -> np.ndarray:
    shifted = logits - logits.max(-1, keepdims=True)
    shifted -= np.log(np.exp(shifted).sum(-1, keepdims=True))
    return shifted


def top_k(values: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of up to `count` largest values along the last axis, the largest first."""
    size = values.shape[-1]
    rows = values.reshape(-1, size)
    indices = np.argpartition(rows, max(size - count, 0))[:, -count:]
    row_numbers = np.arange(len(rows))[:, None]
    return indices[row_numbers, np.argsort(-rows[row_numbers, indices], kind="stable")].reshape(
        *values.shape[:-1], -1
    )
