"""Word times from a decoder's cross-attention, for models without a CTC head."""

import re
from collections.abc import Sequence

import numpy as np

from e2e.hypothesis import Word

_MAX_EXTENT_SECONDS = 0.2  # that a word may extend past the frames that its tokens attend to


def words_from_attention(
    spellings: Sequence[bytes], log_probs: np.ndarray, weights: np.ndarray, frame_seconds: float
) -> tuple[Word, ...]:
    """Return timed words from each token's bytes, log-probability and attention `weights` [tokens, frames].

    A word's confidence is the probability of its least likely token.
    """
    text = b"".join(spellings).decode(errors="surrogateescape")
    token_of_byte = np.repeat(np.arange(len(spellings)), [len(spelling) for spelling in spellings])
    offsets = np.cumsum([0, *(len(letter.encode(errors="surrogateescape")) for letter in text)])
    words = list(re.finditer(r"\S+", text))
    if not words:
        return ()
    # Punctuation is not spoken, so it says nothing of a word's time or of its confidence.
    spoken_letters = [
        [n for n in range(*word.span()) if text[n].isalnum()] or [word.start()] for word in words
    ]
    spans = [np.unique(token_of_byte[offsets[letters]]) for letters in spoken_letters]
    # Each token is nudged forward by a part of a frame, which keeps words that share a frame in order.
    nudge = np.arange(1, len(spellings) + 1) / (len(spellings) + 1)
    times = (_monotonic_path(weights[: len(spellings)]) + nudge) * frame_seconds
    first, last = times[[span[0] for span in spans]], times[[span[-1] for span in spans]]
    between = (last[:-1] + first[1:]) / 2
    starts = np.maximum(first - _MAX_EXTENT_SECONDS, [0, *between])
    ends = np.minimum(last + _MAX_EXTENT_SECONDS, [*between, weights.shape[1] * frame_seconds])
    return tuple(
        Word(
            word[0].encode(errors="surrogateescape").decode(errors="replace"),
            float(start),
            float(end),
            float(np.exp(log_probs[span].min())),
        )
        for word, span, start, end in zip(words, spans, starts, ends, strict=True)
    )


def _monotonic_path(weights: np.ndarray) -> np.ndarray:
    """Return the monotonic alignment with the most attention: a frame for each token.

    ::

        best[token, t] = weights[token, t] + max(best[token - 1, : t + 1])
    """
    best = weights.astype(np.float64)
    for token in range(1, len(best)):
        best[token] += np.maximum.accumulate(best[token - 1])
    path = [best.shape[1] - 1]
    for row in best[::-1]:
        path.append(int(row[: path[-1] + 1].argmax()))
    return np.array(path[:0:-1])
