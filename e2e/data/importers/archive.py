"""Safe unpacking of zip and tar archives: regular files only, inside one folder, within size limits."""

import lzma
import shutil
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import IO

from lm.support.errors import InputError

MAX_BYTES = 500 * 10**9
MAX_FILES = 5_000_000
MAX_COMPRESSION_RATIO = 200
"""The largest compression ratio that is accepted. Speech compresses by a ratio of two or three."""
_ANY_RATIO_BYTES = 200 * 10**6
"""Up to this unpacked size, the compression ratio is not checked."""
_ZIP_UTF8_FLAG = 0x800
_MAX_TAR_HEADER_BYTES = 1 << 20
_ARCHIVE_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz")
_CORRUPTION_ERRORS = (
    tarfile.TarError,
    zipfile.BadZipFile,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    UnicodeError,
)

_Member = tuple[str, int, Callable[[], IO[bytes] | None]]
"""A member's name, its size in bytes, and a function that opens it, or returns None if it is not a file."""


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(_ARCHIVE_SUFFIXES) and path.is_file()


class UnpackBudget:
    """A guard against decompression bombs, which counts the bytes and files that are unpacked.

    The limit follows from `packed_bytes`, the archives' total size, and the free space on `folder`'s disk.
    """

    def __init__(self, packed_bytes: int, folder: Path, max_bytes: int = MAX_BYTES) -> None:
        self._limit = min(max_bytes, max(_ANY_RATIO_BYTES, MAX_COMPRESSION_RATIO * packed_bytes))
        self._free = shutil.disk_usage(folder).free
        self._bytes = self._files = 0

    def spend(self, size: int, source: Path, files: int = 1) -> None:
        """Count `size` more bytes from the archive `source`, and raise InputError if a limit is exceeded."""
        self._bytes += size
        self._files += files
        if self._bytes > self._limit or self._files > MAX_FILES:
            bound = f"{self._limit / 1e6:,.0f} MB" if self._bytes > self._limit else f"{MAX_FILES:,} files"
            raise InputError(f"{source}: unpacks to more than {bound}. If that is right, unpack it yourself.")
        if self._bytes > self._free:
            raise InputError(
                f"{source}: unpacks to more than the {self._free / 1e9:.1f} GB that the disk has free."
            )


def unpack(
    archive: Path, folder: Path, max_bytes: int = MAX_BYTES, budget: UnpackBudget | None = None
) -> None:
    """Unpack the regular files of `archive` into `folder`. Links and devices are skipped.

    A `budget` that several archives share replaces `max_bytes`. After an error, the caller must remove
    `folder`.
    """
    folder.mkdir(parents=True, exist_ok=True)
    budget = budget or UnpackBudget(archive.stat().st_size, folder, max_bytes)
    try:
        for name, size, open_member in _members(archive):
            budget.spend(size, archive)
            target = folder.joinpath(*_safe_parts(name, archive))
            if source := open_member():
                target.parent.mkdir(parents=True, exist_ok=True)
                with source, target.open("wb") as file:
                    shutil.copyfileobj(source, file)
    except _CORRUPTION_ERRORS as error:
        raise InputError(f"{archive}: is cut off, damaged or not an archive. Download it again.") from error
    except (RuntimeError, NotImplementedError, OSError) as error:  # encrypted, or the disk is full
        raise InputError(f"{archive}: cannot be unpacked ({error}).") from error


def _safe_parts(name: str, archive: Path) -> tuple[str, ...]:
    """Return the components of a member's path, and refuse one that leads outside the output folder."""
    path = PureWindowsPath(name)  # this class understands both slashes, and drive letters
    if path.anchor or any(part == ".." or PureWindowsPath(part).drive for part in path.parts):
        raise InputError(f"{archive}: holds {name[:200]}, which would land outside the output folder.")
    return path.parts


def _members(archive: Path) -> Iterator[_Member]:
    with archive.open("rb") as file:
        is_zip = file.read(2) == b"PK"
    return _zip_members(archive) if is_zip else _tar_members(archive)


def _zip_members(archive: Path) -> Iterator[_Member]:
    with zipfile.ZipFile(archive) as zipped:
        for member in zipped.infolist():
            name = _zip_name(member)
            if not name.endswith(("/", "\\")) and not stat.S_ISLNK(member.external_attr >> 16):
                yield name, member.file_size, partial(zipped.open, member)


def _zip_name(member: zipfile.ZipInfo) -> str:
    """Return a member's name. macOS writes UTF-8 without the flag, which `zipfile` reads as code page 437."""
    try:
        return (
            member.filename if member.flag_bits & _ZIP_UTF8_FLAG else member.filename.encode("cp437").decode()
        )
    except UnicodeError:
        return member.filename


class _BoundedHeader(tarfile.TarInfo):
    """A tar header of limited size. `tarfile` reads an extended header into memory, however large it is."""

    def _proc_member(self, archive: tarfile.TarFile) -> tarfile.TarInfo:
        """Check the size. `tarfile` calls this hook between reading a header and acting on it."""
        if self.size < 0 or (not self.isreg() and self.size > _MAX_TAR_HEADER_BYTES):
            raise tarfile.ReadError("oversized header")
        return super()._proc_member(archive)  # type: ignore[misc]


def _tar_members(archive: Path) -> Iterator[_Member]:
    with tarfile.open(archive, tarinfo=_BoundedHeader) as tar:
        for member in tar:
            is_file = member.isreg()
            yield member.name, member.size, partial(tar.extractfile, member) if is_file else lambda: None
