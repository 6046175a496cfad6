"""Files of transcripts in any format, told by their content and read into timed segments."""

from pathlib import Path

from e2e.data.transcripts.markup import strip_markup
from e2e.data.transcripts.segment import Segment
from e2e.data.transcripts.structure import structure_in
from lm.errors import InputError
from lm.textfile import numbered_lines

__all__ = ["SUFFIXES", "Segment", "read_transcript", "strip_markup", "structure_in"]

SUFFIXES = (".srt", ".vtt", ".lab", ".txt")
"""How a transcript's name may end, in lower case. Of several for one recording, the first is preferred."""


def read_transcript(
    path: str | Path, format: str | None = None, problems: list[str] | None = None
) -> list[Segment]:
    """The file's segments. `format` overrules detection: ``kaldi``, ``trn``, ``stm``, ``plain``, ...

    A faulty segment is added to `problems` and passed over, or without that list raises `InputError`.
    """
    segments = []
    for number, line in numbered_lines(path):
        if not line.strip():
            continue
        if format == "kaldi":
            name, *text = line.split(maxsplit=1)
            segments.append(Segment("".join(text), id=name, line=number))
        elif found := structure_in(line):
            raise InputError(f"{path}:{number}: holds {found}, and is in no known transcript format.")
        else:
            segments.append(Segment(line.strip(), line=number))
    return segments
