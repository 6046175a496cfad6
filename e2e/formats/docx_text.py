"""The text of a Word document (.docx), as lines that any transcript format can be read from."""

import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from e2e.formats.speaker_labels import is_speaker_name
from lm.support.errors import InputError
from lm.support.textfile import MAX_TEXT, open_bytes

# Tracked insertions lie in runs too, while tracked deletions have no `w:t`.
_RUNS = ".//w:r[not(ancestor::w:del or ancestor::w:moveFrom or ancestor::w:txbxContent)]"
_HEADING_STYLES = ("Title", "Subtitle", "Heading")


def docx_lines(path: str | Path) -> list[str]:
    """Return a line for each paragraph and table row, with tracked changes accepted.

    Titles, headings, page headers, comments and text boxes are left out.
    """
    import docx

    with open_bytes(path) as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_TEXT:
                    raise InputError(f"{path}: is too large for a transcript. Save it as plain text.")
            return "\n".join(_blocks(docx.Document(file))).splitlines()
        except (InputError, MemoryError):
            raise
        except Exception as error:  # python-docx passes on whatever its zip and XML parsers raise
            raise InputError(
                f"{path}: not readable as a Word document ({error}). Save it as .docx or as plain text."
            ) from error


def _blocks(document: Any) -> Iterator[str]:
    """Yield the text of each paragraph and table row."""
    from docx.table import Table

    headings = {style.style_id for style in document.styles if (style.name or "").startswith(_HEADING_STYLES)}
    for block in document.iter_inner_content():
        if isinstance(block, Table):
            yield from _table_lines([list(map(_cell_text, row.cells)) for row in block.rows])
        # A heading that ends in a colon names the speaker of the turn below it.
        elif block._p.style not in headings or block.text.rstrip().endswith(":"):
            yield _paragraph_text(block)


def _table_lines(rows: list[list[str]]) -> Iterator[str]:
    """Yield a table's rows with tabs between the cells, or as ``Ann: words`` if it has names beside words."""
    rows = [row for row in rows if any(row)]
    has_names = all(len(row) == 2 and is_speaker_name(row[0].rstrip(": ")) for row in rows if row[0])
    # The table reader understands a header such as `Speaker` and `Text`.
    if has_names and not (rows and rows[0][0].lower() in ("speaker", "id")):
        return (f"{name.rstrip(': ')}: {text}" if name else text for name, *_, text in rows)
    return ("\t".join(row).strip() for row in rows)


def _cell_text(cell: Any) -> str:
    return " ".join(word for paragraph in cell.paragraphs for word in _paragraph_text(paragraph).split())


def _paragraph_text(paragraph: Any) -> str:
    return "".join(run.text for run in paragraph._p.xpath(_RUNS))
