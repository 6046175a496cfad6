"""Turning subtitle cues into what was said: each word once, without styling or speaker labels."""

import html
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from e2e.formats.segment import Segment
from e2e.formats.speaker_labels import SpeakerLabels

_VOICE_TAG = re.compile(r"<v(?:\.[^\s<>]*)?\s([^<>]{1,100})>")
_WORD_TIME = re.compile(r"<\d[\d:.]+>")
_STYLE = re.compile(
    r"<rt>[^<]*|</?(?i:[biusc]|v|em|strong|span|font|lang|ruby|rt)(?:[.\s][^<>]{0,300})?>|<\d[\d:.]+>"
    r"|\{\\[^{}]*\}"
)
_LINE_BREAK = re.compile(r"<br ?/?>|\[br\]|\\N", re.IGNORECASE)
# Captions describe sounds in round brackets: on a line of their own, or in capitals before the words.
_SOUND_DESCRIPTION = re.compile(r"^[-–— ]*\((?:([^()]{1,60})\)$|([A-Z ,'-]{4,60})\))")
_FULL_NAME = re.compile(r"[\w'’-]+,?(?: [\w'’-]+){1,3}")
WORD_JOINER = "\u2060"  # invisible; our SubRip files use it to keep text from acting as markup
_MAX_GAP_SECONDS = 0.5  # between two cues that show the same line


@dataclass(frozen=True)
class Cue:
    """The `lines` that a subtitle file shows from `start` to `end`, and where it has them."""

    line_number: int
    start: float
    end: float | None
    lines: list[str]
    speaker: str | None = None


def cues_to_segments(cues: Sequence[Cue]) -> Iterator[Segment]:
    """Yield a segment for each cue, after merging the cues that show the same words again."""
    cues = [
        replace(cue, lines=[part for line in cue.lines for part in _LINE_BREAK.split(line)]) for cue in cues
    ]
    is_word_timed = any(len(cue.lines) > 1 and _WORD_TIME.search(cue.lines[-1]) for cue in cues)
    cues = [_without_styles(cue) for cue in _merge_karaoke(cues)]
    cues = _drop_rolled_up_lines(_merge_growing_lines([cue for cue in cues if cue.lines]), is_word_timed)
    cues = _take_speaker_lines(cues)
    labels = SpeakerLabels([cue.lines[0] for cue in cues if not cue.speaker], captions=True)
    for cue in cues:
        turns = [labels.split(line) for line in cue.lines]
        # Beside a voice tag, only the same name again is a label.
        if cue.speaker and any(name not in (None, cue.speaker) for name, _ in turns):
            turns = [(None, line) for line in cue.lines]
        names = {name for name, _ in turns if name}
        speaker = cue.speaker or (turns[0][0] if len(names) == 1 else None)
        text = " ".join(_SOUND_DESCRIPTION.sub(r"[\1\2]", line) for _, line in turns)
        yield Segment(
            text.replace(WORD_JOINER, "").strip(), cue.start, cue.end, speaker, line=cue.line_number
        )


def _strip_styles(line: str) -> str:
    return " ".join(html.unescape(_STYLE.sub("", line)).split())


def _without_styles(cue: Cue) -> Cue:
    """Remove a cue's tags and empty lines. A single voice tag becomes its speaker."""
    voices = {html.unescape(voice).strip() for voice in _VOICE_TAG.findall(" ".join(cue.lines))}
    speaker = voices.pop() if len(voices) == 1 else cue.speaker
    return replace(cue, lines=[text for line in cue.lines if (text := _strip_styles(line))], speaker=speaker)


def _take_speaker_lines(cues: list[Cue]) -> list[Cue]:
    """Make each cue's first line its speaker if all are full names, as in meeting transcripts."""
    names = [cue.lines[0] for cue in cues if len(cue.lines) > 1 and _FULL_NAME.fullmatch(cue.lines[0])]
    if len(names) < len(cues) or len(set(names)) == len(names) or not all(map(str.istitle, names)):
        return cues
    return [replace(cue, lines=cue.lines[1:], speaker=cue.lines[0]) for cue in cues]


def _follows_closely(before: Cue, after: Cue) -> bool:
    return before.end is None or after.start - before.end < _MAX_GAP_SECONDS


def _merge_karaoke(cues: Sequence[Cue]) -> list[Cue]:
    """Merge karaoke cues, which repeat a line while a highlight moves forward through its words."""
    merged: list[Cue] = []
    last_text = ""
    last_position = 0
    for cue in cues:
        styled = " ".join(cue.lines)
        text = _strip_styles(styled)
        position = _highlight_position(styled)
        highlight_ends = last_position and not position and _follows_closely(merged[-1], cue)
        if merged and text == last_text and (position > last_position or highlight_ends):
            merged[-1] = replace(merged[-1], end=cue.end)
            last_position = max(position, last_position)
        else:
            merged.append(cue)
            last_text = text
            last_position = position
    return merged


def _highlight_position(styled: str) -> int:
    """Return a number that grows as the styled part moves through the text, or 0 if no part stands out."""
    pieces = _STYLE.split(styled)
    lengths = [len(piece.strip()) for piece in pieces]
    if sum(map(bool, lengths)) < 2 or _WORD_TIME.search(styled):
        return 0
    return sum(length * (len(pieces) - 1 - n) for n, length in enumerate(lengths))


def _merge_growing_lines(cues: list[Cue]) -> list[Cue]:
    """Merge live captions, which show a line again each time that it gains a word."""
    grows = [
        _follows_closely(before, after) and " ".join(after.lines).startswith(" ".join(before.lines) + " ")
        for before, after in pairwise(cues)
    ]
    if sum(grows) < 2 or sum(grows) * 2 <= len(grows):
        return cues
    merged = cues[:1]
    for cue, is_longer in zip(cues[1:], grows, strict=True):
        if is_longer:
            merged[-1] = replace(merged[-1], lines=cue.lines, end=cue.end)
        else:
            merged.append(cue)
    return merged


def _drop_rolled_up_lines(cues: list[Cue], is_word_timed: bool) -> list[Cue]:
    """Drop the lines that roll-up captions repeat above each new line."""
    repeats = [0, *(_count_repeated_lines(before.lines, after.lines) for before, after in pairwise(cues))][
        : len(cues)
    ]
    counted = list(zip(cues, repeats, strict=True))
    scrolled = [0 < count < len(cue.lines) for cue, count in counted if len(cue.lines) > 1]
    if not is_word_timed and sum(scrolled) * 2 < max(len(scrolled), 1):
        return cues
    return [replace(cue, lines=cue.lines[count:]) for cue, count in counted if count < len(cue.lines)]


def _count_repeated_lines(before: list[str], after: list[str]) -> int:
    """Return how many of the last lines of one cue, up to three, begin the next."""
    return next((count for count in (3, 2, 1) if len(after) >= count and before[-count:] == after[:count]), 0)
