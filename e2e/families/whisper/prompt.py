"""Encoding a user's prompt without the tokenizers library, which the install without torch lacks."""

import math
import re
from functools import lru_cache
from itertools import pairwise

from e2e.text.vocabulary import Vocabulary

# GPT-2's pre-tokenizer: no token spans two of these pieces.
_PIECE = re.compile(r"'(?:[stmd]|re|ve|ll)| ?[^\W\d_]+| ?\d+| ?(?:[^\s\w]|_)+")
_MAX_CHARACTERS_PER_TOKEN = 16  # bounds the work on a long prompt, of which only the end is kept


@lru_cache(maxsize=16)
def prompt_tokens(vocabulary: Vocabulary, prompt: str, limit: int) -> tuple[int, ...]:
    """Return the last `limit` byte-level BPE tokens of `prompt`, from the start of a character."""
    text = f" {' '.join(prompt.split())}"[-limit * _MAX_CHARACTERS_PER_TOKEN :]
    tokens = byte_pair_tokens(vocabulary, text)[-limit:]
    while tokens and 0x80 <= vocabulary.spellings[tokens[0]][0] < 0xC0:  # a continuation byte of UTF-8
        del tokens[0]
    return tuple(tokens)


def byte_pair_tokens(vocabulary: Vocabulary, text: str) -> list[int]:
    """Return the byte-level BPE tokens of `text`."""
    ids = _token_ids(vocabulary)
    parts = (part for piece in _PIECE.findall(text) for part in _merged(piece.encode(errors="ignore"), ids))
    return [ids[part] for part in parts if part in ids]


@lru_cache(maxsize=1)
def _token_ids(vocabulary: Vocabulary) -> dict[bytes, int]:
    return {spelling: token for token, spelling in enumerate(vocabulary.spellings) if spelling}


def _merged(piece: bytes, ids: dict[bytes, int]) -> list[bytes]:
    """Apply the BPE merges to a piece's bytes. A token's id is also the rank of the merge that makes it."""
    parts = [bytes([byte]) for byte in piece]
    while ranks := [ids.get(first + second, math.inf) for first, second in pairwise(parts)]:
        if min(ranks) == math.inf:
            break
        place = ranks.index(min(ranks))
        parts[place : place + 2] = [parts[place] + parts[place + 1]]
    return parts
