"""Matching a word n-gram's vocabulary to a recogniser's text normalisation."""

from collections.abc import Callable, Sequence

import numpy as np


def normalize_vocabulary(
    words: Sequence[str], log_probs: np.ndarray, normalize: Callable[[str], str]
) -> list[str]:
    """Return the words in their normalised form, keeping them all distinct.

    Where several have one form (London, london), the likeliest takes it. Markers such as <s> and [noise],
    and words that normalise to no word or to several, stay as they are.
    """
    normalized = list(words)
    ids = {word: number for number, word in enumerate(words)}
    taken = set()
    for number in np.argsort(-log_probs, kind="stable").tolist():
        word = normalized[number]
        if word[:1] + word[-1:] in ("<>", "[]"):
            continue
        normal_form = normalize(word)
        if normal_form and " " not in normal_form and normal_form not in taken:
            taken.add(normal_form)
            if normal_form in ids:  # a less likely word has this form already, so the two swap
                normalized[ids[normal_form]] = word
                ids[word] = ids[normal_form]
            normalized[number] = normal_form
    return normalized
