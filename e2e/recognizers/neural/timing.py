"""Word times from a decoder's attention, for models without a CTC head."""

from collections.abc import Sequence

import numpy as np

from e2e.hypothesis import Word

_REACH = 0.2  # seconds that a word may extend past the places its tokens attend to


def attended_words(
    pieces: Sequence[str], log_probs: np.ndarray, weights: np.ndarray, frame_seconds: float
) -> tuple[Word, ...]:
    """From each piece's log-probability and attention `weights` [pieces, frames]."""
    spans: list[list[int]] = []
    starts_word = True
    for number, piece in enumerate(pieces):
        starts_word |= piece.startswith("▁")
        if piece != "▁":
            spans += [[]] if starts_word else []
            spans[-1].append(number)
            starts_word = False
    if not spans:
        return ()
    # Attention may wander, and words may not: the nudge keeps words that share a frame in order.
    nudge = np.arange(1, len(pieces) + 1) / (len(pieces) + 1)
    times = (_rising_path(weights[: len(pieces)]) + nudge) * frame_seconds
    first, last = times[[span[0] for span in spans]], times[[span[-1] for span in spans]]
    between = (last[:-1] + first[1:]) / 2
    starts = np.maximum(first - _REACH, [0, *between])
    ends = np.minimum(last + _REACH, [*between, weights.shape[1] * frame_seconds])
    return tuple(
        Word(
            "".join(pieces[n] for n in span).lstrip("▁"),
            float(start),
            float(end),
            float(np.exp(log_probs[span].min())),
        )
        for span, start, end in zip(spans, starts, ends, strict=True)
    )


def _rising_path(weights: np.ndarray) -> np.ndarray:
    """A frame for each token, never going back, with the most attention::

    best[token, t] = weights[token, t] + max(best[token - 1, : t + 1])
    """
    best = weights.astype(np.float64)
    for token in range(1, len(best)):
        best[token] += np.maximum.accumulate(best[token - 1])
    path = [best.shape[1] - 1]
    for row in best[::-1]:
        path.append(int(row[: path[-1] + 1].argmax()))
    return np.array(path[:0:-1])
