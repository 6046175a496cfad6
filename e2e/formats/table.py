"""Tables whose header names a column of text: Whisper's TSV, and exports from spreadsheets."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import PurePosixPath
from typing import NamedTuple

from e2e.formats.document import Document, parse_times
from e2e.formats.fields import parse_seconds
from e2e.formats.segment import Segment
from lm.support.errors import InputError

_ROLE_NAMES = {
    "text": "text|transcript(ion)?|sentence|content|caption|hyp(othesis)?|ref(erence)?|prediction",
    "start": "((start|begin|onset|offset|from|tmin)(time)?|sttime|time(stamp|code))(s|secs?|seconds|ms)?",
    "end": "((end|stop|to|tmax)(time)?|entime)(s|secs?|seconds|ms)?",
    "duration": "duration(s|secs?|seconds|ms)?",
    "speaker": "(speaker|spkr?|client)(id|name)?",
    "id": "(utt|utterance)?id|key",
    "audio": "(audio|wav)?(file)?(path|name)|audio|wav|file",
}
_DELIMITERS = "\t,;|"
_HEADER_SEARCH_LINES = 5  # the header is sought among so many first lines
_MILLISECOND = 0.001
_IMPLAUSIBLE_SEGMENT_SECONDS = 100
_INTEGER = re.compile(r"[0-9]{1,15}(?:\.0+)?")


class _Header(NamedTuple):
    """A table's header line. `columns` has the index of each role of `_ROLE_NAMES` that it names."""

    line_number: int
    delimiter: str
    names: list[str]
    columns: dict[str, int]


def _find_header(document: Document) -> _Header | None:
    """Return the header, if one of the first lines names at least two columns that we know."""
    for number, line in document.numbered_sample[:_HEADER_SEARCH_LINES]:
        for delimiter in filter(line.__contains__, _DELIMITERS):
            cells = [re.sub("[^a-z]", "", cell.lower()) for cell in line.split(delimiter)]
            columns = {
                role: column
                for column, cell in reversed(list(enumerate(cells)))
                for role, names in _ROLE_NAMES.items()
                if re.fullmatch(names, cell)
            }
            if "onset" in cells and "offset" in cells:  # where a sound begins and ends
                columns |= {"start": cells.index("onset"), "end": cells.index("offset")}
            if len(columns) > 1 and ("text" in columns or len(columns) == len(cells)):
                return _Header(number, delimiter, cells, columns)
    return None


def is_table(document: Document) -> bool:
    return _find_header(document) is not None


def read_table(document: Document) -> Iterator[Segment]:
    if not (header := _find_header(document)) or "text" not in header.columns:
        raise InputError(f"{document.path}: has no header that names `text`, and `id` or `start` and `end`.")
    header_line, delimiter, names, columns = header
    rows = list(_rows(document, header_line, delimiter))
    unit = _time_unit(names, columns, [cells for _, cells in rows])
    segments = []
    for number, cells in rows:
        with document.errors_at(number):
            if any(cells[len(names) :]):
                raise InputError(
                    f"has more cells than the header. Put text that holds {delimiter!r} in quotes."
                )
            row = {role: cells[column] for role, column in columns.items() if column < len(cells)}
            segments.append(_segment(row, _times(row, columns, unit), number))
    for segment, after in pairwise([*segments, Segment("")]):
        # Without an end, a row lasts until the next one.
        runs_on = segment.end is None and segment.start is not None and (after.start or 0.0) > segment.start
        yield (
            replace(segment, end=after.start) if runs_on and segment.recording == after.recording else segment
        )


def _rows(document: Document, header: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the cells of each row below the line `header`."""
    lines = (line + "\n" for number, line in document.lines if number > header)
    # Tabs need no quotes, so there a quote at the start of a cell may be text.
    is_quoted = delimiter in ",;" or document.first_line.startswith('"')
    quoting = csv.QUOTE_MINIMAL if is_quoted else csv.QUOTE_NONE
    reader = csv.reader(lines, delimiter=delimiter, quoting=quoting, skipinitialspace=True, strict=True)  # type: ignore[arg-type]
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cell.strip("-:") for cell in cells):  # neither empty, nor Markdown's rule
                yield header + reader.line_num, cells
    except csv.Error as error:
        place = document.location(header + reader.line_num)
        raise InputError(f"{place}: the table cannot be read ({error}). Check its quotes.") from error


def _time_unit(names: list[str], columns: dict[str, int], rows: list[list[str]]) -> float:
    """Return the seconds in a unit of the time columns. Whisper writes milliseconds without saying so."""
    if "start" not in columns or "end" not in columns:
        return _MILLISECOND if "start" in columns and names[columns["start"]].endswith("ms") else 1.0
    start, end = columns["start"], columns["end"]
    spans = [(cells[start], cells[end]) for cells in rows if len(cells) > max(start, end)]
    lengths = [float(b) - float(a) for a, b in spans if _INTEGER.fullmatch(a) and _INTEGER.fullmatch(b)]
    must_be_milliseconds = len(lengths) * 2 > len(spans) and sum(
        lengths
    ) >= _IMPLAUSIBLE_SEGMENT_SECONDS * len(lengths)
    return _MILLISECOND if must_be_milliseconds or names[start].endswith("ms") else 1.0


def _times(row: dict[str, str], columns: dict[str, int], unit: float) -> tuple[float | None, float | None]:
    """Return a row's start and end in seconds. The end may be given as a duration."""
    if "start" not in columns:
        return None, None
    start, end = parse_times(row.get("start"), row.get("end" if "end" in columns else "start"))
    if "end" not in columns:
        if (duration := parse_seconds(row.get("duration"), "duration")) is None:
            return round(start * unit, 6), None
        end += duration
    return round(start * unit, 6), round(end * unit, 6)


def _segment(row: dict[str, str], span: tuple[float | None, float | None], number: int) -> Segment:
    is_timed = span[0] is not None
    recording = PurePosixPath(row.get("audio", "").replace("\\", "/")).stem or None
    # Beside times and no audio, an id only numbers the segments.
    name = (row.get("id") if recording or not is_timed else None) or (None if is_timed else recording)
    speaker = row.get("speaker") or None
    return Segment(row.get("text", ""), *span, speaker, id=name, recording=recording, line=number)
