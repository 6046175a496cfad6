"""Importer for CSV, TSV, xlsx and Parquet tables, such as those of Common Voice and LJ Speech."""

import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, dropwhile, islice
from pathlib import Path

from e2e.data.importers.column_content import (
    are_names,
    are_recurring_names,
    has_sentences,
    have_same_words,
    may_be_speakers,
    may_be_text,
    transcript_columns,
)
from e2e.data.importers.columns import (
    chosen_column,
    column_roles,
    entry_from_row,
    is_metadata_column,
    is_metadata_file,
    refuse_rival_columns,
    rival_columns_message,
    roles_with_choice,
)
from e2e.data.importers.corpus import ImportedCorpus, split_from_name
from e2e.data.importers.parquet import is_audio_parquet, parquet_rows
from e2e.data.importers.sheets import DELIMITERS, Rows, delimited_rows, workbook_sheets
from e2e.data.importers.tree import FileTree, audio_stem, is_audio
from e2e.formats import SUFFIXES
from lm.support.errors import InputError

_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
TABLE_SUFFIXES = (".csv", ".tsv", ".psv", ".tab", ".csv.gz", ".tsv.gz", ".parquet", *_WORKBOOK_SUFFIXES)
_CLASS_HEADER = re.compile(
    r"(?i)(?:\w+[ _])?(?:label|tag|target|type|name|mood|sentiment|topic|event|scene)s?"
)
_MAX_CLASS_CHARACTERS = 24
_PREVIEW_ROWS = 30
"""The header is looked for in this many rows."""

_Preview = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class _Table:
    """A recognised table, with the `rows` below its header. Without a header, `names` number the columns."""

    names: list[str]
    roles: dict[str, str]
    rows: Rows
    delimiter: str
    sheet: str = ""
    has_header: bool = True
    text_title: str | None = None
    """What the file calls its column of text, where `names` only numbers the columns."""


def read_tables(tree: FileTree) -> ImportedCorpus | None:
    """Import every table that has a column of audio files and a column of transcripts."""
    if not (found := _find_tables(tree)):
        return None
    corpus = ImportedCorpus(_layout_name(next(iter(found.values()))[0]))
    paths = _common_voice_files(list(found)) if corpus.layout == "Common Voice" else list(found)
    for path in tree.select_index_files(paths, corpus):
        for table in found[path]:
            with corpus.collect_problems():
                _read_table(table, path, tree, corpus)
    # An unreadable file is an error if it is named like the tables that were read, and else a warning.
    names = {path.name for path in found}
    suffixes = {path.suffix for path in found} - {".txt", ".list"}
    for path, error in tree.unreadable.items():
        if path.name in names or (path.suffix in suffixes and split_from_name(path.name)):
            corpus.problems.append(error)
        elif path.suffix in suffixes and corpus.layout != "Common Voice":
            corpus.notes.append(f"Skipped {error}")
    return corpus


def _find_tables(tree: FileTree) -> dict[Path, list[_Table]]:
    """Return the tables of transcripts in each file. Only a workbook can hold more than one."""
    text_files = [
        path for path in tree.files_ending_in(".txt", ".list") if tree.file or not tree.is_sidecar(path)
    ]
    found: dict[Path, list[_Table]] = {}
    for path in tree.files_ending_in(*TABLE_SUFFIXES) + text_files:
        with tree.probing(path):
            if tables := list(_tables_in(path, tree)):
                found[path] = tables
            elif path not in text_files:
                raise InputError(
                    f"{path}: cannot tell which columns hold the audio files and the transcripts. "
                    "Head them `path` and `text`, or name the transcripts' column with --text."
                )
    # A table without a known header may hold only metadata, so headed tables and sidecars take priority.
    headed = [path for path in found if any(table.has_header for table in found[path])]
    if headed:
        return {path: found[path] for path in found if path in headed or split_from_name(path.name)}
    found = {path: found[path] for path in found if tree.file or not is_metadata_file(path)}
    return {} if not tree.file and any(map(tree.is_sidecar, tree.files_ending_in(*SUFFIXES))) else found


def _layout_name(table: _Table) -> str:
    """Return the name of the layout that the table's columns suggest, for the report."""
    if {"client_id", "path", "sentence"} <= set(table.names):
        return "Common Voice"
    if table.roles["audio"] == "file_name":
        return "Hugging Face audio folder"
    if table.has_header:
        return "table"
    is_tts_list = table.delimiter == "|" and table.roles["text"] == table.names[-1]
    if is_tts_list and "speaker" in table.roles:
        return "text-to-speech list with speakers"
    return "LJ Speech" if is_tts_list else f"table with the transcripts in {table.roles['text']}"


