"""Reading labelled clips: from a folder for each class, from a table or a manifest, or from file names."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from e2e.data.importers.columns import column_roles, entry_from_row
from e2e.data.importers.corpus import split_from_name
from e2e.data.importers.parquet import parquet_rows
from e2e.data.importers.sheets import DELIMITERS, Rows, delimited_rows, workbook_sheets
from e2e.data.importers.tables import TABLE_SUFFIXES
from e2e.data.importers.tree import FileTree, fold_name, is_audio, open_tree
from e2e.data.manifest import Utterance
from e2e.formats.fields import parse_row, parse_string
from lm.support.errors import InputError, abbreviated_list
from lm.support.textfile import numbered_lines

log = logging.getLogger(__name__)

_MANIFEST_SUFFIXES = (".jsonl", ".json")
_HEADER_SEARCH_ROWS = 30
_FOLDER_COLUMN = "folder"
# Public corpora whose file names say who speaks. One of these applies only if every name matches it.
_PUBLISHED_NAMES = (
    r"(?P<speaker>\d\d)[ab]\d\d[WLEAFTN][a-f]",  # EmoDB
    r"(?:0\d-){6}(?P<speaker>\d\d)",  # RAVDESS
    r"(?P<speaker>\d{4})_[A-Z]{3}_[A-Z]{3}_[A-Z]{1,2}",  # CREMA-D
    r"(?P<speaker>[0-9a-f]{8})_nohash_\d+",  # Speech Commands
    r"(?P<digit>\d)_(?P<speaker>george|jackson|lucas|nicolas|theo|yweweler)_\d+",  # FSDD
)


@dataclass(frozen=True)
class LabelledClip:
    """A clip with its class. `is_test` is set if the source puts it in a test set."""

    utterance: Utterance
    label: str
    is_test: bool = False


@dataclass(frozen=True)
class _Row:
    """A clip before its label is chosen. `where` is its place, and `table` the file that lists it."""

    where: str
    cells: dict[str, object]
    table: Path | None = None


def read_labelled_clips(
    source: Path, label_column: str | None = None, pattern: str | None = None, ignore: Path | None = None
) -> list[LabelledClip]:
    """Return the clips of a folder, a table or a manifest, each with its label.

    Args:
        source: A table, a manifest, or a folder. A folder's tables are read if they have the `label_column`.
        label_column: The column that holds the labels. By default that is the pattern's group ``label``
            if it has one, and otherwise a clip's folder.
        pattern: A regular expression that is searched for in each clip's path. Its named groups are columns.
        ignore: A folder inside `source` to pass over.

    Raises:
        InputError: If a clip has no label, or the classes cannot be learnt.
    """
    tree = open_tree(source, ignore)
    rows = _table_rows(tree, label_column)
    if not rows and not tree.file:
        rows = [_Row(str(path), {"audio": str(path)}) for path in tree.recordings]
    if not rows:
        raise InputError(
            f"{source}: has no clips. Name a folder with a folder of recordings for each class, or a table "
            "or manifest whose header names a column of audio files."
        )
    names = _name_pattern(pattern, rows)
    column = label_column or ("label" if names and "label" in names.groupindex else _FOLDER_COLUMN)
    clips = []
    for row in rows:
        try:
            clips.append(_labelled_clip(row, column, names, tree))
        except InputError as error:
            raise InputError(f"{row.where}: {error}") from error
    _check_classes(clips, source)
    return clips


def _table_rows(tree: FileTree, label_column: str | None) -> list[_Row]:
    """Return the rows of the source if it is a file, or else of its tables that have the label's column."""
    if tree.file:
        return [] if is_audio(tree.file.name) else list(_rows_of(tree.file))
    tables: dict[Path, list[_Row]] = {}
    for path in tree.files_ending_in(*TABLE_SUFFIXES, ".jsonl") if label_column else ():
        rows = list(_rows_of(path))
        if any(_column_named(label_column or "", row.cells) for row in rows):
            tables[path] = rows
    has_splits = any(tree.split_of(path) == "train" for path in tables)  # then all.csv repeats their rows
    return [row for path, rows in tables.items() if tree.split_of(path) or not has_splits for row in rows]


def _rows_of(path: Path) -> Iterator[_Row]:
    suffix = path.suffix.lower()
    if suffix in _MANIFEST_SUFFIXES:
        for number, line in numbered_lines(path):
            try:
                yield from [_Row(f"{path}:{number}", parse_row(line), path)] if line.strip() else []
            except InputError as error:
                raise InputError(f"{path}:{number}: {error}") from error
    elif suffix in (".xlsx", ".xlsm"):
        for _, rows in workbook_sheets(path):
            yield from _rows_below_header(rows, path)
    elif suffix == ".parquet":
        yield from _rows_below_header(parquet_rows(path), path)
    else:
        readings = (list(_rows_below_header(delimited_rows(path, mark), path)) for mark in DELIMITERS)
        yield from max(readings, key=lambda rows: len(rows[0].cells) if rows else 0)


