"""From captions as they are shown to what was said: each word once, without styling or speakers' labels."""

import html
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from e2e.formats.segment import Segment
from e2e.formats.speakers import Labels

_VOICE = re.compile(r"<v(?:\.[^\s<>]*)?\s([^<>]{1,100})>")
_WORD_TIME = re.compile(r"<\d[\d:.]+>")
_STYLE = re.compile(
    r"<rt>[^<]*|</?(?i:[biusc]|v|em|strong|span|font|lang|ruby|rt)(?:[.\s][^<>]{0,300})?>|<\d[\d:.]+>"
    r"|\{\\[^{}]*\}"
)
_BREAK = re.compile(r"<br ?/?>|\[br\]|\\N", re.IGNORECASE)
# Captions describe sounds in round brackets: on a line of their own, or in capitals before the words.
_DESCRIPTION = re.compile(r"^[-–— ]*\((?:([^()]{1,60})\)$|([A-Z ,'-]{4,60})\))")
_FULL_NAME = re.compile(r"[\w'’-]+,?(?: [\w'’-]+){1,3}")
WORD_JOINER = "\u2060"  # invisible; our SubRip files use it to keep text from acting as markup
_MOMENT = 0.5  # seconds between two showings of one line


@dataclass(frozen=True)
class Cue:
    line: int
    start: float
    end: float | None
    shown: list[str]
    speaker: str | None = None


def spoken(cues: Sequence[Cue]) -> Iterator[Segment]:
    cues = [replace(cue, shown=[part for line in cue.shown for part in _BREAK.split(line)]) for cue in cues]
    is_word_timed = any(len(cue.shown) > 1 and _WORD_TIME.search(cue.shown[-1]) for cue in cues)
    cues = [_unstyled(cue) for cue in _without_highlights(cues)]
    cues = _without_scrolling(_without_growth([cue for cue in cues if cue.shown]), is_word_timed)
    cues = _with_names_above(cues)
    labels = Labels([cue.shown[0] for cue in cues if not cue.speaker], captions=True)
    for cue in cues:
        turns = [labels.split(line) for line in cue.shown]
        # Beside a voice tag, only the same name again is a label.
        if cue.speaker and any(name not in (None, cue.speaker) for name, _ in turns):
            turns = [(None, line) for line in cue.shown]
        names = {name for name, _ in turns if name}
        speaker = cue.speaker or (turns[0][0] if len(names) == 1 else None)
        text = " ".join(_DESCRIPTION.sub(r"[\1\2]", line) for _, line in turns)
        yield Segment(text.replace(WORD_JOINER, "").strip(), cue.start, cue.end, speaker, line=cue.line)


def _plain(line: str) -> str:
    return " ".join(html.unescape(_STYLE.sub("", line)).split())


def _unstyled(cue: Cue) -> Cue:
    voices = {html.unescape(voice).strip() for voice in _VOICE.findall(" ".join(cue.shown))}
    speaker = voices.pop() if len(voices) == 1 else cue.speaker
    return replace(cue, shown=[text for line in cue.shown if (text := _plain(line))], speaker=speaker)


def _with_names_above(cues: list[Cue]) -> list[Cue]:
    """Meeting transcripts give each cue's first line to the speaker's full name."""
    names = [cue.shown[0] for cue in cues if len(cue.shown) > 1 and _FULL_NAME.fullmatch(cue.shown[0])]
    if len(names) < len(cues) or len(set(names)) == len(names) or not all(map(str.istitle, names)):
        return cues
    return [replace(cue, shown=cue.shown[1:], speaker=cue.shown[0]) for cue in cues]


def _follows(before: Cue, after: Cue) -> bool:
    return before.end is None or after.start - before.end < _MOMENT


def _without_highlights(cues: Sequence[Cue]) -> list[Cue]:
    """Karaoke shows a line once for each word, and the highlight only moves forward."""
    merged: list[Cue] = []
    last, reached = "", 0
    for cue in cues:
        shown = " ".join(cue.shown)
        text, place = _plain(shown), _highlight(shown)
        moves_on = place > reached or (reached and not place and _follows(merged[-1], cue))
        if merged and text == last and moves_on:
            merged[-1], reached = replace(merged[-1], end=cue.end), max(place, reached)
        else:
            merged.append(cue)
            last, reached = text, place
    return merged


def _highlight(shown: str) -> int:
    """A number that grows as the styled part moves through the text. 0 if it is all in one style."""
    pieces = _STYLE.split(shown)
    lengths = [len(piece.strip()) for piece in pieces]
    if sum(map(bool, lengths)) < 2 or _WORD_TIME.search(shown):
        return 0
    return sum(length * (len(pieces) - 1 - n) for n, length in enumerate(lengths))


def _without_growth(cues: list[Cue]) -> list[Cue]:
    """Live captions show a line again each time that it gains a word."""
    grows = [
        _follows(before, after) and " ".join(after.shown).startswith(" ".join(before.shown) + " ")
        for before, after in pairwise(cues)
    ]
    if sum(grows) < 2 or sum(grows) * 2 <= len(grows):
        return cues
    merged = cues[:1]
    for cue, is_longer in zip(cues[1:], grows, strict=True):
        if is_longer:
            merged[-1] = replace(merged[-1], shown=cue.shown, end=cue.end)
        else:
            merged.append(cue)
    return merged


def _without_scrolling(cues: list[Cue], is_word_timed: bool) -> list[Cue]:
    """Rolling captions show the last lines again above the new one."""
    repeats = [0, *(_repeated(before.shown, after.shown) for before, after in pairwise(cues))][: len(cues)]
    counted = list(zip(cues, repeats, strict=True))
    scrolled = [0 < count < len(cue.shown) for cue, count in counted if len(cue.shown) > 1]
    if not is_word_timed and sum(scrolled) * 2 < max(len(scrolled), 1):
        return cues
    return [replace(cue, shown=cue.shown[count:]) for cue, count in counted if count < len(cue.shown)]


def _repeated(before: list[str], after: list[str]) -> int:
    return next((count for count in (3, 2, 1) if len(after) >= count and before[-count:] == after[:count]), 0)
