"""Subtitles: SubRip, WebVTT, and SubStation Alpha."""

import html
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from e2e.formats.cue_layout import lay_out_cues
from e2e.formats.cues import WORD_JOINER, Cue, spoken
from e2e.formats.document import CLOCK, Document, times
from e2e.formats.segment import Segment, in_order
from lm.support.errors import InputError

if TYPE_CHECKING:
    from e2e.formats.transcript import Transcript

_TIMING = re.compile(rf"(-?\d[\d:.,]*) ?[-–—]+ ?> ?(\S*)(?:\s+\w+:\S+)*|({CLOCK}:?\d*) ?[-–—]+ ?({CLOCK})")
_BROKEN_TIMING = re.compile(r"\d[^>]*-->|\d+:\d\d:\d\d[.,]\d")
_ASIDE = re.compile(r"(NOTE|STYLE|REGION|WEBVTT)(\s|$)")
# SubRip has no escapes. A word joiner after these marks stops them from starting a tag.
_SUBRIP_MARKUP = re.compile(r"[<{\\]|&(?=#?\w+;)|-(?=->)")
_ASS_FIELDS = "layer,start,end,style,name,marginl,marginr,marginv,effect,text"
_ASS_UNSHOWN = re.compile(r"\{[^{}]*\\p[1-9][^{}]*\}[^{]*|\{(?!\\)[^{}]*\}")  # drawings and remarks


def is_webvtt(document: Document) -> bool:
    return document.first.startswith("WEBVTT")


def is_subrip(document: Document) -> bool:
    return any(">" in line and ":" in line and _TIMING.fullmatch(line) for line in document.sample[:8])


def read_cues(document: Document) -> Iterator[Segment]:
    cues = []
    blocks = list(_blocks(document))
    if document.sample and not blocks and not is_webvtt(document):
        raise InputError(
            f"{document.path}: holds no subtitles. Expected lines like 00:00:01,000 --> 00:00:02,500."
        )
    for number, timing, lines in blocks:
        with document.at(number):
            if not (found := _TIMING.fullmatch(timing)):
                raise InputError("expected times like 00:00:01,000 --> 00:00:02,500.")
            cues.append(Cue(number, *times(found[1] or found[3], found[2] or found[4]), lines))
    return spoken(cues)


def _blocks(document: Document) -> Iterator[tuple[int, str, list[str]]]:
    """Each timing line with its number and the text below it. Headers, notes and counters fall away."""
    is_vtt, is_counted = is_webvtt(document), any(map(str.isdigit, document.sample[:2]))
    block: tuple[int, str, list[str]] | None = None
    paragraph, is_aside = 0, False  # the lines since the last empty one, and whether they are a note
    for number, written in document.lines:
        line = written.strip()
        if _BROKEN_TIMING.match(line) or (":" in line and ">" in line and _TIMING.fullmatch(line)):
            if block:
                is_name = is_vtt and paragraph == 1 and not is_aside
                if block[2] and (is_name or (block[2][-1].isdigit() and (is_counted or paragraph))):
                    block[2].pop()
                yield block
            block, paragraph, is_aside = (number, line, []), 2, False
        elif line:
            is_aside |= is_vtt and not paragraph and bool(_ASIDE.match(line))
            paragraph += 1
            if block and not is_aside:
                block[2].append(line)
        elif not written or (block and block[2]):
            paragraph, is_aside = 0, False
    if block:
        if is_counted and paragraph == 1 and len(block[2]) > 1 and block[2][-1].isdigit():
            block[2].pop()
        yield block


def is_substation(document: Document) -> bool:
    return document.first.lower() in ("[script info]", "[events]")


def read_substation(document: Document) -> list[Segment]:
    fields, cues = _ASS_FIELDS.split(","), []
    for number, line in document.filled():
        kind, _, rest = line.partition(":")
        if kind == "Format" and rest.lower().endswith("text"):
            fields = rest.lower().replace(" ", "").split(",")
        elif kind == "Dialogue":
            with document.at(number):
                row = dict(zip(fields, rest.split(",", len(fields) - 1), strict=False))
                if "text" not in row:
                    raise InputError(f"a Dialogue line has the fields {', '.join(fields)}.")
                text = _ASS_UNSHOWN.sub("", row["text"]).replace("\\h", " ")
                speaker = row.get("name", row.get("actor", "")).strip() or None
                cues.append(Cue(number, *times(row.get("start"), row.get("end")), [text], speaker))
    return in_order(spoken(cues))


def write_subrip(transcript: "Transcript") -> Iterator[str]:
    """Yield the lines of a SubRip file, in which no text can act as markup."""
    for number, (start, end, lines) in enumerate(lay_out_cues(transcript.segments, transcript.duration), 1):
        yield str(number)
        yield f"{_timestamp(start, ',')} --> {_timestamp(end, ',')}"
        yield from (_SUBRIP_MARKUP.sub(rf"\g<0>{WORD_JOINER}", line) for line in lines)
        yield ""


def write_webvtt(transcript: "Transcript") -> Iterator[str]:
    """Yield the lines of a WebVTT file, in which no text can act as markup."""
    yield from ("WEBVTT", "")
    for start, end, lines in lay_out_cues(transcript.segments, transcript.duration):
        yield f"{_timestamp(start, '.')} --> {_timestamp(end, '.')}"
        yield from (html.escape(line, quote=False) for line in lines)
        yield ""


def _timestamp(seconds: float, decimal_mark: str) -> str:
    whole, milliseconds = divmod(round(seconds * 1000), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}{decimal_mark}{milliseconds:03}"
