"""Tables with a path and a text column: any CSV, TSV or xlsx, Common Voice, LJ Speech, Hugging Face."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, dropwhile, islice
from pathlib import Path

from e2e.data.importers.cells import has_sentences, may_be_speakers, may_be_text, spoken_column
from e2e.data.importers.columns import entry_of, is_label, names_labels, roles_of
from e2e.data.importers.corpus import Corpus, split_named
from e2e.data.importers.parquet import holds_audio, parquet_rows
from e2e.data.importers.sheets import DELIMITERS, Rows, delimited_rows, workbook_sheets
from e2e.data.importers.tree import Tree, audio_stem, is_audio
from e2e.formats import SUFFIXES
from lm.support.errors import InputError

_WORKBOOKS = (".xlsx", ".xlsm")
TABLES = (".csv", ".tsv", ".psv", ".tab", ".csv.gz", ".tsv.gz", ".parquet", *_WORKBOOKS)
_PREVIEW = 30
"""Rows in which the header is looked for."""

_Preview = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class _Table:
    """`rows` are those below the header. Columns without a header are named by their number."""

    names: list[str]
    roles: dict[str, str]
    rows: Rows
    delimiter: str
    sheet: str = ""
    has_header: bool = True


def read_tables(tree: Tree) -> Corpus | None:
    if not (found := _find_tables(tree)):
        return None
    corpus = Corpus(_layout(next(iter(found.values()))[0]))
    paths = _common_voice_files(list(found)) if corpus.layout == "Common Voice" else list(found)
    for path in tree.choose(paths, corpus):
        for table in found[path]:
            with corpus.noting():
                _read_table(table, path, tree, corpus)
    names, suffixes = {path.name for path in found}, {path.suffix for path in found} - {".txt", ".list"}
    for path, error in tree.unreadable.items():
        if path.name in names or (path.suffix in suffixes and split_named(path.name)):
            corpus.problems.append(error)
        elif path.suffix in suffixes and corpus.layout != "Common Voice":
            corpus.notes.append(f"Not read: {error}")
    return corpus


def _find_tables(tree: Tree) -> dict[Path, list[_Table]]:
    lists = [path for path in tree.ending(".txt", ".list") if tree.file or not tree.is_sidecar(path)]
    found: dict[Path, list[_Table]] = {}
    for path in tree.ending(*TABLES) + lists:
        with tree.probing(path):
            if tables := list(_tables_in(path, tree)):
                found[path] = tables
            elif path not in lists:
                raise InputError(
                    f"{path}: cannot tell which columns hold the audio files and the transcripts. "
                    "Head them `path` and `text`."
                )
    # A table without a known header may hold any kind of label, so surer transcripts come first.
    headed = [path for path in found if any(table.has_header for table in found[path])]
    if headed:
        return {path: found[path] for path in found if path in headed or split_named(path.name)}
    found = {path: found[path] for path in found if tree.file or not names_labels(path)}
    return {} if not tree.file and any(map(tree.is_sidecar, tree.ending(*SUFFIXES))) else found


def _layout(table: _Table) -> str:
    if {"client_id", "path", "sentence"} <= set(table.names):
        return "Common Voice"
    if table.roles["audio"] == "file_name":
        return "Hugging Face audio folder"
    if table.has_header:
        return "table"
    is_lj = table.delimiter == "|" and table.roles["text"] == table.names[-1]
    if is_lj and "speaker" in table.roles:
        return "text-to-speech list with speakers"
    return "LJ Speech" if is_lj else f"table with the transcripts in {table.roles['text']}"


def _common_voice_files(paths: list[Path]) -> list[Path]:
    """The three splits, or else all validated clips; never those that listeners rejected or did not hear."""
    splits = [path for path in paths if split_named(path.name)]
    if any(path.stem == "train" and len(list(islice(delimited_rows(path, "\t"), 2))) > 1 for path in splits):
        return splits
    validated = [path for path in paths if path.stem == "validated"]
    return validated or paths


def _tables_in(path: Path, tree: Tree) -> Iterator[_Table]:
    if path.suffix.lower() == ".parquet":
        rows = iter(()) if holds_audio(path) else parquet_rows(path)
        if table := _by_header(list(islice(rows, 2)), rows, ""):
            yield table
        return
    if path.suffix.lower() in _WORKBOOKS:
        for sheet, rows in workbook_sheets(path):
            preview = list(islice(rows, _PREVIEW))
            if table := _by_header(preview, rows, "") or _by_content(preview, rows, "", path, tree):
                yield replace(table, sheet=sheet)
        return
    previews = {delimiter: list(islice(_filled(path, delimiter), _PREVIEW)) for delimiter in DELIMITERS}
    for recognize in (_by_header, partial(_by_content, path=path, tree=tree)):
        for delimiter, preview in previews.items():
            if table := recognize(preview, islice(_filled(path, delimiter), _PREVIEW, None), delimiter):
                yield table
                return


def _filled(path: Path, delimiter: str) -> Rows:
    return (row for row in delimited_rows(path, delimiter) if any(cell.strip() for cell in row[1]))


def _by_header(preview: _Preview, rest: Rows, delimiter: str) -> _Table | None:
    for position, (_, cells) in enumerate(preview):
        names = [cell.strip() for cell in cells]
        roles, below = roles_of(names), preview[position + 1 :]
        first_row = zip(names, below[0][1] if below else (), strict=False)
        files = next((name for name, cell in first_row if is_audio(cell.strip())), None)
        audio = roles.get("audio") or files or roles.get("id")
        if audio and "text" in roles and not any(map(is_audio, names)):
            return _Table(names, roles | {"audio": audio}, chain(below, rest), delimiter)
    return None


def _by_content(preview: _Preview, rest: Rows, delimiter: str, path: Path, tree: Tree) -> _Table | None:
    """Without a known header: the column that names recordings, and the only other one with words."""
    cells = ((row, column) for _, row in preview if len(row) > 1 for column in range(len(row)))
    first, audio = next(((row, at) for row, at in cells if _names_audio(row[at], tree)), ([], 0))
    # Above `first` may be a title and a header, or rows of missing files: those have digits in their names.
    body = list(dropwhile(lambda row: row[1] is not first and not _has_digits(row[1], audio), preview))
    rows = [row for _, row in body if len(row) > max(audio, 1)]
    width = min(map(len, rows)) if first else 0
    columns = {at: [row[at].strip() for row in rows] for at in range(width) if at != audio}
    header = next((row for _, row in reversed(preview[: len(preview) - len(body)]) if len(row) >= width), [])
    worded = [at for at in columns if may_be_text(columns[at]) and not (header and is_label(header[at]))]
    if columns and not worded and header and all(is_label(header[at]) for at in columns):
        raise InputError(
            f"{path}: there is no text: the columns are {', '.join(header)}. Add one headed `text`."
        )
    if not worded or (len(worded) > 1 and delimiter != "|"):
        return None
    names = [f"column {at + 1}" for at in range(width)]
    text = spoken_column({at: columns[at] for at in worded})
    known = {role: names[header.index(name)] for role, name in roles_of(header[:width]).items()}
    roles = known | {"audio": names[audio], "text": names[text]}
    if delimiter == "|" and not header and has_sentences(columns[text]):
        speakers = [at for at in columns if at != text and may_be_speakers(columns[at])]
        roles |= {"speaker": names[speakers[0]]} if speakers else {}
    return _Table(names, roles, chain(body, rest), delimiter, has_header=False)


def _has_digits(row: list[str], column: int) -> bool:
    is_title = sum(map(bool, row)) < 2
    return not is_title and column < len(row) and any(map(str.isdigit, row[column]))


def _names_audio(cell: str, tree: Tree) -> bool:
    name = cell.strip().replace("\\", "/").rpartition("/")[2]
    return audio_stem(name) in tree.audio or (is_audio(name) and not set(name) & set(DELIMITERS))


def _read_table(table: _Table, path: Path, tree: Tree, corpus: Corpus) -> None:
    place = f"{path}, sheet {table.sheet}, row " if table.sheet else f"{path}:"
    split = split_named(table.sheet) or tree.split_of(path)
    for number, cells in table.rows:
        if [cell.strip() for cell in cells] != table.names:
            with corpus.noting(where := f"{place}{number}"):
                entry = entry_of(_named(cells, table), table.roles, where, path, tree)
                corpus.entries.append(replace(entry, split=entry.split or split))


def _named(cells: list[str], table: _Table) -> dict[str, str]:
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