def _rows_below_header(rows: Rows, path: Path) -> Iterator[_Row]:
    """Yield a table's rows. Its header is the first row that names a column of audio files, or of ids."""
    for _, cells in islice(rows, _HEADER_SEARCH_ROWS):
        names = [cell.strip() for cell in cells]
        if {"audio", "id"} & column_roles(names).keys():
            for number, values in rows:
                if any(value.strip() for value in values) and values != cells:
                    padded = values + [""] * len(names)
                    yield _Row(f"{path}:{number}", dict(zip(names, padded, strict=False)), path)


def _column_named(name: str, cells: dict[str, object]) -> str | None:
    return next((column for column in cells if fold_name(column) == fold_name(name)), None)


def _audio_column(cells: dict[str, object]) -> str:
    roles = column_roles(cells)
    return roles.get("audio") or roles.get("id") or "audio_filepath"


def _name_pattern(pattern: str | None, rows: Sequence[_Row]) -> re.Pattern[str] | None:
    """Return the user's pattern, or else that of the public corpus whose file names these are."""
    if pattern is None:
        files = [str(row.cells.get(_audio_column(row.cells))).replace("\\", "/") for row in rows]
        published = (re.compile(rf"(?:^|/){stem}\.\w+$") for stem in _PUBLISHED_NAMES)
        return next((names for names in published if all(map(names.search, files))), None)
    try:
        names = re.compile(pattern)
    except re.error as error:
        raise InputError(f"--pattern {pattern}: is not a regular expression ({error}).") from error
    if not names.groupindex:
        raise InputError(f"--pattern {pattern}: has no named group. Write one as in (?P<speaker>[a-z]+).")
    return names


def _labelled_clip(
    row: _Row, label_column: str, names: re.Pattern[str] | None, tree: FileTree
) -> LabelledClip:
    # The importer asks for a transcript, so it is given an empty one.
    roles = column_roles(row.cells) | {"audio": _audio_column(row.cells), "text": ""}
    entry = entry_from_row(row.cells | {"": ""}, roles, row.where, row.table or tree.root / "table", tree)
    audio = Path(entry.audio)
    relative = audio.relative_to(tree.root) if audio.is_relative_to(tree.root) else audio
    from_name: dict[str, str] = {}
    if names:
        if not (match := names.search(relative.as_posix())):
            raise InputError(f"--pattern {names.pattern} does not match the path {relative.as_posix()}.")
        from_name = match.groupdict("")
    cells = {**from_name, **row.cells, _FOLDER_COLUMN: row.cells.get(_FOLDER_COLUMN, audio.parent.name)}
    if not (column := _column_named(label_column, cells)):
        raise InputError(
            f"there is no column `{label_column}`, only {abbreviated_list(cells, 12)}. Give --label one of "
            "those, or take it from the file names with --pattern."
        )
    value = cells[column]
    written = (
        "" if value is None else parse_string(str(value).lower() if type(value) is bool else value, column)
    )
    if not (label := unicodedata.normalize("NFC", " ".join(written.split()))):
        raise InputError(f"`{column}` is empty. Give the clip a label, or take it out.")
    # The clip's own folder may be a class that is called "test" or "train".
    split = entry.split or (tree.split_of(row.table) if row.table else split_from_name(*relative.parts[:-2]))
    speaker = entry.speaker or from_name.get("speaker") or None
    channel = entry.channel if isinstance(entry.channel, int) else None
    utterance = Utterance(
        entry.id or audio.stem, entry.audio, "", entry.duration, entry.offset, speaker, channel
    )
    return LabelledClip(utterance, label, split == "test")


def _check_classes(clips: Sequence[LabelledClip], source: Path) -> None:
    counts = Counter(clip.label for clip in clips if not clip.is_test)
    labels = {clip.label for clip in clips}
    spellings = Counter(map(fold_name, labels))
    if alike := sorted(label for label in labels if spellings[fold_name(label)] > 1):
        log.warning(
            f"{source}: these differ only in case, but are separate classes: {abbreviated_list(alike)}."
        )
    if len(labels) == 1:
        raise InputError(
            f"{source}: has only one class, {clips[0].label}, and a classifier needs at least two. Give each "
            "class a folder of its own, name a table's column of labels with --label, or take them from the "
            "file names, as in --pattern '(?P<label>[^/_]+)_'."
        )
    if rare := sorted(label for label in labels if counts[label] < 2):
        which = f"the class {rare[0]} has" if len(rare) == 1 else f"the classes {abbreviated_list(rare)} have"
        amount = "only one clip" if all(counts[label] for label in rare) else "at most one clip"
        raise InputError(
            f"{source}: {which} {amount} to train on. A class needs at least two, so that one can be held "
            "out. Add clips, take the class out, or correct its spelling."
        )
