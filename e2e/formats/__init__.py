"""Transcript formats: each format's reader, and beside it its writer if it has one.

`read_transcript` detects a file's format from its content, and returns its `Segment`s. A `Transcript` is
what a recogniser makes of a recording, and `Transcript.save` writes it.
"""

from pathlib import Path

from e2e.formats.data_detection import structure_in
from e2e.formats.document import Document
from e2e.formats.markup import strip_markup
from e2e.formats.reading import FORMATS, detect_format, read_segments
from e2e.formats.segment import Segment
from e2e.formats.transcript import Transcript

__all__ = [
    "DATA_SUFFIXES",
    "FORMATS",
    "SUFFIXES",
    "Segment",
    "Transcript",
    "read_transcript",
    "strip_markup",
    "structure_in",
]

_OWN_SUFFIXES = (suffix for format in FORMATS.values() for suffix in format.suffixes if "json" not in suffix)
SUFFIXES = tuple(dict.fromkeys((".srt", ".vtt", ".lab", ".txt", *_OWN_SUFFIXES, ".wrd", ".docx")))
"""The suffixes of transcript files, in lower case. If a recording has several, the first is preferred."""
DATA_SUFFIXES = (".json", ".jsonl", ".tsv", ".csv", ".xml")
"""The suffixes of files that may hold a transcript, or any other data."""


def read_transcript(
    path: str | Path, format: str | None = None, problems: list[str] | None = None
) -> list[Segment]:
    """Return a file's segments. `format` overrules detection: ``kaldi``, ``trn``, ``stm``, ``plain``, ...

    A faulty segment raises `InputError`. If a list of `problems` is given, it is added there and skipped.
    """
    document = Document(path, problems=problems)
    return list(read_segments(document, format or detect_format(document)))
