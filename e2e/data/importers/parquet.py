"""Parquet as Hugging Face writes it: a table, perhaps with each recording's bytes in a column."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from e2e.data.importers.archive import Allowance
from e2e.data.importers.columns import roles_of
from e2e.data.importers.tree import is_audio
from lm.support.errors import InputError, some

_ROWS_AT_ONCE = 16
_SUFFIXES = {b"RIFF": ".wav", b"fLaC": ".flac", b"OggS": ".ogg", b"NIST": ".sph"}


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import pyarrow
    import pyarrow.parquet

    try:
        with path.open("rb") as file:
            yield pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"{path}: cannot be read as Parquet ({str(error).strip()[:200]}). "
            "Fetch it again; a clone needs `git lfs pull`."
        ) from error


def _audio_column(table: Any) -> str | None:
    """The column of bytes, or of ``{bytes, path}``; one with a known name before the others."""
    kinds = {field.name: str(field.type) for field in table.schema_arrow}
    holding = [name for name, kind in kinds.items() if re.search(r"^\w*binary|\bbytes: \w*binary", kind)]
    return roles_of(holding).get("audio") or next(iter(holding), None)


def holds_audio(path: Path) -> bool:
    """Whether this is Parquet to be unpacked. A damaged file counts, so that unpacking reports it."""
    if path.suffix.lower() != ".parquet":
        return False
    try:
        with _opened(path) as table:
            return _audio_column(table) is not None
    except InputError:
        return True


def _rows(table: Any, columns: list[str]) -> Iterator[dict[str, Any]]:
    for batch in table.iter_batches(_ROWS_AT_ONCE, columns=columns, use_threads=False):
        yield from batch.to_pylist()


def parquet_rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The header as row 0, then each row's cells as text. Columns of lists and bytes are left out."""
    with _opened(path) as table:
        names = [f.name for f in table.schema_arrow if not re.search("<|binary", str(f.type))]
        yield 0, names
        for number, row in enumerate(_rows(table, names), 1):
            yield number, ["" if row[name] is None else str(row[name]) for name in names]


def unpack_parquet(path: Path, folder: Path, allowance: Allowance) -> None:
    """Write each row's recording into `folder` as it is, and ``metadata.jsonl`` with a line for each row."""
    folder.mkdir(parents=True, exist_ok=True)
    with _opened(path) as table, (folder / "metadata.jsonl").open("w", encoding="utf-8") as listing:
        names, column = table.schema_arrow.names, _audio_column(table) or ""
        roles = roles_of(name for name in names if name != column)
        if "text" not in roles:
            raise InputError(f"{path}: has no column of transcripts, only {some(names, 20)}. Name it `text`.")
        # Times and channels tell where the clip was cut from, and no longer apply.
        kept = {role: roles[role] for role in ("text", "speaker", "split") if role in roles}
        named = [roles["id"]] if "id" in roles else []
        used: set[str] = set()
        for number, row in enumerate(_rows(table, [column, *kept.values(), *named]), 1):
            audio = row[column] if isinstance(row[column], dict) else {"bytes": row[column]}
            fields = {role: row[name] for role, name in kept.items()}
            name = str(audio.get("path") or "")
            if content := audio.get("bytes"):
                allowance.spend(len(content), path)
                name = _file_name(name or str(row[named[0]] if named else number), content)
                name = f"{number}-{name}" if name.lower() in used else name
                used.add(name.lower())
                (folder / name).write_bytes(content)
            line = json.dumps({"file_name": name, **fields}, default=str)
            allowance.spend(len(line), path, files=0)
            listing.write(line + "\n")


def _file_name(written: str, content: bytes) -> str:
    """A harmless name that is taken for audio. Its format will be told from the content anyway."""
    name = re.sub(r"[^\w.-]", "_", re.split(r"[\\/]", written)[-1])[-60:].lstrip(".") or "audio"
    return name if is_audio(name) else name + _SUFFIXES.get(content[:4], ".mp3")
