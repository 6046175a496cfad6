"""CTC greedy search, also called best-path decoding."""

import numpy as np


def greedy_tokens(log_probs: np.ndarray, blank: int) -> list[int]:
    """Return the likeliest label of each frame of `log_probs`, with repeats merged and blanks dropped."""
    path = np.asarray(log_probs).argmax(axis=1)
    return path[(path != blank) & (np.diff(path, prepend=-1) != 0)].tolist()
