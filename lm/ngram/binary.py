"""The binary n-gram format: the look-up table as it lies in memory, so that it can be memory-mapped."""

import zlib
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from lm.model import Units
from lm.ngram.table import END, UNKNOWN, Table
from lm.support import container
from lm.support.errors import InputError

FORMAT = "lm-ngram"
VERSION = 1
SUFFIX = ".bin"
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
    """Write a model's parts, with a checksum of the table and another of everything else."""
    vocabulary = "\n".join(spellings).encode()
    tokenizer = units.tokenizer or b""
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
    """Return the parts that `write` was given. With `verify`, even a large table's checksum is checked."""
    stored = container.read(path, {FORMAT: VERSION}, mapped=True)
    try:
        rows = stored.arrays["rows"]
        header = stored.header
        verify = verify or rows.nbytes <= VERIFIED_BYTES
        vocabulary = stored.arrays["vocabulary"].tobytes()
        tokenizer = stored.arrays["tokenizer"].tobytes()
        spellings = vocabulary.decode().split("\n")
        bounds, counts = [int(row) for row in header["bounds"]], [int(count) for count in header["counts"]]
        is_intact = (
            header["text_crc32"] == _text_checksum(vocabulary, tokenizer, bounds, counts)
            and _is_consistent(spellings, rows, bounds, counts)
            and (not verify or header["rows_sum"] == _rows_checksum(rows))
        )
    except (LookupError, TypeError, ValueError, OverflowError):
        is_intact = False
    if not is_intact:
        raise InputError(f"{path}: is damaged. Copy it again, or convert it again from the ARPA file.")
    return spellings, Table(rows), bounds, counts, Units(tokenizer or None)


def _is_consistent(spellings: list[str], rows: np.ndarray, bounds: list[int], counts: list[int]) -> bool:
    """Return whether the shapes and bounds agree. The kernels do not check these."""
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
    """Return the sum of the table's words, which is several times faster to compute than a CRC."""
    return int(rows.view(np.uint32).sum(dtype=np.uint32))
