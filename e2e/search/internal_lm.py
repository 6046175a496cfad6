"""A bigram of the training transcripts' tokens.

A predictor or a decoder learns those transcripts as it learns to listen. Taking this estimate of what it
has learnt from its scores leaves the text to the external LM, which knows more.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

START = 0
"""Stands before a sentence's first token. It is the blank of a model that was trained here."""


@dataclass(frozen=True, eq=False)
class InternalLm:
    counts: np.ndarray
    """[pairs, 3]: a token, the one after it, and how often."""
    size: int
    """Of the vocabulary."""

    @classmethod
    def of(cls, sentences: Iterable[Sequence[int]], size: int) -> Self:
        pairs = Counter(pair for sentence in sentences for pair in pairwise([START, *sentence]))
        return cls(np.array([(*pair, n) for pair, n in sorted(pairs.items())], np.int64).reshape(-1, 3), size)

    @cached_property
    def log_probs(self) -> np.ndarray:
        """[token, next token], smoothed towards the unigram by Witten and Bell's rule."""
        seen = np.zeros((self.size, self.size), np.float32)
        seen[self.counts[:, 0], self.counts[:, 1]] = self.counts[:, 2]
        unigram = (seen.sum(0) + 1) / (seen.sum() + self.size)
        kinds = np.maximum((seen > 0).sum(1, keepdims=True, dtype=np.float32), 1)
        return np.log((seen + kinds * unigram) / (seen.sum(1, keepdims=True) + kinds))

    def log_prob(self, tokens: Sequence[int] | np.ndarray) -> float:
        sentence = np.array([START, *tokens], np.int64)
        return float(self.log_probs[sentence[:-1], sentence[1:]].sum(dtype=np.float64))
