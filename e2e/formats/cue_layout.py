"""Dividing a transcript's words into subtitle cues that fit the screen and can be read in time."""

import textwrap
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from e2e.formats.segment import Segment
from e2e.hypothesis import Word

_MAX_LINE_CHARACTERS = 42
_MAX_CUE_LINES = 2
_MAX_CUE_SECONDS = 7.0
_MIN_CUE_SECONDS = 1.0
_SENTENCE_ENDS = tuple(".?!。？！")
_SENTENCE_END_BONUS_SECONDS = 1.0  # the end of a sentence is as good a break as a pause of this length


def lay_out_cues(segments: Iterable[Segment], duration: float) -> Iterator[tuple[float, float, list[str]]]:
    """Yield each cue's start, end and lines. A short cue is held on screen, if the next one allows."""
    groups = [group for segment in segments for group in _split_to_fit(segment.words)]
    starts = [group[0].start for group in groups]
    for group, (start, next_start) in zip(groups, pairwise([*starts, duration]), strict=True):
        end = min(max(group[-1].end, start + _MIN_CUE_SECONDS), next_start)
        yield start, end, _wrapped(group)


def _split_to_fit(words: Sequence[Word]) -> Iterator[Sequence[Word]]:
    """Halve the words until each part fits a cue: after a sentence, or else at a pause, near the middle."""
    if not words:
        return
    fits = len(_wrapped(words)) <= _MAX_CUE_LINES and words[-1].end - words[0].start <= _MAX_CUE_SECONDS
    if fits or len(words) == 1:
        yield words
        return

    def break_score(index: int) -> float:
        before, after = words[index - 1], words[index]
        bonus = _SENTENCE_END_BONUS_SECONDS if before.text.endswith(_SENTENCE_ENDS) else 0.0
        return after.start - before.end + bonus - abs(index / len(words) - 0.5)

    best = max(range(1, len(words)), key=break_score)
    yield from _split_to_fit(words[:best])
    yield from _split_to_fit(words[best:])


def _wrapped(words: Sequence[Word]) -> list[str]:
    text = " ".join(word.text for word in words)
    return textwrap.wrap(text, _MAX_LINE_CHARACTERS, break_on_hyphens=False)
