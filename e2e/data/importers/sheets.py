"""Tolerant readers for CSV, TSV and xlsx files, which yield rows of text cells."""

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
"""The limit on a workbook's unpacked XML. A full sheet of a million rows takes about a third of it."""
_MAX_LINES_PER_CELL = 200

Rows = Iterator[tuple[int, list[str]]]
"""The number and the cells of each row."""


def delimited_rows(path: Path, delimiter: str) -> Rows:
    """Yield the rows of a CSV or TSV file. Quotes that do not pair up within a row are ordinary text."""
    pending: list[tuple[int, str]] = []  # the lines of a cell whose quote is still open
    width = 2  # the number of cells in the last complete row
    for number, line in numbered_lines(path):
        if pending and (
            len(pending) > _MAX_LINES_PER_CELL or _are_two_rows(pending[0][1], line, delimiter, width)
        ):
            yield from ((line_number, text.split(delimiter)) for line_number, text in pending)
            pending = []
        pending.append((number, line))
        if (cells := _split_record("\n".join(text for _, text in pending), delimiter)) is not None:
            yield pending[0][0], cells
            pending = []
            if any(cells):
                width = max(len(cells), 2)
    yield from ((line_number, text.split(delimiter)) for line_number, text in pending)


def _split_record(record: str, delimiter: str) -> list[str] | None:
    """Split a record into cells, or return None if a quoted cell continues on the next line."""
    if '"' not in record:
        return record.split(delimiter)
    try:
        return next(csv.reader([record], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error as error:
        if "end of data" in str(error):
            return None
    # Text follows a closing quote. Spaces are trimmed, but in `"Stop," she said` the quotes are text.
    trimmed = re.sub(f'" +(?={re.escape(delimiter)}|$)', '"', record)
    return record.split(delimiter) if trimmed == record else _split_record(trimmed, delimiter)


def _are_two_rows(first: str, second: str, delimiter: str, width: int) -> bool:
    """Whether each line is a complete row, so that a quote left open in `first` is just a character."""
    cells = second.split(delimiter)
    if min(len(cells), first.count(delimiter) + 1) < width:
        return False
    return delimiter in "\t|" or any(is_audio(cell.strip('" ')) for cell in cells)


def workbook_sheets(path: Path) -> Iterator[tuple[str, Rows]]:
    """Return the name and the rows of each visible sheet of an xlsx workbook."""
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
                (sheet.title, list(_sheet_rows(sheet)))
                for sheet in workbook.worksheets
                if sheet.sheet_state == "visible"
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
            yield number, [_displayed_text(cell) for cell in row]


def _displayed_text(cell: Any) -> str:
    """Return a cell as the spreadsheet displays it: 7 in the number format 000 is ``007``."""
    value = cell.value
    if isinstance(value, datetime.timedelta):
        return str(value.total_seconds())
    if type(value) in (int, float) and value % 1 == 0:
        digits = len(cell.number_format) if re.fullmatch("0+", cell.number_format or "") else 1
        return f"{int(value):0{digits}}"
    return "" if value is None else str(value)
