"""Which tokens write which words, also where a token is part of a character or a script has no spaces."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from e2e.hypothesis import word_spans
from e2e.search.labels import utf8


class TokenWord(NamedTuple):
    """A word, with the position of the token in which each of its characters begins."""

    text: str
    tokens: np.ndarray
    begins_token: bool
    """Whether the word begins where a token does."""


def token_words(spellings: Sequence[bytes]) -> list[TokenWord]:
    """Return the words that tokens with these bytes write. Without spaces, words end only between tokens."""
    text = b"".join(spellings).decode(errors="surrogateescape")
    token_starts = np.cumsum([0, *map(len, spellings)])
    character_starts = np.cumsum([0, *(len(utf8(character)) for character in text)])
    tokens = np.searchsorted(token_starts, character_starts, side="right") - 1
    boundaries = set(np.flatnonzero(token_starts[tokens] == character_starts).tolist())
    return [
        TokenWord(utf8(text[start:end]).decode(errors="replace"), tokens[start:end], start in boundaries)
        for start, end in word_spans(text, boundaries)
    ]
