"""Text with time stamps before or above it: lyrics (LRC), SBV, Whisper's console, meeting transcripts."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from e2e.formats.cues import Cue, cues_to_segments
from e2e.formats.document import CLOCK, Document, parse_times
from e2e.formats.fields import parse_seconds
from e2e.formats.segment import Segment
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_SECONDS = r"\d+\.\d+s?"
_NAME = r"[^\W\d_a-z][\w.'’-]*(?: [^\W_a-z][\w.'’-]*){0,3}"
_RANGE_MARK = r"(?: ?(?:[-–—]+>?|,) ?|\s+)"
_BRACKETED = (
    rf"[\[(](?P<start>{CLOCK}|{_SECONDS})(?:{_RANGE_MARK}(?P<end>{CLOCK}|{_SECONDS}))?[\])]:?\s*(?P<text>.*)"
)
_STAMPED_LINES = [
    re.compile(pattern)
    for pattern in (
        _BRACKETED,
        rf"(?P<start>{CLOCK})(?:{_RANGE_MARK}(?P<end>{CLOCK}))?(?:$|:?\s+(?:[-–|] )?)(?P<text>.*)",
        rf"(?P<start>{_SECONDS}) ?[-–]+>? ?(?P<end>{_SECONDS})(?:$|:?\s+)(?P<text>.*)",
        rf"(?P<name>{_NAME}):?\s+{_BRACKETED}",
        rf"\[?(?P<name>{_NAME})\]?:?\s+(?P<start>{CLOCK})(?:{_RANGE_MARK}(?P<end>{CLOCK}))?(?P<text>)",
    )
]
_LYRICS_TAG = re.compile(r"\[([a-z#]+):([^\]]*)\]")
_FOOTER = re.compile(r"Transcribed by https?://\S+")
_REPEAT_STAMP = re.compile(rf"\[({CLOCK})\]")


def _match_stamp(line: str) -> re.Match[str] | None:
    return next(filter(None, (stamp.fullmatch(line) for stamp in _STAMPED_LINES)), None)


def is_timestamped(document: Document) -> bool:
    """Detect time stamps. A time of day or a verse number at the start of a sentence does not count."""
    lines = [line for line in document.sample if not _LYRICS_TAG.fullmatch(line)]
    stamps = list(filter(None, map(_match_stamp, lines)))
    if len(stamps) * 5 < len(lines) or not any(map(_match_stamp, lines[:6])):
        return False
    if len(stamps) == len(lines) and not any(stamp["text"] for stamp in stamps):
        return False
    if len(stamps) == 1 and not _match_stamp(lines[0]):
        return False
    if all(stamp["end"] or len(stamp["start"]) > 5 or stamp[0][0] in "[(" for stamp in stamps):
        return True
    starts = [parse_seconds(stamp["start"].rstrip("s"), "start") or 0.0 for stamp in stamps]
    return starts == sorted(starts) and (starts[0] < 60 or (len(starts) > 2 and len(lines) > len(starts)))


def read_timestamped(document: Document) -> Iterator[Segment]:
    """Read a segment for each time stamp, with the text after it and on the lines below it."""
    cues: list[Cue] = []
    lines: list[str] | None = None
    lead_seconds = 0.0  # LRC's offset tag shows all lines so many seconds earlier
    title = []
    for number, line in document.content_lines():
        if tag := _LYRICS_TAG.fullmatch(line):
            if tag[1] == "offset" and re.fullmatch(r" ?[+-]?\d{1,9}", tag[2]):
                lead_seconds = int(tag[2]) / 1000
        elif stamp := _match_stamp(line):
            lines = []
            with document.errors_at(number):
                cues += _cues(stamp, number, lines, lead_seconds)
        elif lines is None:
            title.append(line)
        elif not _FOOTER.fullmatch(line):
            lines.append(line)
    if title:
        log.warning(f"{document.path}: {title[0][:60]!r} is above the first time stamp, and is left out.")
    return cues_to_segments(_with_ends(sorted(cues, key=lambda cue: cue.start)))


def _cues(stamp: re.Match[str], number: int, lines: list[str], lead_seconds: float) -> list[Cue]:
    """Return a stamped line's cue, or one for each stamp of a refrain. They share `lines`, which may grow."""
    speaker = stamp.groupdict().get("name")
    text = stamp["text"]
    if "\t" in text:
        speaker, *_, text = text.split("\t")
        if not any(map(str.isalpha, text)):
            raise InputError("of the columns after the times, the last must be the text.")
    if stamp["end"]:
        lines.append(text)
        return [
            Cue(number, *parse_times(stamp["start"].rstrip("s"), stamp["end"].rstrip("s")), lines, speaker)
        ]
    starts = [stamp["start"].rstrip("s")]
    position = 0
    while repeat := _REPEAT_STAMP.match(text, position):
        starts.append(repeat[1])
        position = repeat.end()
    lines.append(_REPEAT_STAMP.sub(" ", text[position:]))
    return [
        Cue(number, max(parse_times(start, start)[0] - lead_seconds, 0.0), None, lines, speaker)
        for start in starts
    ]


def _with_ends(cues: list[Cue]) -> list[Cue]:
    """End each open cue where the next begins. Open cues with the same start are merged."""
    following = dict(pairwise(dict.fromkeys(cue.start for cue in cues)))
    ended: list[Cue] = []
    for cue in cues:
        if cue.end is None and ended and ended[-1].start == cue.start:
            speaker = cue.speaker if cue.speaker == ended[-1].speaker else None
            ended[-1] = replace(ended[-1], lines=ended[-1].lines + cue.lines, speaker=speaker)
        else:
            ended.append(cue if cue.end is not None else replace(cue, end=following.get(cue.start)))
    return ended
