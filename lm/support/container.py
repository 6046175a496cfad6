"""The file format of every stored model: safetensors arrays under a versioned JSON header.

Nothing in a container is code, and opening one runs nothing from it.
"""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from lm.support.atomic import atomic_path
from lm.support.errors import InputError

_PLAIN_TENSORS_FORMAT = "plain tensors"
_DTYPES = {
    "F64": "<f8", "F32": "<f4", "F16": "<f2", "BOOL": "?",
    "I64": "<i8", "I32": "<i4", "I16": "<i2", "I8": "i1",
    "U64": "<u8", "U32": "<u4", "U16": "<u2", "U8": "u1",
}  # fmt: skip


@dataclass(frozen=True)
class Container:
    """The content of a model file: the name and version of its format, a JSON header, and named arrays."""

    format: str
    version: int
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def write(self, path: str | Path) -> None:
        """Write the file atomically, with a checksum of the header and the arrays."""
        arrays = {name: np.asarray(array, order="C") for name, array in self.arrays.items()}
        header = json.dumps(self.header, ensure_ascii=False)
        metadata = {
            "format": self.format,
            "version": str(self.version),
            "header": header,
            "crc32": _checksum(header, arrays),
        }
        with atomic_path(path) as temporary:
            temporary.write_bytes(save(arrays, metadata))


def is_container(path: str | Path) -> bool:
    """Whether the file starts like a safetensors file. It may still be cut off or damaged."""
    with Path(path).open("rb") as file:
        start = file.read(10)
    return start[4:] == b'\0\0\0\0{"'


def format_of(path: str | Path) -> str | None:
    """Return the name of a container's format, or None for another kind of file. A pickle is refused."""
    path = Path(path)
    if path.is_file() and (is_container(path) or _is_pickle(path)):
        return _metadata(path).get("format", _PLAIN_TENSORS_FORMAT)
    return None


def read(path: str | Path, versions: Mapping[str, int], *, mapped: bool = False) -> Container:
    """Open a container. `versions` gives each acceptable format and its newest known version.

    With `mapped` the arrays are paged in on use, and so their checksum is not verified.
    """
    path = Path(path)
    metadata = _metadata(path)
    found = metadata.get("format", _PLAIN_TENSORS_FORMAT)
    if found not in versions:
        raise InputError(f"{path}: holds {found}, not {' or '.join(versions)}.")
    try:
        version = int(metadata["version"])
        if version < 1:
            raise ValueError(f"version {version}")
        if version > versions[found]:
            raise InputError(
                f"{path}: has format version {version}, newer than this release reads "
                f"({versions[found]}). Upgrade e2e-asr."
            )
        arrays = _map_arrays(path)
        if not mapped:
            arrays = {name: array.copy() for name, array in arrays.items()}
            if _checksum(metadata["header"], arrays) != metadata["crc32"]:
                raise InputError(f"{path}: is damaged (its checksum is wrong). Copy it again.")
        return Container(found, version, dict(json.loads(metadata["header"])), arrays)
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: is damaged (bad header: {error}). Copy it again.") from error


def _is_pickle(path: Path) -> bool:
    """Whether the file starts like a pickle or a zip archive, as PyTorch checkpoints do."""
    with path.open("rb") as file:
        return file.read(4).startswith((b"PK\3\4", b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"))


def _metadata(path: Path) -> dict[str, str]:
    if not path.is_file():
        raise InputError(f"{path}: {'is a folder, not a model file' if path.is_dir() else 'no such file'}.")
    if not is_container(path):
        if _is_pickle(path):
            raise InputError(
                f"{path}: is a pickle or a PyTorch checkpoint, which could run code and is never loaded. "
                "Use the model file that training ends with."
            )
        raise InputError(f"{path}: is not a model file, or is cut off at its very start.")
    try:
        with safe_open(path, "numpy") as file:
            return file.metadata() or {}
    except SafetensorError as error:
        raise InputError(f"{path}: is cut off or damaged ({error}). Copy it again.") from error


def _map_arrays(path: Path) -> dict[str, np.ndarray]:
    """Return memory-mapped views of the arrays. safetensors has checked the file, but only returns copies."""
    raw = np.asarray(np.memmap(path, np.uint8, "c"))
    start = 8 + int.from_bytes(raw[:8].tobytes(), "little")
    table = json.loads(raw[8:start].tobytes())
    del table["__metadata__"]
    return {
        name: raw[start:][slice(*entry["data_offsets"])].view(_DTYPES[entry["dtype"]]).reshape(entry["shape"])
        for name, entry in table.items()
    }


def _checksum(header: str, arrays: Mapping[str, np.ndarray]) -> str:
    crc = zlib.crc32(header.encode())
    for name, array in sorted(arrays.items()):
        crc = zlib.crc32(f"{name}{array.dtype}{array.shape}".encode(), crc)
        crc = zlib.crc32(array.reshape(-1).view(np.uint8).data, crc)
    return f"{crc:08x}"
