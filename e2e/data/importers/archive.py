"""Unpacking zip and tar archives: plain files only, inside one folder, within limits."""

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
MAX_RATIO = 200
"""Unpacked over packed size, from `_SMALL` bytes on. Speech packs to a half or a third."""
_SMALL = 200 * 10**6
_MAX_TAR_HEADER = 1 << 20
_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz")
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError, UnicodeError)

_Member = tuple[str, int, Callable[[], IO[bytes] | None]]
"""A file's name, its size, and how to open it."""


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(_SUFFIXES) and path.is_file()


class Allowance:
    """What files of `packed` bytes in all may unpack to, on the disk of `folder`."""

    def __init__(self, packed: int, folder: Path, max_bytes: int = MAX_BYTES) -> None:
        self._limit = min(max_bytes, max(_SMALL, MAX_RATIO * packed))
        self._free = shutil.disk_usage(folder).free
        self._bytes = self._files = 0

    def spend(self, size: int, source: Path, files: int = 1) -> None:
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
    archive: Path, folder: Path, max_bytes: int = MAX_BYTES, allowance: Allowance | None = None
) -> None:
    """Links and devices are left out. After an error, the caller removes `folder`.

    An `allowance` that several archives share takes the place of `max_bytes`.
    """
    folder.mkdir(parents=True, exist_ok=True)
    allowance = allowance or Allowance(archive.stat().st_size, folder, max_bytes)
    try:
        for name, size, open_member in _members(archive):
            allowance.spend(size, archive)
            target = folder.joinpath(*_safe_parts(name, archive))
            if source := open_member():
                target.parent.mkdir(parents=True, exist_ok=True)
                with source, target.open("wb") as file:
                    shutil.copyfileobj(source, file)
    except _DAMAGE as error:
        raise InputError(f"{archive}: is cut off, damaged or no archive. Fetch it again.") from error
    except (RuntimeError, NotImplementedError, OSError) as error:  # a password, a rare method, a full disk
        raise InputError(f"{archive}: cannot be unpacked ({error}).") from error


def _safe_parts(name: str, archive: Path) -> tuple[str, ...]:
    path = PureWindowsPath(name)  # it knows both slashes, and drives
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
    """macOS writes UTF-8 names without saying so, and `zipfile` takes those for code page 437."""
    try:
        return member.filename if member.flag_bits & 0x800 else member.filename.encode("cp437").decode()
    except UnicodeError:
        return member.filename


class _BoundedHeader(tarfile.TarInfo):
    """`tarfile` reads a long name or an extended header into memory, whatever size it claims."""

    def _proc_member(self, archive: tarfile.TarFile) -> tarfile.TarInfo:
        """The hook that `tarfile` offers subclasses, between reading a header and acting on it."""
        if self.size < 0 or (not self.isreg() and self.size > _MAX_TAR_HEADER):
            raise tarfile.ReadError("oversized header")
        return super()._proc_member(archive)  # type: ignore[misc]


def _tar_members(archive: Path) -> Iterator[_Member]:
    with tarfile.open(archive, tarinfo=_BoundedHeader) as tar:
        for member in tar:
            is_file = member.isreg()
            yield member.name, member.size, partial(tar.extractfile, member) if is_file else lambda: None
