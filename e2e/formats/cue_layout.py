"""Dividing a transcript's words into subtitle cues that fit the screen and can be read in time."""

import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

from e2e.formats.segment import Segment
from e2e.hypothesis import Word, join_words, word_spans

_MAX_LINE_COLUMNS = 42  # a Chinese, Japanese or Korean character takes two
_MAX_CUE_LINES = 2
_MAX_CUE_SECONDS = 7.0
_MIN_CUE_SECONDS = 1.0
SENTENCE_ENDS = tuple(".?!。？！؟।။។།")
_CLAUSE_ENDS = tuple("，、；：")  # in scripts without spaces, where any other break may fall inside a word
_SENTENCE_END_BONUS_SECONDS = 1.0  # the end of a sentence is as good a break as a pause of this length
_CLAUSE_END_BONUS_SECONDS = 0.4


class LaidOutCue(NamedTuple):
    start: float
    end: float
    lines: list[str]
    speaker: str | None


def lay_out_cues(segments: Iterable[Segment], duration: float) -> Iterator[LaidOutCue]:
    """Yield the cues in order. A short cue is held on screen, if the next one allows.

    No cue spans two segments, so each has one speaker. Cues overlap only where their speakers do.
    """
    cues = [
        LaidOutCue(words[0].start, words[-1].end, lines, segment.speaker)
        for segment in segments
        for words, lines in _split_to_fit(_short_words(segment), segment.text)
    ]
    cues.sort(key=lambda cue: cue.start)
    for cue, following in zip_longest(cues, cues[1:]):
        latest_end = following.start if following else duration
        if following and following.speaker != cue.speaker:
            latest_end = max(latest_end, cue.end)
        wanted_end = min(max(cue.end, cue.start + _MIN_CUE_SECONDS), cue.start + _MAX_CUE_SECONDS)
        yield cue._replace(end=min(wanted_end, latest_end))


def _short_words(segment: Segment) -> list[Word]:
    """Return a segment's words. One that is too long, such as a phrase without spaces, is divided evenly."""
    short = []
    for word in segment.words or [Word(segment.text, *segment.span, 0.0)]:
        if (
            segment.words
            and _columns(word.text) <= _MAX_LINE_COLUMNS
            and word.end - word.start <= _MAX_CUE_SECONDS
        ):
            short.append(word)
            continue
        for first, stop in _unbreakable_spans(word.text):
            start, end = (word.start + (word.end - word.start) * at / len(word.text) for at in (first, stop))
            short.append(replace(word, text=word.text[first:stop], start=start, end=end))
    return short


def _split_to_fit(words: Sequence[Word], text: str) -> Iterator[tuple[Sequence[Word], list[str]]]:
    """Yield each cue's words and lines. The words are spaced as in their segment's `text`.

    They are halved until each part fits a cue: after a sentence, or else at a pause, near the middle.
    """
    if not words:
        return
    if len(words) == 1 or words[-1].end - words[0].start <= _MAX_CUE_SECONDS:
        lines = _wrapped(join_words(words, text))
        if len(words) == 1 or len(lines) <= _MAX_CUE_LINES:
            yield words, lines
            return

    def break_score(index: int) -> float:
        before, after = words[index - 1], words[index]
        bonus = 0.0
        if before.text.endswith(SENTENCE_ENDS):
            bonus = _SENTENCE_END_BONUS_SECONDS
        elif not before.text.isascii() and (
            before.text.endswith(_CLAUSE_ENDS) or _is_space_between(before, after, text)
        ):
            bonus = _CLAUSE_END_BONUS_SECONDS
        return after.start - before.end + bonus - abs(index / len(words) - 0.5)

    best = max(range(1, len(words)), key=break_score)
    yield from _split_to_fit(words[:best], text)
    yield from _split_to_fit(words[best:], text)


def _is_space_between(before: Word, after: Word, text: str) -> bool:
    """Whether `text` has a space between two words that need none, as between the phrases of Thai."""
    spaced = f"{before.text} {after.text}"
    return join_words([before, after]) != spaced and spaced in text


def _wrapped(text: str) -> list[str]:
    """Return the lines of a text, each filled as far as it goes."""
    text = " ".join(text.split())
    lines: list[str] = []
    line_start = 0
    for start, end in _unbreakable_spans(text):
        if lines and _columns(text[line_start:end]) <= _MAX_LINE_COLUMNS:
            lines[-1] = text[line_start:end]
        else:
            lines.append(text[start:end])
            line_start = start
    return lines


def _unbreakable_spans(text: str) -> Iterator[tuple[int, int]]:
    """Yield the spans of the words or syllables. One that is longer than a line is cut between letters."""
    for start, end in word_spans(text):
        while _columns(text[start : min(end, start + _MAX_LINE_COLUMNS + 1)]) > _MAX_LINE_COLUMNS:
            stops = range(start + 1, min(end, start + _MAX_LINE_COLUMNS + 1))
            fitting = [stop for stop in stops if _columns(text[start:stop]) <= _MAX_LINE_COLUMNS]
            cut = max(fitting, key=lambda stop: (unicodedata.category(text[stop])[0] != "M", stop))
            yield start, cut
            start = cut
        yield start, end


def _columns(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in text)
