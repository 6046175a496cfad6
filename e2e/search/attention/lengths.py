"""What keeps a decoder from looping: how long a transcript may be, and cutting one that ran away."""

from collections.abc import Sequence
from typing import NamedTuple, Self

_SLACK, _SPARE_TOKENS, _SPARE_WORDS = 1.2, 4, 2
_USUAL_RATE, _HURRIED_RATE = 14, 22  # letters a second, with the spaces
_REPEAT_LETTERS = 10  # a shorter stretch comes again by chance
_LOOPED_SHARE = 0.25


class Allowance(NamedTuple):
    """The most that rewards may make a search write for a clip."""

    tokens: int
    words: int

    @classmethod
    def around(cls, spellings: Sequence[bytes]) -> Self:
        """Somewhat more than a transcript that no reward has lengthened."""
        return cls(
            int(_SLACK * len(spellings)) + _SPARE_TOKENS, int(_SLACK * _words(spellings)) + _SPARE_WORDS
        )

    def holds(self, spellings: Sequence[bytes]) -> bool:
        return len(spellings) <= self.tokens and _words(spellings) <= self.words


def without_loops(spellings: Sequence[bytes], seconds: float, was_stopped: bool) -> list[int]:
    """Which of a hypothesis's tokens to keep: all, unless it has run away.

    It has if it `was_stopped` at the limit, or is both faster than speech and repetitive. People do repeat
    themselves, but they take the time for it. A runaway loses its repeats, and what the clip has no time for.
    """
    letters = [len(spelling.decode(errors="ignore")) for spelling in spellings]
    kept = list(range(len(spellings)))
    if not any(letters) or not (was_stopped or sum(letters) > _HURRIED_RATE * seconds):
        return kept
    repeats = _repeats(spellings, max(2, round(_REPEAT_LETTERS * len(letters) / sum(letters))))
    if not was_stopped and len(repeats) < _LOOPED_SHARE * len(kept):
        return kept
    room = _USUAL_RATE * seconds
    return [place for place in kept if place not in repeats and (room := room - letters[place]) >= 0]


def _repeats(spellings: Sequence[bytes], span: int) -> set[int]:
    """The places within a stretch of `span` tokens that has come before."""
    firsts: dict[tuple[bytes, ...], int] = {}
    return {
        place
        for start in range(len(spellings) - span + 1)
        if firsts.setdefault(tuple(spellings[start : start + span]), start) < start
        for place in range(start, start + span)
    }


def _words(spellings: Sequence[bytes]) -> int:
    return len(b"".join(spellings).split())
