"""Text with time stamps before or above it: lyrics (LRC), SBV, Whisper's console, meeting transcripts."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from e2e.formats.cues import Cue, spoken
from e2e.formats.document import CLOCK, Document, times
from e2e.formats.fields import parse_seconds
from e2e.formats.segment import Segment
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_SECONDS = r"\d+\.\d+s?"
_NAME = r"[^\W\d_a-z][\w.'’-]*(?: [^\W_a-z][\w.'’-]*){0,3}"
_TO = r"(?: ?(?:[-–—]+>?|,) ?|\s+)"
_BRACKETED = rf"[\[(](?P<start>{CLOCK}|{_SECONDS})(?:{_TO}(?P<end>{CLOCK}|{_SECONDS}))?[\])]:?\s*(?P<text>.*)"
_STAMPS = [
    re.compile(pattern)
    for pattern in (
        _BRACKETED,
        rf"(?P<start>{CLOCK})(?:{_TO}(?P<end>{CLOCK}))?(?:$|:?\s+(?:[-–|] )?)(?P<text>.*)",
        rf"(?P<start>{_SECONDS}) ?[-–]+>? ?(?P<end>{_SECONDS})(?:$|:?\s+)(?P<text>.*)",
        rf"(?P<name>{_NAME}):?\s+{_BRACKETED}",
        rf"\[?(?P<name>{_NAME})\]?:?\s+(?P<start>{CLOCK})(?:{_TO}(?P<end>{CLOCK}))?(?P<text>)",
    )
]
_LYRICS_TAG = re.compile(r"\[([a-z#]+):([^\]]*)\]")
_FOOTER = re.compile(r"Transcribed by https?://\S+")
_AGAIN = re.compile(rf"\[({CLOCK})\]")


def _stamp(line: str) -> re.Match[str] | None:
    return next(filter(None, (stamp.fullmatch(line) for stamp in _STAMPS)), None)


def is_stamped(document: Document) -> bool:
    """A time of day or a verse number at the start of a sentence must not count."""
    lines = [line for line in document.sample if not _LYRICS_TAG.fullmatch(line)]
    stamps = list(filter(None, map(_stamp, lines)))
    if len(stamps) * 5 < len(lines) or not any(map(_stamp, lines[:6])):
        return False
    if len(stamps) == len(lines) and not any(stamp["text"] for stamp in stamps):
        return False
    if len(stamps) == 1 and not _stamp(lines[0]):
        return False
    if all(stamp["end"] or len(stamp["start"]) > 5 or stamp[0][0] in "[(" for stamp in stamps):
        return True
    starts = [parse_seconds(stamp["start"].rstrip("s"), "start") or 0.0 for stamp in stamps]
    return starts == sorted(starts) and (starts[0] < 60 or (len(starts) > 2 and len(lines) > len(starts)))


def read_stamped(document: Document) -> Iterator[Segment]:
    cues: list[Cue] = []
    shown: list[str] | None = None
    lead, title = 0.0, []
    for number, line in document.filled():
        if tag := _LYRICS_TAG.fullmatch(line):
            if tag[1] == "offset" and re.fullmatch(r" ?[+-]?\d{1,9}", tag[2]):
                lead = int(tag[2]) / 1000
        elif stamp := _stamp(line):
            shown = []
            with document.at(number):
                cues += _cues(stamp, number, shown, lead)
        elif shown is None:
            title.append(line)
        elif not _FOOTER.fullmatch(line):
            shown.append(line)
    if title:
        log.warning(f"{document.path}: {title[0][:60]!r} is above the first time stamp, and is left out.")
    return spoken(_ended(sorted(cues, key=lambda cue: cue.start)))


def _cues(stamp: re.Match[str], number: int, shown: list[str], lead: float) -> list[Cue]:
    """One cue, or for a refrain one for each of its stamps. They share `shown`, which may still grow."""
    speaker, text = stamp.groupdict().get("name"), stamp["text"]
    if "\t" in text:
        speaker, *_, text = text.split("\t")
        if not any(map(str.isalpha, text)):
            raise InputError("of the columns after the times, the last must be the text.")
    if stamp["end"]:
        shown.append(text)
        return [Cue(number, *times(stamp["start"].rstrip("s"), stamp["end"].rstrip("s")), shown, speaker)]
    starts, place = [stamp["start"].rstrip("s")], 0
    while again := _AGAIN.match(text, place):
        starts.append(again[1])
        place = again.end()
    shown.append(_AGAIN.sub(" ", text[place:]))
    return [Cue(number, max(times(start, start)[0] - lead, 0.0), None, shown, speaker) for start in starts]


def _ended(cues: list[Cue]) -> list[Cue]:
    """A cue without an end lasts until the next one. Those of one coarse stamp all last that long."""
    following = dict(pairwise(dict.fromkeys(cue.start for cue in cues)))
    ended: list[Cue] = []
    for cue in cues:
        if cue.end is None and ended and ended[-1].start == cue.start:
            speaker = cue.speaker if cue.speaker == ended[-1].speaker else None
            ended[-1] = replace(ended[-1], shown=ended[-1].shown + cue.shown, speaker=speaker)
        else:
            ended.append(cue if cue.end is not None else replace(cue, end=following.get(cue.start)))
    return ended
