"""Word times from a decoder's cross-attention, for models without a CTC head, and for respelled words."""

from collections.abc import Sequence
from itertools import groupby, pairwise

import numpy as np
from rapidfuzz.distance import Levenshtein

from e2e.hypothesis import Word
from e2e.search.token_words import token_words

_MAX_EXTENT_SECONDS = 0.2  # that a word may extend past the frames that its tokens attend to


def words_from_attention(
    spellings: Sequence[bytes], log_probs: np.ndarray, weights: np.ndarray, frame_seconds: float
) -> tuple[Word, ...]:
    """Return timed words from each token's bytes, log-probability and attention `weights` [tokens, frames].

    A word's confidence is the probability of its least likely token.
    """
    words = token_words(spellings)
    if not words:
        return ()
    # Punctuation is not spoken, so it says nothing of a word's time or of its confidence.
    spans = [
        word.tokens[[n for n, letter in enumerate(word.text) if letter.isalnum()] or [0]] for word in words
    ]
    # Each token is nudged forward by a part of a frame, which keeps words that share a frame in order.
    nudge = np.arange(1, len(spellings) + 1) / (len(spellings) + 1)
    times = (_monotonic_path(weights[: len(spellings)]) + nudge) * frame_seconds
    first, last = times[[span[0] for span in spans]], times[[span[-1] for span in spans]]
    between = (last[:-1] + first[1:]) / 2
    starts = np.maximum(first - _MAX_EXTENT_SECONDS, [0, *between])
    ends = np.minimum(last + _MAX_EXTENT_SECONDS, [*between, weights.shape[1] * frame_seconds])
    return tuple(
        Word(word.text, float(start), float(end), float(np.exp(log_probs[span].min())))
        for word, span, start, end in zip(words, spans, starts, ends, strict=True)
    )


def with_spelling(words: Sequence[Word], texts: Sequence[str]) -> tuple[Word, ...]:
    """Return `texts` with the times and confidences of `words`, which spell or divide them differently.

    A word's time is shared evenly among its letters, and the two spellings are aligned letter by letter.
    """
    letters = [
        Word(letter.lower(), start, end, word.confidence)
        for word in words
        for letter, (start, end) in zip(
            word.text, pairwise(np.linspace(word.start, word.end, len(word.text) + 1).tolist()), strict=True
        )
    ]
    owners = [number for number, text in enumerate(texts) for _ in text]
    wanted = [letter.lower() for letter in "".join(texts)]
    matched: list[list[Word]] = [[] for _ in texts]
    blocks = Levenshtein.opcodes([letter.text for letter in letters], wanted)
    for run in (list(group) for _, group in groupby(blocks, key=lambda block: block.tag == "equal")):
        old = letters[run[0].src_start : run[-1].src_end]
        new = owners[run[0].dest_start : run[-1].dest_end]
        for place, letter in enumerate(old if new else ()):  # "54" takes all the time of "fifty four"
            matched[new[place * len(new) // len(old)]].append(letter)
    timed = []
    end = words[0].start if words else 0.0
    for text, own in zip(texts, matched, strict=True):
        start, end = (own[0].start, own[-1].end) if own else (end, end)
        timed.append(Word(text, start, end, min((letter.confidence for letter in own), default=0.0)))
    return tuple(timed)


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
