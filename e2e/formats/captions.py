"""Subtitles: SubRip (SRT) and WebVTT, which are read and written, and SubStation Alpha (ASS, SSA)."""

import html
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from e2e.formats.cue_layout import lay_out_cues
from e2e.formats.cues import WORD_JOINER, Cue, cues_to_segments
from e2e.formats.document import CLOCK, Document, parse_times
from e2e.formats.documents import one_line
from e2e.formats.segment import Segment, sorted_by_start
from lm.support.errors import InputError

if TYPE_CHECKING:
    from e2e.formats.transcript import Transcript

_TIMING = re.compile(rf"(-?\d[\d:.,]*) ?[-–—]+ ?> ?(\S*)(?:\s+\w+:\S+)*|({CLOCK}:?\d*) ?[-–—]+ ?({CLOCK})")
_BROKEN_TIMING = re.compile(r"\d[^>]*-->|\d+:\d\d:\d\d[.,]\d")
_VTT_METADATA = re.compile(r"(NOTE|STYLE|REGION|WEBVTT)(\s|$)")
# SubRip has no escapes. A word joiner after these marks stops them from starting a tag.
_SUBRIP_MARKUP = re.compile(r"[<{\\]|&(?=#?\w+;)|-(?=->)")
_ASS_DEFAULT_FIELDS = "layer,start,end,style,name,marginl,marginr,marginv,effect,text"
_ASS_HIDDEN = re.compile(r"\{[^{}]*\\p[1-9][^{}]*\}[^{]*|\{(?!\\)[^{}]*\}")  # drawings and remarks


class _Block(NamedTuple):
    """A timing line, with its number in the file and the lines of text below it."""

    number: int
    timing: str
    text: list[str]


def is_webvtt(document: Document) -> bool:
    return document.first_line.startswith("WEBVTT")


def is_subrip(document: Document) -> bool:
    return any(">" in line and ":" in line and _TIMING.fullmatch(line) for line in document.sample[:8])


def read_subtitles(document: Document) -> Iterator[Segment]:
    """Read SubRip or WebVTT, tolerating the faults that are common in such files."""
    cues = []
    blocks = list(_blocks(document))
    if document.sample and not blocks and not is_webvtt(document):
        raise InputError(
            f"{document.path}: holds no subtitles. Expected lines like 00:00:01,000 --> 00:00:02,500."
        )
    for number, timing, lines in blocks:
        with document.errors_at(number):
            if not (found := _TIMING.fullmatch(timing)):
                raise InputError("expected times like 00:00:01,000 --> 00:00:02,500.")
            cues.append(Cue(number, *parse_times(found[1] or found[3], found[2] or found[4]), lines))
    return cues_to_segments(cues)


def _blocks(document: Document) -> Iterator[_Block]:
    """Yield each cue's block, without the file's header, notes and counters."""
    is_vtt = is_webvtt(document)
    has_counters = any(map(str.isdigit, document.sample[:2]))
    block: _Block | None = None
    paragraph_lines = 0  # the number of lines since the last empty one
    in_metadata = False  # whether those are a WebVTT header, note, style or region
    for number, written in document.lines:
        line = written.strip()
        if _BROKEN_TIMING.match(line) or (":" in line and ">" in line and _TIMING.fullmatch(line)):
            if block:
                # The line above a timing line may be the new cue's identifier or counter, and not text.
                is_identifier = is_vtt and paragraph_lines == 1 and not in_metadata
                if block.text and (
                    is_identifier or (block.text[-1].isdigit() and (has_counters or paragraph_lines))
                ):
                    block.text.pop()
                yield block
            block = _Block(number, line, [])
            paragraph_lines = 2  # as after a counter and a timing line
            in_metadata = False
        elif line:
            in_metadata |= is_vtt and not paragraph_lines and bool(_VTT_METADATA.match(line))
            paragraph_lines += 1
            if block and not in_metadata:
                block.text.append(line)
        elif not written or (block and block.text):
            paragraph_lines = 0
            in_metadata = False
    if block:
        if has_counters and paragraph_lines == 1 and len(block.text) > 1 and block.text[-1].isdigit():
            block.text.pop()
        yield block


def is_substation(document: Document) -> bool:
    return document.first_line.lower() in ("[script info]", "[events]")


def read_substation(document: Document) -> list[Segment]:
    """Read the Dialogue lines, whose fields a Format line may name."""
    fields = _ASS_DEFAULT_FIELDS.split(",")
    cues = []
    for number, line in document.content_lines():
        kind, _, rest = line.partition(":")
        if kind == "Format" and rest.lower().endswith("text"):
            fields = rest.lower().replace(" ", "").split(",")
        elif kind == "Dialogue":
            with document.errors_at(number):
                row = dict(zip(fields, rest.split(",", len(fields) - 1), strict=False))
                if "text" not in row:
                    raise InputError(f"a Dialogue line has the fields {', '.join(fields)}.")
                text = _ASS_HIDDEN.sub("", row["text"]).replace("\\h", " ")
                speaker = row.get("name", row.get("actor", "")).strip() or None
                cues.append(Cue(number, *parse_times(row.get("start"), row.get("end")), [text], speaker))
    return sorted_by_start(cues_to_segments(cues))


def write_subrip(transcript: "Transcript") -> Iterator[str]:
    """Yield the lines of a SubRip file, in which no text can act as markup."""
    cues = lay_out_cues(transcript.segments, transcript.duration)
    for number, (start, end, lines, _) in enumerate(cues, 1):
        yield str(number)
        yield f"{_timestamp(start, ',')} --> {_timestamp(end, ',')}"
        yield from (_SUBRIP_MARKUP.sub(rf"\g<0>{WORD_JOINER}", line) for line in lines)
        yield ""


def write_webvtt(transcript: "Transcript") -> Iterator[str]:
    """Yield the lines of a WebVTT file, with a voice tag for each speaker. No text can act as markup."""
    yield from ("WEBVTT", "")
    for start, end, lines, speaker in lay_out_cues(transcript.segments, transcript.duration):
        yield f"{_timestamp(start, '.')} --> {_timestamp(end, '.')}"
        first, *rest = (html.escape(line, quote=False) for line in lines or [""])
        voice = f"<v {html.escape(one_line(speaker), quote=False)}>" if speaker else ""
        yield from (voice + first, *rest)
        yield ""


def _timestamp(seconds: float, decimal_mark: str) -> str:
    whole, milliseconds = divmod(round(seconds * 1000), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}{decimal_mark}{milliseconds:03}"