def _common_voice_files(paths: list[Path]) -> list[Path]:
    """Return Common Voice's three splits, or else ``validated.tsv``, but not its unvalidated clips."""
    splits = [path for path in paths if split_from_name(path.name)]
    if any(path.stem == "train" and len(list(islice(delimited_rows(path, "\t"), 2))) > 1 for path in splits):
        return splits
    validated = [path for path in paths if path.stem == "validated"]
    return validated or paths


def _tables_in(path: Path, tree: FileTree) -> Iterator[_Table]:
    if path.suffix.lower() == ".parquet":
        rows = iter(()) if is_audio_parquet(path) else parquet_rows(path)
        if table := _table_by_header(list(islice(rows, _PREVIEW_ROWS)), rows, "", path, tree):
            yield table
        return
    if path.suffix.lower() in _WORKBOOK_SUFFIXES:
        for sheet, rows in workbook_sheets(path):
            preview = list(islice(rows, _PREVIEW_ROWS))
            if table := _table_by_header(preview, rows, "", path, tree) or _table_by_content(
                preview, rows, "", path, tree
            ):
                yield replace(table, sheet=sheet)
        return
    previews = {
        delimiter: list(islice(_non_empty_rows(path, delimiter), _PREVIEW_ROWS)) for delimiter in DELIMITERS
    }
    for recognize in (_table_by_header, _table_by_content):
        for delimiter, preview in previews.items():
            if table := recognize(
                preview, islice(_non_empty_rows(path, delimiter), _PREVIEW_ROWS, None), delimiter, path, tree
            ):
                yield table
                return


def _non_empty_rows(path: Path, delimiter: str) -> Rows:
    return (row for row in delimited_rows(path, delimiter) if any(cell.strip() for cell in row[1]))


def _table_by_header(
    preview: _Preview, rest: Rows, delimiter: str, path: Path, tree: FileTree
) -> _Table | None:
    """Recognise a table by a header row that names a text column and an audio or id column."""
    for position, (_, cells) in enumerate(preview):
        names = [cell.strip() for cell in cells]
        roles = roles_with_choice(names, tree)
        below = preview[position + 1 :]
        first_row = zip(names, below[0][1] if below else (), strict=False)
        file_column = next((name for name, cell in first_row if is_audio(cell.strip())), None)
        audio = roles.get("audio") or file_column or roles.get("id")
        if audio and "text" in roles and not any(map(is_audio, names)):
            refuse_rival_columns([dict(zip(names, row, strict=False)) for _, row in below], path, tree)
            return _Table(names, roles | {"audio": audio}, chain(below, rest), delimiter)
    return None


def _table_by_content(
    preview: _Preview, rest: Rows, delimiter: str, path: Path, tree: FileTree
) -> _Table | None:
    """Recognise a table without a known header: one column names recordings, and one other holds words."""
    cells = ((row, column) for _, row in preview if len(row) > 1 for column in range(len(row)))
    first_row, audio_column = next(
        ((row, column) for row, column in cells if _names_audio(row[column], tree)), ([], 0)
    )
    # Above `first_row` may be a title and a header, or rows whose audio is missing. Those have digits in
    # their file names, and belong to the body.
    body = list(
        dropwhile(lambda row: row[1] is not first_row and not _has_digits(row[1], audio_column), preview)
    )
    rows = [row for _, row in body if len(row) > max(audio_column, 1)]
    width = min(map(len, rows)) if first_row else 0
    columns = {index: [row[index].strip() for row in rows] for index in range(width) if index != audio_column}
    above_body = preview[: len(preview) - len(body)]
    header = next((row for _, row in reversed(above_body) if len(row) >= width), [])

    names = [f"column {index + 1}" for index in range(width)]
    titles = {index: (header[index].strip() if header else "") or names[index] for index in columns}
    if chosen := chosen_column([*titles.values(), *names], tree):
        text_column = next((index for index in columns if chosen in (titles[index], names[index])), None)
    else:
        text_column = _guess_text_column(columns, titles, delimiter, path)
    if text_column is None:
        return None

    roles = {role: names[header.index(name)] for role, name in column_roles(header[:width]).items()}
    roles |= {"audio": names[audio_column], "text": names[text_column]}
    if delimiter == "|" and not header and has_sentences(columns[text_column]):
        speakers = [index for index in columns if index != text_column and may_be_speakers(columns[index])]
        if speakers:
            roles["speaker"] = names[speakers[0]]
    return _Table(
        names, roles, chain(body, rest), delimiter, has_header=False, text_title=titles[text_column]
    )


