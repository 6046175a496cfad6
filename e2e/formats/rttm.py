"""NIST's RTTM, which says who spoke when. A speaker's turn is a `Segment` without text."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from e2e.formats.document import Document, unescape_id
from e2e.formats.fields import parse_seconds
from e2e.formats.nist import recording_and_channel, recording_field
from e2e.formats.segment import Segment
from lm.support.errors import InputError

if TYPE_CHECKING:
    from e2e.formats.transcript import Transcript

SUFFIX = ".rttm"
_NOT_GIVEN = "<NA>"
_OTHER_TYPES = "SPKR-INFO|SEGMENT|NOSCORE|NO_RT_METADATA|LEXEME|NON-LEX|NON-SPEECH|FILLER|EDIT|IP|SU|CB|A/P"
_OTHER_LINE = re.compile(rf"(?:{_OTHER_TYPES})\s|#", re.IGNORECASE)
_RTTM_LINE = re.compile(rf"(?:SPEAKER|{_OTHER_TYPES})\s.*\s<NA>(?:\s|$)", re.IGNORECASE)
_SPEAKER_FIELD = 7
_MAX_FIELDS = 10
_LAYOUT = "an RTTM line is: SPEAKER, recording, channel, start, duration, <NA>, <NA>, speaker, <NA>, <NA>"


def read_turns(path: str | Path) -> list[Segment]:
    """Return the speakers' turns in an RTTM file, in its order. It may cover several recordings."""
    return list(read_rttm(Document(path)))


def is_rttm(document: Document) -> bool:
    return document.suffix == SUFFIX or document.most_lines_match(_RTTM_LINE.match)


def read_rttm(document: Document) -> Iterator[Segment]:
    """Read the SPEAKER lines, and pass over those of the other types."""
    return document.parse_lines(_turn)


def _turn(line: str, number: int) -> Segment | None:
    if _OTHER_LINE.match(line):
        return None
    fields = line.split()
    if fields[0].upper() != "SPEAKER" or len(fields) <= _SPEAKER_FIELD:
        raise InputError(f"{_LAYOUT}.")
    # A space in a name shifts the fields after it, so the confidence would be no number.
    confidence = "".join(fields[_SPEAKER_FIELD + 1 : _SPEAKER_FIELD + 2])
    if len(fields) > _MAX_FIELDS or not re.fullmatch(r"|<?NA>?|[-+\d.,e]+", confidence, re.IGNORECASE):
        raise InputError(f"{_LAYOUT}. Write the spaces in a name as underscores.")
    _, recording, channel, start, duration, _, _, speaker = fields[: _SPEAKER_FIELD + 1]
    if speaker.upper() == _NOT_GIVEN:
        raise InputError(f"the turn has no speaker: {_LAYOUT}.")
    begin = parse_seconds(start, "start") or 0.0
    end = begin + (parse_seconds(duration, "duration") or 0.0)
    side = None if channel.upper() == _NOT_GIVEN else channel
    return Segment("", begin, end, speaker, side, recording=unescape_id(recording), line=number)


def write_rttm(transcript: "Transcript") -> Iterator[str]:
    """Yield a line for each turn. Without diarization, the segments stand in."""
    return rttm_lines(transcript.turns or transcript.segments, *recording_and_channel(transcript))


def rttm_lines(turns: Iterable[Segment], recording: str, channel: str = "1") -> Iterator[str]:
    """Yield a line for each turn of a recording. The turns may overlap."""
    for turn in turns:
        start, end = (round(time, 3) for time in turn.span)
        speaker = "_".join((turn.speaker or "").split()) or "speaker"
        times = f"{start:.3f} {end - start:.3f}"
        yield f"SPEAKER {recording_field(recording)} {channel} {times} <NA> <NA> {speaker} <NA> <NA>"
