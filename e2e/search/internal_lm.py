"""Internal LM (ILM) subtraction by the low-order density ratio method, LODR (Zheng et al., 2022).

A transducer's predictor or an attention decoder learns a language model of its training transcripts. A token
bigram of those transcripts estimates that internal LM. Subtracting it in shallow fusion leaves the choice of
words to the external LM, which has seen more text. Its weight is the setting `prior_weight`.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

START = 0
"""The context of a sentence's first token. It is the blank's id in the models that e2e trains."""


@dataclass(frozen=True, eq=False)
class InternalLm:
    """A token bigram of the training transcripts, which estimates a model's internal LM."""

    counts: np.ndarray
    """[bigrams, 3]: a token, the token after it, and the count of that pair."""
    size: int
    """The number of tokens in the vocabulary."""

    @classmethod
    def of(cls, sentences: Iterable[Sequence[int]], size: int) -> Self:
        """Count the bigrams of tokenised `sentences`, for a vocabulary of `size` tokens."""
        pairs = Counter(pair for sentence in sentences for pair in pairwise([START, *sentence]))
        return cls(np.array([(*pair, n) for pair, n in sorted(pairs.items())], np.int64).reshape(-1, 3), size)

    @cached_property
    def log_probs(self) -> np.ndarray:
        """log P(next token | token) as [token, next token], with Witten-Bell smoothing."""
        bigram_counts = np.zeros((self.size, self.size), np.float32)
        bigram_counts[self.counts[:, 0], self.counts[:, 1]] = self.counts[:, 2]
        unigram = (bigram_counts.sum(0) + 1) / (bigram_counts.sum() + self.size)
        distinct_followers = np.maximum((bigram_counts > 0).sum(1, keepdims=True, dtype=np.float32), 1)
        return np.log(
            (bigram_counts + distinct_followers * unigram)
            / (bigram_counts.sum(1, keepdims=True) + distinct_followers)
        )

    def log_prob(self, tokens: Sequence[int] | np.ndarray) -> float:
        """Return the log-probability of `tokens`, with no term for the end of the sentence."""
        sentence = np.array([START, *tokens], np.int64)
        return float(self.log_probs[sentence[:-1], sentence[1:]].sum(dtype=np.float64))