def _guess_text_column(
    columns: dict[int, list[str]], titles: dict[int, str], delimiter: str, path: Path
) -> int | None:
    """Return the index of the column of transcripts, or None if no column holds words.

    Raises InputError if the words may be something else, or if several columns have different words.
    """
    metadata = {index for index in columns if is_metadata_column(titles[index])}
    if columns and metadata == columns.keys():
        raise InputError(
            f"{path}: there is no text: the other columns are {', '.join(titles.values())}. "
            "Add one headed `text`."
        )
    candidates = {
        index: column for index, column in columns.items() if index not in metadata and may_be_text(column)
    }
    if not candidates:
        return None
    # Only text-to-speech file lists, which are delimited by |, have several forms of one text.
    best, *others = transcript_columns(candidates) if delimiter == "|" else candidates
    if others and delimiter != "|":
        raise InputError(
            f"{path}: cannot tell which columns hold the audio files and the transcripts: "
            f"{' and '.join(f'`{titles[index]}`' for index in candidates)} hold words. "
            f"Head them `path` and `text`, or choose one, as in --text {shlex.quote(titles[best])}."
        )
    cells = columns[best]
    if rivals := [index for index in others if not have_same_words(cells, columns[index])]:
        raise InputError(rival_columns_message(path, [titles[index] for index in sorted([best, *rivals])]))
    is_class = _CLASS_HEADER.fullmatch(titles[best]) and (are_names(cells) or _are_repeated_phrases(cells))
    if is_class or are_recurring_names(cells):
        raise InputError(
            f"{path}: `{titles[best]}` seems to hold names or class labels, such as {cells[0]!r}, and not "
            f"speech. If these words are what is said, add --text {shlex.quote(titles[best])}."
        )
    return best


def _are_repeated_phrases(cells: list[str]) -> bool:
    """Whether the cells are a few short phrases that recur, as ``dog bark`` and ``car horn`` would."""
    return (
        has_sentences(cells)
        and 2 * len(set(cells)) <= len(cells)
        and max(map(len, cells)) <= _MAX_CLASS_CHARACTERS
    )


def _has_digits(row: list[str], column: int) -> bool:
    """Whether a row has a digit in `column`, and is not a title of one cell."""
    is_title = sum(map(bool, row)) < 2
    return not is_title and column < len(row) and any(map(str.isdigit, row[column]))


def _names_audio(cell: str, tree: FileTree) -> bool:
    """Whether a cell is the stem of one of the corpus's recordings, or an audio file's name."""
    name = cell.strip().replace("\\", "/").rpartition("/")[2]
    return audio_stem(name) in tree.audio_by_stem or (is_audio(name) and not set(name) & set(DELIMITERS))


def _read_table(table: _Table, path: Path, tree: FileTree, corpus: ImportedCorpus) -> None:
    corpus.columns.append(table.text_title or table.roles["text"])
    location = f"{path}, sheet {table.sheet}, row " if table.sheet else f"{path}:"
    split = split_from_name(table.sheet) or tree.split_of(path)
    for number, cells in table.rows:
        if [cell.strip() for cell in cells] != table.names:
            with corpus.collect_problems(where := f"{location}{number}"):
                entry = entry_from_row(_cells_by_name(cells, table), table.roles, where, path, tree)
                corpus.entries.append(replace(entry, split=entry.split or split))


def _cells_by_name(cells: list[str], table: _Table) -> dict[str, str]:
    """Return a row's cells by column name. Surplus cells are joined to a last column that holds the text."""
    width = len(table.names)
    if table.sheet:
        cells = cells + [""] * (width - len(cells))
    elif any(cell.strip() for cell in cells[width:]):
        if table.names[-1] != table.roles["text"]:
            raise InputError(
                f"the row has {len(cells)} cells, not {width}. "
                f"Put quotes around a cell that holds {table.delimiter!r}."
            )
        cells = [*cells[: width - 1], table.delimiter.join(cells[width - 1 :])]
    # Reversed, so that the first of two columns with one name counts.
    return dict(reversed(list(zip(table.names, cells, strict=False))))
