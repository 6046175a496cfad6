"""Timed Text (TTML, DFXP) and Transcriber's .trs."""

import html
import re
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from e2e.formats.cues import Cue, spoken
from e2e.formats.document import Document, times
from e2e.formats.fields import parse_seconds
from e2e.formats.segment import Segment
from lm.support.errors import InputError

_OFFSET = re.compile(r"(\d{1,18}(?:\.\d+)?)(h|ms|m|s|f|t)")
_FRAMES = re.compile(r"(\d+:\d\d:\d\d):(\d{1,4}(?:\.\d+)?)")
_DEEPEST = 50


def parse_xml(document: Document) -> Element:
    text = document.text()
    if "<!ENTITY" in text:  # they can make a small file fill the memory
        raise InputError(f"{document.path}: defines XML entities, which are not read. Write them out.")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        place = document.place(error.position[0])
        raise InputError(f"{place}: not valid XML ({error.msg.partition(':')[0]}).") from error
    level = [root]
    for _ in range(_DEEPEST):
        level = [child for element in level for child in element]
    if level:
        raise InputError(f"{document.path}: the XML is nested more than {_DEEPEST} deep.")
    return root


def _opens_with(document: Document, tag: str) -> bool:
    return document.first.startswith("<") and bool(re.search(rf"<{tag}[\s>]", " ".join(document.sample[:10])))


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.items()}


def is_timed_text(document: Document) -> bool:
    return _opens_with(document, "(?:tt:)?tt")


def read_timed_text(document: Document) -> Iterator[Segment]:
    root = parse_xml(document)
    try:
        rates = _attributes(root)
        frame, tick = (parse_seconds(rates.get(name), name) for name in ("frameRate", "tickRate"))
        units = {"h": 3600, "m": 60, "s": 1, "ms": 0.001, "f": 1 / (frame or 30), "t": 1 / (tick or 1)}
        return spoken(list(_paragraphs(root, 0.0, None, units)))
    except InputError as error:
        raise InputError(f"{document.path}: {error}") from error


def _paragraphs(element: Element, origin: float, end: float | None, units: dict[str, float]) -> Iterator[Cue]:
    """An element's times count from its parent's start."""
    fields = _attributes(element)
    start = origin + _time(fields.get("begin", "0s"), units)
    if "end" in fields:
        end = origin + _time(fields["end"], units)
    elif "dur" in fields:
        end = start + _time(fields["dur"], units)
    tag, has_timed_spans = _local(element.tag), any("begin" in span.attrib for span in element)
    if tag == "span" or (tag == "p" and (end is not None or not has_timed_spans)):
        yield Cue(0, *times(start, end), [_shown(element)], fields.get("agent"))
    elif tag != "head":
        for child in element:
            yield from _paragraphs(child, start, end, units)


def _time(written: str, units: dict[str, float]) -> float:
    if offset := _OFFSET.fullmatch(written):
        return float(offset[1]) * units[offset[2]]
    clock, frames = found.groups() if (found := _FRAMES.fullmatch(written)) else (written, 0)
    return (parse_seconds(clock, "time") or 0.0) + float(frames) * units["f"]


def _shown(element: Element) -> str:
    if _local(element.tag) in ("br", "metadata"):
        return "<br>"
    inner = (_shown(child) + html.escape(child.tail or "") for child in element)
    return html.escape(element.text or "") + "".join(inner)


def is_transcriber(document: Document) -> bool:
    return _opens_with(document, "Trans")


def read_transcriber(document: Document) -> Iterator[Segment]:
    """A turn is cut at its Sync marks. Where people speak at once, it names no one speaker."""
    root = parse_xml(document)
    names = {speaker.get("id"): speaker.get("name") for speaker in root.iter("Speaker")}
    for turn in root.iter("Turn"):
        starts, texts = [turn.get("startTime")], [[turn.text or ""]]
        for mark in turn:
            if mark.tag == "Sync":
                starts.append(mark.get("time"))
                texts.append([])
            texts[-1].append(mark.tail or "")
        for start, end, pieces in zip(starts, [*starts[1:], turn.get("endTime")], texts, strict=True):
            if text := " ".join(" ".join(pieces).split()):
                with document.at(0):
                    yield Segment(text, *times(start, end), names.get(turn.get("speaker")))
