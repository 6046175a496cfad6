"""Reading Parquet as Hugging Face datasets writes it: a table that may have the audio's bytes in a column."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from e2e.data.importers.archive import UnpackBudget
from e2e.data.importers.columns import column_roles
from e2e.data.importers.tree import is_audio
from lm.support.errors import InputError, abbreviated_list

_ROWS_PER_BATCH = 16
_SUFFIX_BY_MAGIC = {b"RIFF": ".wav", b"fLaC": ".flac", b"OggS": ".ogg", b"NIST": ".sph"}


@contextmanager
def _open_parquet(path: Path) -> Iterator[Any]:
    """Open a Parquet file, and turn pyarrow's errors in the block into InputError."""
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
            "Download it again. A git clone needs `git lfs pull`."
        ) from error


def _audio_column(table: Any) -> str | None:
    """Return the column that holds bytes or ``{bytes, path}``, preferring one with a known name for audio."""
    kinds = {field.name: str(field.type) for field in table.schema_arrow}
    binary_columns = [
        name for name, kind in kinds.items() if re.search(r"^\w*binary|\bbytes: \w*binary", kind)
    ]
    return column_roles(binary_columns).get("audio") or next(iter(binary_columns), None)


def is_audio_parquet(path: Path) -> bool:
    """Whether a file is Parquet with embedded audio. A damaged one counts, so that unpacking reports it."""
    if path.suffix.lower() != ".parquet":
        return False
    try:
        with _open_parquet(path) as table:
            return _audio_column(table) is not None
    except InputError:
        return True


def _rows(table: Any, columns: list[str]) -> Iterator[dict[str, Any]]:
    for batch in table.iter_batches(_ROWS_PER_BATCH, columns=columns, use_threads=False):
        yield from batch.to_pylist()


def parquet_rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield the header as row 0, then each row's cells as text. Columns of lists and bytes are left out."""
    with _open_parquet(path) as table:
        names = [field.name for field in table.schema_arrow if not re.search("<|binary", str(field.type))]
        yield 0, names
        for number, row in enumerate(_rows(table, names), 1):
            yield number, ["" if row[name] is None else str(row[name]) for name in names]


def unpack_parquet(path: Path, folder: Path, budget: UnpackBudget) -> None:
    """Write each row's recording into `folder` unchanged, and list them all in ``metadata.jsonl``."""
    folder.mkdir(parents=True, exist_ok=True)
    with _open_parquet(path) as table, (folder / "metadata.jsonl").open("w", encoding="utf-8") as metadata:
        names = table.schema_arrow.names
        column = _audio_column(table) or ""
        roles = column_roles(name for name in names if name != column)
        if "text" not in roles:
            raise InputError(
                f"{path}: has no column of transcripts, only {abbreviated_list(names, 20)}. Name it `text`."
            )
        # Times and channels tell where the clip was cut from, and no longer apply.
        kept_columns = {role: roles[role] for role in ("text", "speaker", "split") if role in roles}
        id_columns = [roles["id"]] if "id" in roles else []
        used_names: set[str] = set()
        for number, row in enumerate(_rows(table, [column, *kept_columns.values(), *id_columns]), 1):
            audio = row[column] if isinstance(row[column], dict) else {"bytes": row[column]}
            fields = {role: row[name] for role, name in kept_columns.items()}
            name = str(audio.get("path") or "")
            if content := audio.get("bytes"):
                budget.spend(len(content), path)
                name = _file_name(name or str(row[id_columns[0]] if id_columns else number), content)
                if name.lower() in used_names:
                    name = f"{number}-{name}"
                used_names.add(name.lower())
                (folder / name).write_bytes(content)
            line = json.dumps({"file_name": name, **fields}, default=str)
            budget.spend(len(line), path, files=0)
            metadata.write(line + "\n")


def _file_name(written: str, content: bytes) -> str:
    """Return a safe file name with an audio suffix. A wrong suffix is harmless: decoding goes by content."""
    name = re.sub(r"[^\w.-]", "_", re.split(r"[\\/]", written)[-1])[-60:].lstrip(".") or "audio"
    return name if is_audio(name) else name + _SUFFIX_BY_MAGIC.get(content[:4], ".mp3")
