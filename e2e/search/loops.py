"""Guards against a search that loops: a limit on a transcript's length, and the removal of repeats.

A hypothesis is given here as its `spellings`, the bytes of each of its tokens.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

# A transcript may be this many times as long as the greedy one, and have a few tokens and words more.
_MAX_LENGTH_RATIO = 1.2
_SPARE_TOKENS = 4
_SPARE_WORDS = 2
_SPARE_REPEATED_SHARE = 0.5  # which is that of a phrase that is said twice
# Speaking rates, with spaces counted as letters.
_USUAL_LETTERS_PER_SECOND = 14
_MAX_LETTERS_PER_SECOND = 22
_MIN_REPEAT_LETTERS = 10  # a shorter stretch may recur by chance
_LOOPED_SHARE = 0.25  # a hypothesis is repetitive if this share of its tokens are repeats
_CONTINUATION_BYTES = bytes(range(0x80, 0xC0))  # of UTF-8: all of a character's bytes but its first


class LengthLimit(NamedTuple):
    """The most tokens, words and repeats that a search with bonuses may produce for a clip."""

    tokens: int
    words: int
    repeated_share: float

    @classmethod
    def around(cls, spellings: Sequence[bytes]) -> Self:
        """Return a limit somewhat above the length of a transcript that was found without bonuses."""
        return cls(
            int(_MAX_LENGTH_RATIO * len(spellings)) + _SPARE_TOKENS,
            int(_MAX_LENGTH_RATIO * _word_count(spellings)) + _SPARE_WORDS,
            _repeated_share(spellings) + _SPARE_REPEATED_SHARE,
        )

    def allows(self, spellings: Sequence[bytes]) -> bool:
        """Whether a hypothesis is within the limit."""
        return (
            len(spellings) <= self.tokens
            and _word_count(spellings) <= self.words
            and _repeated_share(spellings) <= self.repeated_share
        )


def is_repetitive(spellings: Sequence[bytes]) -> bool:
    """Whether much of a hypothesis repeats earlier parts of it."""
    return _repeated_share(spellings) >= _LOOPED_SHARE


def is_too_fast(spellings: Sequence[bytes], seconds: float) -> bool:
    """Whether a hypothesis has more letters than anyone says in `seconds`."""
    return _letter_count(b"".join(spellings)) > _MAX_LETTERS_PER_SECOND * seconds


def has_looped(spellings: Sequence[bytes], seconds: float) -> bool:
    """Whether a hypothesis is both repetitive and too fast. People repeat themselves at a normal rate."""
    return is_too_fast(spellings, seconds) and is_repetitive(spellings)


def without_loops(spellings: Sequence[bytes], seconds: float, was_stopped: bool) -> list[int]:
    """Return the positions of the tokens to keep, which are all of them unless the decoder has looped.

    A hypothesis that `has_looped`, or `was_stopped` at the token limit, loses its repeats, and is cut to what
    the clip can hold at the usual rate. No character is cut in two.
    """
    if not (was_stopped or has_looped(spellings, seconds)):
        return list(range(len(spellings)))
    repeats = _repeats(spellings)
    letters_left = _USUAL_LETTERS_PER_SECOND * seconds
    kept = []
    is_repeat = False
    for position, spelling in enumerate(spellings):
        if _letter_count(spelling[:1]):  # a token that continues a character stays with the one before
            is_repeat = position in repeats
            if not is_repeat and _letter_count(spelling) > letters_left:
                break
        if not is_repeat:
            kept.append(position)
            letters_left -= _letter_count(spelling)
    return kept


def _repeated_share(spellings: Sequence[bytes]) -> float:
    return len(_repeats(spellings)) / max(1, len(spellings))


def _repeats(spellings: Sequence[bytes]) -> set[int]:
    """Return the positions that lie in an n-gram of about ten letters that has occurred earlier."""
    letters = max(1, _letter_count(b"".join(spellings)))
    span = max(2, round(_MIN_REPEAT_LETTERS * len(spellings) / letters))
    first_starts: dict[tuple[bytes, ...], int] = {}
    return {
        position
        for start in range(len(spellings) - span + 1)
        if first_starts.setdefault(tuple(spellings[start : start + span]), start) < start
        for position in range(start, start + span)
    }


def _letter_count(text: bytes) -> int:
    """Return the number of characters that begin in `text`, which may hold parts of characters."""
    return len(text.translate(None, _CONTINUATION_BYTES))


def _word_count(spellings: Sequence[bytes]) -> int:
    return len(b"".join(spellings).split())
