"""XML transcripts: Timed Text (TTML, DFXP), and the ``.trs`` files of the Transcriber annotation tool."""

import html
import re
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from e2e.formats.cues import Cue, cues_to_segments
from e2e.formats.document import Document, parse_times
from e2e.formats.fields import parse_seconds
from e2e.formats.segment import Segment
from lm.support.errors import InputError

_OFFSET_TIME = re.compile(r"(\d{1,18}(?:\.\d+)?)(h|ms|m|s|f|t)")
_CLOCK_WITH_FRAMES = re.compile(r"(\d+:\d\d:\d\d):(\d{1,4}(?:\.\d+)?)")
_MAX_DEPTH = 50
_DEFAULT_FRAMES_PER_SECOND = 30


def parse_xml(document: Document) -> Element:
    """Return the root element. Refuses entities and deep nesting, which could exhaust the memory."""
    text = document.text()
    if "<!ENTITY" in text:  # they can make a small file fill the memory
        raise InputError(f"{document.path}: defines XML entities, which are not read. Write them out.")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        place = document.location(error.position[0])
        raise InputError(f"{place}: not valid XML ({error.msg.partition(':')[0]}).") from error
    level = [root]
    for _ in range(_MAX_DEPTH):
        level = [child for element in level for child in element]
    if level:
        raise InputError(f"{document.path}: the XML is nested more than {_MAX_DEPTH} deep.")
    return root


def _opens_with(document: Document, tag: str) -> bool:
    return document.first_line.startswith("<") and bool(
        re.search(rf"<{tag}[\s>]", " ".join(document.sample[:10]))
    )


def _without_namespace(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: Element) -> dict[str, str]:
    return {_without_namespace(name): value for name, value in element.items()}


def is_timed_text(document: Document) -> bool:
    return _opens_with(document, "(?:tt:)?tt")


def read_timed_text(document: Document) -> Iterator[Segment]:
    root = parse_xml(document)
    try:
        rates = _attributes(root)
        frame_rate = parse_seconds(rates.get("frameRate"), "frameRate") or _DEFAULT_FRAMES_PER_SECOND
        tick_rate = parse_seconds(rates.get("tickRate"), "tickRate") or 1
        units = {"h": 3600, "m": 60, "s": 1, "ms": 0.001, "f": 1 / frame_rate, "t": 1 / tick_rate}
        return cues_to_segments(list(_cues(root, 0.0, None, units)))
    except InputError as error:
        raise InputError(f"{document.path}: {error}") from error


def _cues(element: Element, origin: float, end: float | None, units: dict[str, float]) -> Iterator[Cue]:
    """Yield the cues under an element, whose times count from `origin`, the start of its parent."""
    fields = _attributes(element)
    start = origin + _parse_time(fields.get("begin", "0s"), units)
    if "end" in fields:
        end = origin + _parse_time(fields["end"], units)
    elif "dur" in fields:
        end = start + _parse_time(fields["dur"], units)
    tag = _without_namespace(element.tag)
    has_timed_spans = any("begin" in span.attrib for span in element)
    if tag == "span" or (tag == "p" and (end is not None or not has_timed_spans)):
        yield Cue(0, *parse_times(start, end), [_cue_text(element)], fields.get("agent"))
    elif tag != "head":
        for child in element:
            yield from _cues(child, start, end, units)


def _parse_time(written: str, units: dict[str, float]) -> float:
    """Parse a TTML time as seconds. `units` has the seconds in each of its metrics."""
    if offset := _OFFSET_TIME.fullmatch(written):
        return float(offset[1]) * units[offset[2]]
    clock, frames = found.groups() if (found := _CLOCK_WITH_FRAMES.fullmatch(written)) else (written, 0)
    return (parse_seconds(clock, "time") or 0.0) + float(frames) * units["f"]


def _cue_text(element: Element) -> str:
    """Return an element's text, escaped as in WebVTT and with its line breaks."""
    if _without_namespace(element.tag) in ("br", "metadata"):
        return "<br>"
    inner = (_cue_text(child) + html.escape(child.tail or "") for child in element)
    return html.escape(element.text or "") + "".join(inner)


def is_transcriber(document: Document) -> bool:
    return _opens_with(document, "Trans")


def read_transcriber(document: Document) -> Iterator[Segment]:
    """Read the turns, cut at their Sync marks. A turn in which people speak at once gets no speaker."""
    root = parse_xml(document)
    names = {speaker.get("id"): speaker.get("name") for speaker in root.iter("Speaker")}
    for turn in root.iter("Turn"):
        starts = [turn.get("startTime")]
        texts = [[turn.text or ""]]
        for mark in turn:
            if mark.tag == "Sync":
                starts.append(mark.get("time"))
                texts.append([])
            texts[-1].append(mark.tail or "")
        for start, end, pieces in zip(starts, [*starts[1:], turn.get("endTime")], texts, strict=True):
            if text := " ".join(" ".join(pieces).split()):
                with document.errors_at(0):
                    yield Segment(text, *parse_times(start, end), names.get(turn.get("speaker")))
