"""Guards against a decoder that loops: a limit on a transcript's length, and the removal of repeats.

A hypothesis is given here as its `spellings`, the bytes of each of its tokens.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

# A transcript may be this many times as long as the greedy one, and have a few tokens and words more.
_MAX_LENGTH_RATIO = 1.2
_SPARE_TOKENS = 4
_SPARE_WORDS = 2
# Speaking rates, with spaces counted as letters.
_USUAL_LETTERS_PER_SECOND = 14
_MAX_LETTERS_PER_SECOND = 22
_MIN_REPEAT_LETTERS = 10  # a shorter stretch may recur by chance
_LOOPED_SHARE = 0.25  # a hypothesis is repetitive if this share of its tokens are repeats


class LengthLimit(NamedTuple):
    """The most tokens and words that a search with bonuses may produce for a clip."""

    tokens: int
    words: int

    @classmethod
    def around(cls, spellings: Sequence[bytes]) -> Self:
        """Return a limit somewhat above the length of a transcript that was found without bonuses."""
        return cls(
            int(_MAX_LENGTH_RATIO * len(spellings)) + _SPARE_TOKENS,
            int(_MAX_LENGTH_RATIO * _word_count(spellings)) + _SPARE_WORDS,
        )

    def allows(self, spellings: Sequence[bytes]) -> bool:
        """Whether a hypothesis is within the limit."""
        return len(spellings) <= self.tokens and _word_count(spellings) <= self.words


def without_loops(spellings: Sequence[bytes], seconds: float, was_stopped: bool) -> list[int]:
    """Return the positions of the tokens to keep, which are all of them unless the decoder has looped.

    It has looped if it `was_stopped` at the token limit, or if its text is both repetitive and too fast for
    `seconds` of speech. People repeat themselves too, but at a normal speaking rate. A looped hypothesis
    loses its repeats, and is cut to what the clip can hold at the usual rate.
    """
    letters = [len(spelling.decode(errors="ignore")) for spelling in spellings]
    kept = list(range(len(spellings)))
    if not any(letters) or not (was_stopped or sum(letters) > _MAX_LETTERS_PER_SECOND * seconds):
        return kept
    repeats = _repeats(spellings, max(2, round(_MIN_REPEAT_LETTERS * len(letters) / sum(letters))))
    if not was_stopped and len(repeats) < _LOOPED_SHARE * len(kept):
        return kept
    letters_left = _USUAL_LETTERS_PER_SECOND * seconds
    return [
        position
        for position in kept
        if position not in repeats and (letters_left := letters_left - letters[position]) >= 0
    ]


def _repeats(spellings: Sequence[bytes], span: int) -> set[int]:
    """Return the positions that lie in an n-gram of `span` tokens that has occurred earlier."""
    first_starts: dict[tuple[bytes, ...], int] = {}
    return {
        position
        for start in range(len(spellings) - span + 1)
        if first_starts.setdefault(tuple(spellings[start : start + span]), start) < start
        for position in range(start, start + span)
    }


def _word_count(spellings: Sequence[bytes]) -> int:
    return len(b"".join(spellings).split())
