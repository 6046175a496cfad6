"""A versioned file of JSON Lines that only grows, so that a kill loses at most its last line."""

import json
from collections.abc import Iterator, Set
from contextlib import suppress
from pathlib import Path
from typing import Any

from lm.support.errors import InputError

VERSION = 1


def read_journal(path: Path, keys: Set[str]) -> Iterator[dict[str, Any]]:
    """Yield the whole rows that have these `keys`, oldest first. A missing file has none."""
    with suppress(FileNotFoundError), path.open("rb") as file:
        for line in file:
            try:
                row = json.loads(line)
            except (ValueError, RecursionError):
                continue
            if isinstance(row, dict) and row.get("version", VERSION) != VERSION:
                raise InputError(
                    f"{path}: has format version {row['version']}; this release reads {VERSION}. Upgrade."
                )
            if isinstance(row, dict) and keys <= row.keys():
                yield row


def append_to_journal(path: Path, row: dict[str, Any]) -> None:
    """Add a row in a single write. It starts with the line end, in case the row before was cut off."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        file.write(b"\n" + json.dumps({"version": VERSION} | row).encode())
