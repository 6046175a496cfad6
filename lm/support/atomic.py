"""Atomic file writes: a killed process or a full disk leaves the previous version intact."""

import errno
import os
import platform
import re
import secrets
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from lm.support.errors import InputError

# A temporary name says which machine and process it belongs to, so that a later run can clear it away.
_MACHINE_ID = f"{zlib.crc32(platform.node().encode(errors='replace')):08x}"
_TEMPORARY_NAME = re.compile(rf"\..*\.{_MACHINE_ID}-(\d{{1,9}})-[0-9a-f]{{8}}\.tmp")
_DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it to `path` if the block succeeds.

    A file that is replaced keeps its permissions, and a link to it stays a link.
    """
    if Path(path).exists() and not Path(path).is_file():
        raise InputError(
            f"{path}: is a {'folder' if Path(path).is_dir() else 'device'}. Name a file to write."
        )
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    _remove_orphans(target.parent)
    temporary = target.with_name(
        f".{target.name[:40]}.{_MACHINE_ID}-{os.getpid()}-{secrets.token_hex(4)}.tmp"
    )
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        with suppress(OSError):
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        if error.filename == str(temporary) or (error.filename is None and error.errno in _DISK_FULL_ERRNOS):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


def check_writable(path: str | Path) -> None:
    """Raise InputError unless a file or folder can be made at `path`. Nothing is left behind."""
    target = Path(os.path.realpath(path))
    try:
        folder = next(place for place in (target, *target.parents) if place.exists())
        if folder == target and not folder.is_dir():
            folder = target.parent
        if not folder.is_dir():
            raise InputError(f"{path}: cannot be written, as {folder} is a file. Name another place.")
        # Try to create a file, since permissions do not show read-only disks or what root may do.
        if not Path(path).exists() or Path(path).is_file() or Path(path).is_dir():
            tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "no file can be made there" if error.errno == errno.ENOENT else error.strerror
        raise InputError(f"{path}: cannot be written ({cause}). Name another place.") from error


@cache  # once for each folder, since listing a large one at every write would be slow
def _remove_orphans(folder: Path) -> None:
    """Delete the temporary files of writers on this machine that were killed."""
    with suppress(OSError):
        for file in folder.glob(".*.tmp"):
            if (match := _TEMPORARY_NAME.fullmatch(file.name)) and _has_ended(int(match[1])):
                file.unlink(missing_ok=True)


def _has_ended(pid: int) -> bool:
    """Return whether the process is known to have ended."""
    try:
        if os.name == "posix":  # on Windows, signal 0 would interrupt the process
            os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def write_text(path: str | Path, text: str) -> None:
    """Write a text atomically, in UTF-8 with Unix line ends."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def write_lines(path: str | Path, lines: Iterable[str]) -> None:
    """Write lines atomically, in UTF-8, adding a Unix line end to each."""
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(line + "\n" for line in lines)
