"""Learning word vectors by factorising positive pointwise mutual information (PPMI).

The recipe is that of Levy, Goldberg and Dagan (2015), who found it as good as word2vec's skip-gram.
"""

from array import array
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

from lm.support.errors import InputError
from lm.vectors.model import WordVectors

_CONTEXT_SMOOTHING = 0.75  # the exponent on a context's count, without which rare contexts weigh too much
_SINGULAR_VALUE_EXPONENT = 0.5
_TOKENS_AT_A_TIME = 1 << 22


def learn_vectors(
    sentences: Iterable[Sequence[str]], dimensions: int, window: int, min_count: int, name: str
) -> WordVectors:
    """Return a vector of unit length for each word that occurs `min_count` times, the commonest first.

    A word's contexts are the words up to `window` places away in its sentence. A small vocabulary gets
    fewer dimensions. Messages call the text `name`.
    """
    ids: dict[str, int] = {}
    tokens = array("i")
    lengths = array("i")
    for sentence in sentences:
        tokens.extend(ids.setdefault(word, len(ids)) for word in sentence)
        lengths.append(len(sentence))
    counts = np.bincount(tokens, minlength=1)
    kept = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts >= min_count)]
    sentence_numbers = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    following = following_counts(np.asarray(tokens), sentence_numbers, len(counts), window)[kept][:, kept]
    if len(kept) < 2 or not following.nnz:
        raise InputError(
            f"{name}: has too few words that occur {min_count} times and share a sentence. Give more text, "
            "with spaces between its words, or lower --min-count."
        )
    # Left and right contexts are kept apart, since a word's place says much about its part of speech.
    association = ppmi(sparse.hstack([following, following.T]).tocoo())
    left, values, _ = randomized_svd(association, min(dimensions, len(kept)), random_state=0)
    words = list(ids)
    return WordVectors([words[index] for index in kept], normalize(left * values**_SINGULAR_VALUE_EXPONENT))


def following_counts(tokens: np.ndarray, sentences: np.ndarray, size: int, window: int) -> sparse.csr_array:
    """Return how often each word [size] is followed by each other [size], weighted by 1 / distance.

    `sentences` has the number of each token's sentence.
    """
    counts = sparse.csr_array((size, size), dtype=np.float32)
    for distance in range(1, min(window + 1, len(tokens))):
        for start in range(0, len(tokens) - distance, _TOKENS_AT_A_TIME):
            places = np.arange(start, min(start + _TOKENS_AT_A_TIME, len(tokens) - distance))
            places = places[sentences[places] == sentences[places + distance]]
            weights = np.full(len(places), 1 / distance, np.float32)
            counts += sparse.csr_array((weights, (tokens[places], tokens[places + distance])), counts.shape)
    return counts


def ppmi(counts: sparse.coo_array) -> sparse.csr_array:
    """Return max(log P(context | word) / P(context), 0) for counts [words, contexts]."""
    contexts = counts.sum(axis=0) ** _CONTEXT_SMOOTHING
    ratios = counts.data / counts.sum(axis=1)[counts.row] / (contexts / contexts.sum())[counts.col]
    return sparse.csr_array((np.log(ratios).clip(0), (counts.row, counts.col)), counts.shape)
