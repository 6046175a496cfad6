"""The formats of NIST's scoring tools: STM, CTM and trn."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING

from e2e.audio.channels import channel_name
from e2e.formats.document import Document, escape_id, parse_times, unescape_id
from e2e.formats.markup import strip_markup
from e2e.formats.segment import Segment
from e2e.hypothesis import Word
from lm.support.errors import InputError

if TYPE_CHECKING:
    from e2e.formats.transcript import Transcript

_DECIMAL = r"\d*\.\d+"
_NUMBER = r"(?:\d*\.\d+|\d+)"
_CTM = re.compile(rf"\S+\s+\S+\s+(?:{_DECIMAL}\s+{_NUMBER}\s+|\d+\s+{_DECIMAL}\s+(?!\d))\S+(?:\s+\S+){{0,3}}")
_STM = re.compile(
    rf"\S+\s+(?:\S+\s+\S+\s+(?:{_DECIMAL}\s+{_NUMBER}|\d+\s+{_DECIMAL})|[AB12]\s+(?!\d+\s)\S+\s+\d+\s+\d+)(?:\s|$)"
)
_STM_LABEL = re.compile(r"<[^<>\s]*>(?:\s+|$)")
# Sphinx tools put a score after the id, and sentence marks around the words.
_TRN_ID = re.compile(r"\(\s*([^\s()]+)(?:\s+-?\d+)?\s*\)")
_SENTENCE_MARK = re.compile(r"</?s>")


def is_ignored(text: str) -> bool:
    """Return whether an STM segment's text asks that its stretch be left out of scoring."""
    return "ignore_time_segment_in_scoring" in text.lower()


def is_stm(document: Document) -> bool:
    return document.most_lines_match(_STM.match)


def read_stm(document: Document) -> Iterator[Segment]:
    return document.parse_lines(_stm_segment)


def _stm_segment(line: str, number: int) -> Segment:
    if len(fields := line.split(maxsplit=5)) < 5:
        raise InputError("an STM line is: recording, channel, speaker, start, end, and the words.")
    recording, channel, speaker, start, end = fields[:5]
    text = "".join(fields[5:])
    if label := _STM_LABEL.match(text):
        text = text[label.end() :]
    return Segment(
        text, *parse_times(start, end), speaker, channel, recording=unescape_id(recording), line=number
    )


def is_ctm(document: Document) -> bool:
    return document.most_lines_match(_CTM.fullmatch)


def read_ctm(document: Document) -> Iterator[Segment]:
    """Read one segment for each recording and channel, with its words in order of time."""
    words_by_channel = defaultdict(list)
    first_lines: dict[tuple[str, str], int] = {}
    for number, line in document.content_lines():
        try:
            name, channel, word = _ctm_word(line)
        except ValueError:
            document.report_error(
                number, "a CTM line is: id, channel, start, duration, word, and perhaps a confidence."
            )
        else:
            first_lines.setdefault((name, channel), number)
            words_by_channel[name, channel].append(word)
    for (name, channel), words in words_by_channel.items():
        words.sort(key=lambda word: word.start)
        text = " ".join(word.text for word in words)
        number = first_lines[name, channel]
        yield Segment(text, channel=channel, id=name, recording=name, words=tuple(words), line=number)


def _ctm_word(line: str) -> tuple[str, str, Word]:
    """Return a line's recording, channel and word. Raises ValueError if it is malformed."""
    name, channel, start, duration, text, *rest = line.split()
    confidence = float(rest[0]) if rest and rest[0].upper() != "NA" else 1.0
    if not math.isfinite(float(start) + float(duration) + confidence):
        raise ValueError(line)
    return unescape_id(name), channel, Word(text, float(start), float(start) + float(duration), confidence)


def write_ctm(transcript: "Transcript") -> Iterator[str]:
    """Yield a line for each word: recording, channel, start, duration, word and confidence."""
    recording, channel = recording_and_channel(transcript)
    recording = recording_field(recording)
    for word in transcript.words:
        start, end = round(word.start, 3), round(word.end, 3)
        text = _as_field(word.text)
        yield f"{recording} {channel} {start:.3f} {end - start:.3f} {text} {word.confidence:.4f}"


def recording_and_channel(transcript: "Transcript") -> tuple[str, str]:
    """Return a transcript's recording and channel as NIST's formats name them."""
    if transcript.channel is None:
        return transcript.id, "1"
    channel = channel_name(transcript.channel)
    return transcript.id.removesuffix(f"-{channel}"), channel


def recording_field(name: str) -> str:
    """Return a recording's name as a line's first field: without spaces, and unlike a comment."""
    return _as_field(escape_id(name))


def _as_field(text: str) -> str:
    return "_".join(text.split())


def is_trn(document: Document) -> bool:
    """Return whether most lines end in an id in parentheses, and not in a sound such as ``(applause)``."""
    return document.most_lines_match(lambda line: (found := _trn_id(line)) and strip_markup(found[0]))


def read_trn(document: Document) -> Iterator[Segment]:
    return document.parse_lines(_trn_segment)


def _trn_segment(line: str, number: int) -> Segment:
    """Parse a line. As in sclite, the speaker is the id up to its first hyphen, or else underscore."""
    if not (found := _trn_id(line)):
        raise InputError("a trn line ends with its id in parentheses: yes (a1).")
    speaker, mark, _ = found[1].partition("-" if "-" in found[1] else "_")
    text = _SENTENCE_MARK.sub("", line[: found.start()]).strip()
    return Segment(text, speaker=speaker if mark else None, id=found[1], line=number)


def _trn_id(line: str) -> re.Match[str] | None:
    return _TRN_ID.fullmatch(line, max(line.rfind("("), 0))
