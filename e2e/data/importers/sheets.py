"""Rows of text cells from CSV, TSV and xlsx files, however they were saved."""

import csv
import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from e2e.data.importers.tree import is_audio
from lm.support.errors import InputError
from lm.support.textfile import numbered_lines

DELIMITERS = "\t|;,"
MAX_WORKBOOK_BYTES = 1 << 30
"""Of unpacked XML: a full sheet of a million rows takes about a third of it."""
_MOST_LINES_IN_A_CELL = 200

Rows = Iterator[tuple[int, list[str]]]
"""The number and the cells of each row."""


def delimited_rows(path: Path, delimiter: str) -> Rows:
    """Quotes are read as CSV's where they pair up within one row, and as text where they do not."""
    held: list[tuple[int, str]] = []  # the lines of a cell whose quote is still open
    width = 2
    for number, line in numbered_lines(path):
        if held and (len(held) > _MOST_LINES_IN_A_CELL or _are_two_rows(held[0][1], line, delimiter, width)):
            yield from ((at, text.split(delimiter)) for at, text in held)
            held = []
        held.append((number, line))
        if (cells := _cells("\n".join(text for _, text in held), delimiter)) is not None:
            yield held[0][0], cells
            held, width = [], max(len(cells), 2) if any(cells) else width
    yield from ((at, text.split(delimiter)) for at, text in held)


def _cells(record: str, delimiter: str) -> list[str] | None:
    """None while a quoted cell is open."""
    if '"' not in record:
        return record.split(delimiter)
    try:
        return next(csv.reader([record], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error as error:
        if "end of data" in str(error):
            return None
    # Text follows a closing quote: mere spaces, or else `"Stop," she said`.
    trimmed = re.sub(f'" +(?={re.escape(delimiter)}|$)', '"', record)
    return record.split(delimiter) if trimmed == record else _cells(trimmed, delimiter)


def _are_two_rows(first: str, second: str, delimiter: str, width: int) -> bool:
    """Whether each line is whole by itself, so that a quote left open in `first` is just a character."""
    cells = second.split(delimiter)
    if min(len(cells), first.count(delimiter) + 1) < width:
        return False
    return delimiter in "\t|" or any(is_audio(cell.strip('" ')) for cell in cells)


def workbook_sheets(path: Path) -> Iterator[tuple[str, Rows]]:
    """The name and the rows of each sheet that is not hidden."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
                raise InputError(
                    f"{path}: unpacks to more than {MAX_WORKBOOK_BYTES >> 30} GB. Save it as CSV."
                )
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = [
                (s.title, list(_sheet_rows(s))) for s in workbook.worksheets if s.sheet_state == "visible"
            ]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"{path}: not readable as a workbook ({error}). Save it as xlsx or CSV.") from error
    return ((title, iter(rows)) for title, rows in sheets)


def _sheet_rows(sheet: Any) -> Rows:
    sheet.reset_dimensions()  # some writers state them wrongly
    for number, row in enumerate(sheet.iter_rows(), 1):
        if any(cell.value is not None for cell in row):
            yield number, [_shown(cell) for cell in row]


def _shown(cell: Any) -> str:
    """A cell as the spreadsheet shows it: 7 in the format 000 is ``007``."""
    value = cell.value
    if isinstance(value, datetime.timedelta):
        return str(value.total_seconds())
    if type(value) in (int, float) and value % 1 == 0:
        digits = len(cell.number_format) if re.fullmatch("0+", cell.number_format or "") else 1
        return f"{int(value):0{digits}}"
    return "" if value is None else str(value)
