"""Words alone, or after an id as in Kaldi's ``text``."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from e2e.formats.document import Document
from e2e.formats.segment import Segment
from e2e.formats.speakers import Labels

if TYPE_CHECKING:
    from e2e.formats.transcript import Transcript

# Digits with letters or a leading zero, or an underscore within; but not 2nd, 1980s or 24-hour.
_ID = re.compile(r"(?!\d+(?:[a-z]{1,2}|-[a-z]+)$)(?=.*\d|.+_.)(?=.*[^\W\d]|0\d|\d+-\d+-\d)[\w#~/.+-]*\w")
_COUNTER = re.compile(r"(\d{1,3})[.):]?\s+\W*[^\W\d]")


def has_tabbed_ids(document: Document) -> bool:
    """As `e2e transcribe` writes several recordings. An empty transcript leaves the id alone on its line."""
    heads = [line.partition("\t")[0] for line in document.sample]
    are_ids = all(" " not in head and head[-1] != ":" for head in heads) and len(set(heads)) == len(heads)
    return are_ids and any("\t" in line for line in document.sample)


def is_numbered(document: Document) -> bool:
    """Whether the lines are counted, as ``1. yes``, ``2. no`` and ``3. stop`` are."""
    counts = [int(found[1]) for line in document.sample if (found := _COUNTER.match(line))]
    return len(document.sample) > 2 and counts in ([*range(n, n + len(document.sample))] for n in (0, 1))


def is_kaldi(document: Document) -> bool:
    if is_numbered(document):
        return True
    rows = [line.split() for line in document.sample]
    firsts, later = {row[0] for row in rows}, {word for row in rows for word in row[1:]}
    if not later or len(firsts) < len(rows) or not all(_ID.fullmatch(first[:200]) for first in firsts):
        return has_tabbed_ids(document)
    if len(rows) == 1:
        return document.path.stem in (*firsts, "text") or has_tabbed_ids(document)
    return len(firsts & later) * 2 < len(firsts)


def read_kaldi(document: Document) -> Iterator[Segment]:
    for number, line in document.filled():
        name, *text = line.split(maxsplit=1)
        yield Segment("".join(text), id=name, line=number)


def plain_lines(document: Document) -> Iterator[tuple[int, str | None, str]]:
    """Each filled line's number, speaker and text."""
    labels = Labels(document.sample, captions=False)
    is_labelled = any(labels.split(line)[0] for line in document.sample)
    for number, line in document.lines:
        if line := line.strip():
            yield (number, *labels.split(line)) if is_labelled else (number, None, line)


def read_plain(document: Document) -> Iterator[Segment]:
    return (Segment(text, speaker=speaker, line=number) for number, speaker, text in plain_lines(document))


def write_plain(transcript: "Transcript") -> Iterator[str]:
    yield transcript.text


def write_with_id(transcript: "Transcript") -> Iterator[str]:
    """Yield the recording's id, a tab and the text, so that several recordings can share a file."""
    yield f"{transcript.id}\t{transcript.text}"
