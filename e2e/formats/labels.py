"""Lines of ``START END TEXT``: Audacity's labels, Fisher and Switchboard, TIMIT, and HTK's label files."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import PurePosixPath

from e2e.formats.document import Document, parse_times
from e2e.formats.segment import Segment
from e2e.formats.speaker_labels import SpeakerLabels
from lm.support.errors import InputError

_NUMBER = r"\d{1,15}(?:[.,]\d+)?"
_LABEL = re.compile(
    rf"(?:(?P<id>[^\W\d]\S*\d)\s+)?(?P<start>{_NUMBER})\s+(?P<end>{_NUMBER})(?:\s+(?P<text>.*))?"
)
# Audacity puts a label's frequencies on a line of their own, after a backslash.
_COMMENT_MARKS = ("#", "\\")
_AUDACITY = re.compile(r"\d+[.,]\d{6}\t\d+[.,]\d{6}(?:\t[\d ]*)?")
_CALL_SIDE = re.compile(r"([AB])\d?:\s*")
_SCORED_WORD = re.compile(r"(\S+)(?:\s+-?\d[\d.]*)?")
_SILENCE_LABELS = {"sil", "sp", "pau", "h#", "epi", "!enter", "!exit", "sent-start", "sent-end"}
_MANY_SAMPLES = 1000  # smaller numbers may well be spoken ones


def _sample_labels(document: Document) -> tuple[list[re.Match[str]], int]:
    """Return the sample's lines that are labels, and the number of its lines that are not comments."""
    lines = [line for line in document.sample if not line.startswith(_COMMENT_MARKS)]
    return list(filter(None, map(_LABEL.fullmatch, lines))), len(lines)


def _has_integer_times(row: re.Match[str]) -> bool:
    return (row["start"] + row["end"]).isdigit()


def _has_words(rows: list[re.Match[str]]) -> bool:
    return any(character.isalpha() for row in rows for character in row["text"] or "")


def is_labels_in_seconds(document: Document) -> bool:
    rows, count = _sample_labels(document)
    if len(rows) * 2 <= count or all(map(_has_integer_times, rows)):
        return False
    return _has_words(rows) or all(_AUDACITY.fullmatch(row[0]) for row in rows)


def read_labels_in_seconds(document: Document) -> Iterator[Segment]:
    """Read a segment from each label. A ``.lab`` file of single words is one utterance, without times."""
    segments = list(document.parse_lines(_timed_label))
    if all(_SCORED_WORD.fullmatch(segment.text) for segment in segments) and document.suffix == ".lab":
        yield Segment(_without_silences([segment.text for segment in segments]), line=1)
        return
    labels = SpeakerLabels([segment.text for segment in segments], captions=False)
    is_call = all(_CALL_SIDE.match(segment.text) for segment in segments)
    for segment in segments:
        if is_call and (side := _CALL_SIDE.match(segment.text)):
            yield replace(segment, text=segment.text[side.end() :], channel=side[1])
        elif segment.text.lower() not in _SILENCE_LABELS:
            speaker, text = labels.split(segment.text)
            yield replace(segment, text=text, speaker=speaker)


def _match_label(line: str) -> re.Match[str]:
    if not (row := _LABEL.fullmatch(line)):
        raise InputError("expected a start, an end and the text, as on the other lines.")
    return row


def _timed_label(line: str, number: int) -> Segment | None:
    if line.startswith(_COMMENT_MARKS):
        return None
    row = _match_label(line)
    *speaker, text = (row["text"] or "").split("\t")
    if len(speaker) > 1 or (speaker and not any(map(str.isalpha, text))):
        raise InputError("has more columns than start, end, speaker and text. Name them in a header line.")
    return Segment(text, *parse_times(row["start"], row["end"]), "".join(speaker) or None, line=number)


def is_labels_in_samples(document: Document) -> bool:
    """Detect labels with integer times. Unlike spoken numbers, those rise from line to line."""
    rows, count = _sample_labels(document)
    if (
        len(rows) * 2 <= count
        or not _has_words(rows)
        or any(row["id"] or not _has_integer_times(row) for row in rows)
    ):
        return False
    spans = [(int(row["start"]), int(row["end"])) for row in rows]
    if any(end < start for start, end in spans) or spans != sorted(spans):
        return False
    if document.suffix in (".lab", ".wrd") or "\t" in document.first_line:
        return True
    if len(spans) == 1:
        return spans[0][1] - spans[0][0] >= _MANY_SAMPLES and (spans[0][0] == 0 or spans[0][1] > 9999)
    return spans[-1][1] >= _MANY_SAMPLES or all(a[1] == b[0] for a, b in pairwise(spans))


def read_labels_in_samples(document: Document) -> Iterator[Segment]:
    """Read all labels as one untimed utterance, as integers may count samples, milliseconds or 100 ns."""
    rows = document.parse_lines(
        lambda line, _: None if line.startswith(_COMMENT_MARKS) else Segment(_match_label(line)["text"] or "")
    )
    texts = [row.text for row in rows]
    yield Segment(
        _without_silences(texts) if all(map(_SCORED_WORD.fullmatch, texts)) else " ".join(texts), line=1
    )


def _without_silences(labels: list[str]) -> str:
    """Join the first word of each label, leaving out the labels for silence."""
    words = (word for label in labels for word in label.split()[:1])
    return " ".join(word for word in words if word.lower() not in _SILENCE_LABELS)


def is_mlf(document: Document) -> bool:
    return document.first_line == "#!MLF!#"


def read_mlf(document: Document) -> Iterator[Segment]:
    """Read HTK's master label file (MLF): each utterance is a quoted name, a word a line and a stop."""
    name = None
    first_line = 0
    labels: list[str] = []
    for number, line in document.content_lines():
        if name is None and line.startswith('"') and line.endswith('"'):
            name = PurePosixPath(line.strip('"').replace("\\", "/")).stem
            first_line = number
            labels = []
        elif name is not None and line == ".":
            yield Segment(_without_silences(labels), id=name, recording=name, line=first_line)
            name = None
        elif name is not None:
            label = (row["text"] or "") if (row := _LABEL.fullmatch(line)) else line
            if not _SCORED_WORD.fullmatch(label) or label == "///":
                document.report_error(number, "expected one word, perhaps with its times and score.")
            labels.append(label)
        elif line != "#!MLF!#":
            raise InputError(
                f'{document.location(number)}: expected a file\'s name in quotes, like "*/a1.lab".'
            )
    if name is not None:
        document.report_error(
            first_line, f"the labels of {name} do not end with a line that holds a full stop."
        )
