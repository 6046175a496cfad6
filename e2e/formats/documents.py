"""Transcripts for people to read, in Markdown or Word: paragraphs with time stamps and speakers."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from e2e.formats.cue_layout import SENTENCE_ENDS
from e2e.formats.document import Document
from e2e.formats.fields import parse_seconds
from e2e.formats.segment import Segment
from e2e.hypothesis import join_words

if TYPE_CHECKING:
    from e2e.formats.transcript import Transcript

_PARAGRAPH_PAUSE_SECONDS = 2.0
_PARAGRAPH_SECONDS = 30.0  # a longer paragraph ends with its sentence, and one twice as long in any case
_MARKDOWN_MARKUP = re.compile(r"[\\`*_\[\]<>&#|~$]")
_LIST_MARK = re.compile(r"^(\d*)([-+.)])")
_MARKDOWN_PARAGRAPH = re.compile(
    r"(?=\[\d+:\d\d:\d\d\] |\*\*.+?:\*\* )(?:\[(?P<start>[\d:]+)\] )?(?:\*\*(?P<speaker>.+?):\*\* )?"
)
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_RIGHT_TO_LEFT = re.compile(r"[\W\d]*[\u0590-\u08ff]")


class Paragraph(NamedTuple):
    time_stamp: str
    speaker: str | None
    text: str


def paragraphs(segments: Sequence[Segment]) -> Iterator[Paragraph]:
    """Join segments into paragraphs, which end at a change of speaker, a long pause or a length limit."""
    groups: list[list[Segment]] = []
    for segment in segments:
        if not segment.text.strip():
            continue
        if not groups or _ends_paragraph(groups[-1], segment):
            groups.append([])
        groups[-1].append(segment)
    for group in groups:
        speaker = group[0].speaker
        yield Paragraph(
            "" if group[0].start is None else time_stamp(group[0].start),
            speaker and one_line(speaker),
            one_line(join_words([segment.text for segment in group])),
        )


def time_stamp(seconds: float) -> str:
    minutes, seconds = divmod(int(seconds), 60)
    return f"[{minutes // 60:02}:{minutes % 60:02}:{seconds:02}]"


def _ends_paragraph(group: Sequence[Segment], following: Segment) -> bool:
    last = group[-1]
    if None in (last.end, following.start):
        return True
    limit = _PARAGRAPH_SECONDS if last.text.endswith(SENTENCE_ENDS) else 2 * _PARAGRAPH_SECONDS
    return (
        following.speaker != last.speaker
        or following.span[0] - last.span[1] >= _PARAGRAPH_PAUSE_SECONDS
        or last.span[1] - group[0].span[0] >= limit
    )


def one_line(text: str) -> str:
    """Return a text without line breaks, and without the control characters that XML forbids."""
    return _NOT_IN_XML.sub(" ", text).strip()


def write_markdown(transcript: "Transcript") -> Iterator[str]:
    """Yield a heading and the paragraphs, in which no text can act as markup."""

    def escaped(text: str) -> str:
        return _MARKDOWN_MARKUP.sub(r"\\\g<0>", text)

    yield from (f"# {escaped(one_line(transcript.id))}", "")
    for stamp, speaker, text in paragraphs(transcript.segments):
        label = f"**{escaped(speaker)}:**" if speaker else ""
        # At the start of a line, these marks would begin a list.
        speech = escaped(text) if stamp or label else _LIST_MARK.sub(r"\1\\\2", escaped(text))
        yield from (" ".join(filter(None, [stamp, label, speech])), "")


def is_markdown(document: Document) -> bool:
    """Detect the layout of `write_markdown`: a heading, and paragraphs with time stamps or speakers."""
    body = document.sample[1:]
    has_labels = all(line.startswith("# ") or _MARKDOWN_PARAGRAPH.match(line) for line in body)
    return document.first_line.startswith("# ") and bool(body) and has_labels


def read_markdown(document: Document) -> Iterator[Segment]:
    """Read what `write_markdown` wrote. A paragraph lasts until the next one starts."""

    def unescaped(text: str) -> str:
        return re.sub(r"\\(\W|_)", r"\1", text)

    segments: list[Segment] = []
    recording = None
    for number, line in document.content_lines():
        if line.startswith("# "):
            recording = unescaped(line[2:])
            continue
        label = _MARKDOWN_PARAGRAPH.match(line)
        start = parse_seconds(label["start"], "start") if label else None
        speaker = unescaped(label["speaker"]) if label and label["speaker"] else None
        text = unescaped(line[label.end() if label else 0 :])
        if segments and segments[-1].recording == recording:
            segments[-1] = replace(segments[-1], end=start)
        segments.append(Segment(text, start, None, speaker, recording=recording, line=number))
    return iter(segments)


def write_docx(transcript: "Transcript") -> bytes:
    """Return a Word document. The recording's id is in the page header, so the body holds only the speech."""
    import docx
    from docx.oxml import OxmlElement
    from docx.shared import RGBColor

    document = docx.Document()
    properties = document.core_properties
    properties.author = properties.comments = ""  # the template names its library
    properties.title = document.sections[0].header.paragraphs[0].text = one_line(transcript.id)[:255]
    for stamp, speaker, text in paragraphs(transcript.segments):
        paragraph = document.add_paragraph()
        if stamp:
            paragraph.add_run(f"{stamp} ").font.color.rgb = RGBColor.from_string("666666")
        if speaker:
            paragraph.add_run(f"{speaker}: ").bold = True
        speech = paragraph.add_run(text)
        if _RIGHT_TO_LEFT.match(text):
            speech.font.rtl = True
            paragraph._p.get_or_add_pPr().append(OxmlElement("w:bidi"))
    document.save(content := io.BytesIO())
    return content.getvalue()
