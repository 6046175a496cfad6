"""The file format of every stored model: safetensors arrays under a versioned JSON header.

Nothing in a container is code, and opening one runs nothing from it.
"""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from safetensors import SafetensorError, safe_open

from lm.support.atomic import atomic_path
from lm.support.errors import InputError

_PLAIN_TENSORS_FORMAT = "plain tensors"
# In the order in which safetensors stores arrays: the widest first, so that each is aligned.
_DTYPES = {
    "U64": "<u8", "I64": "<i8", "F64": "<f8",
    "F32": "<f4", "U32": "<u4", "I32": "<i4",
    "F16": "<f2", "U16": "<u2", "I16": "<i2",
    "I8": "i1", "U8": "u1", "BOOL": "?",
}  # fmt: skip
_SIZE_BYTES = 8  # the file starts with the size of its table, which is padded to a multiple of this


@dataclass(frozen=True)
class Container:
    """The content of a model file: the name and version of its format, a JSON header, and named arrays."""

    format: str
    version: int
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def write(self, path: str | Path) -> None:
        """Write the file atomically, with a checksum of the header and the arrays, which are not copied."""
        arrays = {name: np.asarray(array, order="C") for name, array in self.arrays.items()}
        header = json.dumps(self.header, ensure_ascii=False)
        metadata = {
            "format": self.format,
            "version": str(self.version),
            "header": header,
            "crc32": _checksum(header, arrays),
        }
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            _write_arrays(file, arrays, metadata)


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
        arrays = _read_arrays(path, mapped)
        if not mapped and _checksum(metadata["header"], arrays) != metadata["crc32"]:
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


def _write_arrays(file: BinaryIO, arrays: Mapping[str, np.ndarray], metadata: Mapping[str, str]) -> None:
    """Write what `safetensors.numpy.save` returns, without building it in memory."""
    dtypes, dtype_names = list(map(np.dtype, _DTYPES.values())), list(_DTYPES)
    ordered = sorted((dtypes.index(array.dtype), name) for name, array in arrays.items())
    table: dict[str, Any] = {"__metadata__": metadata}
    offset = 0
    for rank, name in ordered:
        end = offset + arrays[name].nbytes
        table[name] = {"dtype": dtype_names[rank], "shape": arrays[name].shape, "data_offsets": [offset, end]}
        offset = end
    text = json.dumps(table, ensure_ascii=False, separators=(",", ":")).encode()
    text += b" " * (-len(text) % _SIZE_BYTES)
    file.write(len(text).to_bytes(_SIZE_BYTES, "little") + text)
    file.writelines(_bytes_of(arrays[name]) for _, name in ordered)


def _read_arrays(path: Path, mapped: bool) -> dict[str, np.ndarray]:
    """Read each array straight into its own memory, or map it. safetensors has checked the table."""
    with path.open("rb") as file:
        table = json.loads(file.read(int.from_bytes(file.read(_SIZE_BYTES), "little")))
        del table["__metadata__"]
        data_start = file.tell()
        mapping = np.asarray(np.memmap(path, np.uint8, "c")) if mapped else None
        arrays = {}
        for name, entry in table.items():
            start, end = (data_start + offset for offset in entry["data_offsets"])
            file.seek(start)
            raw = np.fromfile(file, np.uint8, end - start) if mapping is None else mapping[start:end]
            arrays[name] = raw.view(_DTYPES[entry["dtype"]]).reshape(entry["shape"])
    return arrays


def _bytes_of(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def _checksum(header: str, arrays: Mapping[str, np.ndarray]) -> str:
    crc = zlib.crc32(header.encode())
    for name, array in sorted(arrays.items()):
        crc = zlib.crc32(f"{name}{array.dtype}{array.shape}".encode(), crc)
        crc = zlib.crc32(_bytes_of(array), crc)
    return f"{crc:08x}"
