"""Plain text: on each line the words alone, or an id and the words, as in Kaldi's ``text``."""

import re
from collections.abc import Iterator
from itertools import groupby
from typing import TYPE_CHECKING

from e2e.formats.document import Document, escape_id, unescape_id
from e2e.formats.documents import one_line
from e2e.formats.segment import Segment
from e2e.formats.speaker_labels import SpeakerLabels
from e2e.hypothesis import join_words

if TYPE_CHECKING:
    from e2e.formats.transcript import Transcript

# An id has digits with letters or a leading zero, or an inner underscore. It is not 2nd, 1980s or 24-hour.
_ID = re.compile(r"(?!\d+(?:[a-z]{1,2}|-[a-z]+)$)(?=.*\d|.+_.)(?=.*[^\W\d]|0\d|\d+-\d+-\d)[\w#~/.+-]*\w")
_COUNTER = re.compile(r"(\d{1,3})[.):]?\s+\W*[^\W\d]")


def has_tabbed_ids(document: Document) -> bool:
    """Detect the lines of `write_with_id`. An empty transcript leaves its id alone on the line."""
    first_cells = [line.partition("\t")[0] for line in document.sample]
    are_ids = all(" " not in cell and cell[-1] != ":" for cell in first_cells) and len(
        set(first_cells)
    ) == len(first_cells)
    return are_ids and any("\t" in line for line in document.sample)


def is_numbered(document: Document) -> bool:
    """Return whether the lines are counted, as ``1. yes``, ``2. no`` and ``3. stop`` are."""
    counts = [int(found[1]) for line in document.sample if (found := _COUNTER.match(line))]
    return len(document.sample) > 2 and counts in ([*range(n, n + len(document.sample))] for n in (0, 1))


def is_kaldi(document: Document) -> bool:
    """Return whether each line starts with a different id, which is not also among the spoken words."""
    if is_numbered(document):
        return True
    rows = [line.split() for line in document.sample]
    first_words = {row[0] for row in rows}
    other_words = {word for row in rows for word in row[1:]}
    if (
        not other_words
        or len(first_words) < len(rows)
        or not all(_ID.fullmatch(first[:200]) for first in first_words)
    ):
        return has_tabbed_ids(document)
    if len(rows) == 1:
        return document.path.stem in (*first_words, "text") or has_tabbed_ids(document)
    return len(first_words & other_words) * 2 < len(first_words)


def read_kaldi(document: Document) -> Iterator[Segment]:
    for number, line in document.content_lines():
        name, *text = line.split(maxsplit=1)
        yield Segment("".join(text), id=unescape_id(name), line=number)


def plain_lines(document: Document) -> Iterator[tuple[int, str | None, str]]:
    """Yield the number, the speaker and the text of each line that holds more than a speaker's label.

    In a dialogue, a turn lasts until the next label.
    """
    labels = SpeakerLabels(document.sample, captions=False)
    is_labelled = any(labels.split(line)[0] for line in document.sample)
    current_speaker = None
    for number, line in document.lines:
        text = line.strip()
        speaker, text = labels.split(text) if is_labelled else (None, text)
        if speaker and (labels.has_several_speakers or not text):
            current_speaker = speaker
        if text:
            yield number, speaker or current_speaker, text


def read_plain(document: Document) -> Iterator[Segment]:
    return (Segment(text, speaker=speaker, line=number) for number, speaker, text in plain_lines(document))


def write_plain(transcript: "Transcript") -> Iterator[str]:
    """Yield the whole text as one line or, if it has speakers, a line for each turn."""
    if not any(segment.speaker for segment in transcript.segments):
        yield transcript.text
        return
    spoken = (segment for segment in transcript.segments if segment.text)
    for speaker, turn in groupby(spoken, lambda segment: segment.speaker):
        text = one_line(join_words([segment.text for segment in turn]))
        yield f"{one_line(speaker)}: {text}" if speaker else text


def write_with_id(transcript: "Transcript") -> Iterator[str]:
    """Yield the recording's id, a tab and the text, so that several recordings can share a file."""
    return (f"{escape_id(transcript.id)}\t{line}" for line in write_plain(transcript))
