"""Writing a transcript for people to read, in Markdown or Word: paragraphs with time stamps and speakers."""

import io
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from e2e.formats.cue_layout import SENTENCE_ENDS
from e2e.formats.segment import Segment
from e2e.hypothesis import join_words

if TYPE_CHECKING:
    from e2e.formats.transcript import Transcript

_PARAGRAPH_PAUSE_SECONDS = 2.0
_PARAGRAPH_SECONDS = 30.0  # a longer paragraph ends with its sentence, and one twice as long in any case
_MARKDOWN_MARKUP = re.compile(r"[\\`*_\[\]<>&#|~$]")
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
            time_stamp(group[0].span[0]),
            speaker and one_line(speaker),
            one_line(join_words([segment.text for segment in group])),
        )


def time_stamp(seconds: float) -> str:
    minutes, seconds = divmod(int(seconds), 60)
    return f"[{minutes // 60:02}:{minutes % 60:02}:{seconds:02}]"


def _ends_paragraph(group: Sequence[Segment], following: Segment) -> bool:
    last = group[-1]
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
        label = f" **{escaped(speaker)}:**" if speaker else ""
        yield from (f"{stamp}{label} {escaped(text)}", "")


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
        paragraph.add_run(f"{stamp} ").font.color.rgb = RGBColor.from_string("666666")
        if speaker:
            paragraph.add_run(f"{speaker}: ").bold = True
        speech = paragraph.add_run(text)
        if _RIGHT_TO_LEFT.match(text):
            speech.font.rtl = True
            paragraph._p.get_or_add_pPr().append(OxmlElement("w:bidi"))
    document.save(content := io.BytesIO())
    return content.getvalue()
