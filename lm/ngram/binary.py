"""The binary form: a table as it lies in memory, in a container that is mapped and not read."""

import zlib
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from lm.model import Units
from lm.ngram.table import END, UNKNOWN, Table
from lm.support import container
from lm.support.errors import InputError

FORMAT, VERSION, SUFFIX = "lm-ngram", 1, ".bin"
VERIFIED_BYTES = 128 << 20
"""Larger tables are not checked on opening, which would mean reading them whole."""


def write(
    path: Path,
    spellings: Sequence[str],
    table: Table,
    bounds: Sequence[int],
    counts: Sequence[int],
    units: Units,
) -> None:
    vocabulary, tokenizer = "\n".join(spellings).encode(), units.tokenizer or b""
    header = {
        "bounds": list(bounds),
        "counts": list(counts),
        "text_crc32": _text_checksum(vocabulary, tokenizer, bounds, counts),
        "rows_sum": _rows_checksum(table.rows),
    }
    arrays = {
        "rows": table.rows,
        "vocabulary": np.frombuffer(vocabulary, np.uint8),
        "tokenizer": np.frombuffer(tokenizer, np.uint8),
    }
    container.Container(FORMAT, VERSION, header, arrays).write(path)


def read(path: str | Path, verify: bool) -> tuple[list[str], Table, list[int], list[int], Units]:
    """What `write` was given. With `verify` the table is checked however large it is."""
    stored = container.read(path, {FORMAT: VERSION}, mapped=True)
    try:
        rows, header = stored.arrays["rows"], stored.header
        verify = verify or rows.nbytes <= VERIFIED_BYTES
        vocabulary, tokenizer = stored.arrays["vocabulary"].tobytes(), stored.arrays["tokenizer"].tobytes()
        spellings = vocabulary.decode().split("\n")
        bounds, counts = [int(row) for row in header["bounds"]], [int(count) for count in header["counts"]]
        is_whole = (
            header["text_crc32"] == _text_checksum(vocabulary, tokenizer, bounds, counts)
            and _fit_together(spellings, rows, bounds, counts)
            and (not verify or header["rows_sum"] == _rows_checksum(rows))
        )
    except (LookupError, TypeError, ValueError, OverflowError):
        is_whole = False
    if not is_whole:
        raise InputError(f"{path}: is damaged. Copy it again, or convert it again from the ARPA file.")
    return spellings, Table(rows), bounds, counts, Units(tokenizer or None)


def _fit_together(spellings: list[str], rows: np.ndarray, bounds: list[int], counts: list[int]) -> bool:
    """All that the kernels take on trust."""
    return (
        rows.dtype == np.int32
        and rows.flags.aligned
        and rows.shape == (bounds[-1] + 1, 3)
        and bounds[:2] == [0, 1 + len(spellings)]
        and len(bounds) == len(counts) + 1
        and all(first <= end for first, end in pairwise(bounds))
        and END in spellings
        and UNKNOWN in spellings
    )


def _text_checksum(vocabulary: bytes, tokenizer: bytes, bounds: Sequence[int], counts: Sequence[int]) -> int:
    return zlib.crc32(vocabulary + tokenizer + np.array([*bounds, *counts], "<i8").tobytes())


def _rows_checksum(rows: np.ndarray) -> int:
    """A plain sum, which runs at the speed of memory: several times that of a CRC."""
    return int(rows.view(np.uint32).sum(dtype=np.uint32))
