"""Atomic file writes and temporary folders.

A killed process or a full disk leaves a file's previous version intact, and a later process removes what a
killed one left behind.
"""

import errno
import os
import platform
import re
import secrets
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from lm.support.errors import InputError

_TEMPORARY_NAME = re.compile(r"\..*\.(?P<machine>[0-9a-f]{8})-(?P<pid>\d{1,9})-(?P<token>[0-9a-f]+)\.tmp")
_PROCESS_TOKEN = secrets.token_hex(2)  # tells this process from an earlier one that had its id
_DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_WINDOWS_SYNCHRONIZE = 0x100000
_WINDOWS_INVALID_PARAMETER = 87

_watchers: dict[Path, Callable[[str, Path], None]] = {}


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
    _remove_orphans_once(target.parent)
    temporary = target.with_name(_temporary_name(target.name[:40]))
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        with suppress(OSError):
            shutil.copymode(target, temporary)
        if _watchers and not is_temporary(path) and (watcher := _watchers.get(Path(path).parent.resolve())):
            watcher(Path(path).name, temporary)
        temporary.replace(target)
    except OSError as error:
        if error.filename == str(temporary) or (error.filename is None and error.errno in _DISK_FULL_ERRNOS):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def watch_folder(folder: Path, before_rename: Callable[[str, Path], None]) -> Iterator[None]:
    """Call `before_rename` with the name and the temporary file of each atomic write into `folder`.

    It may raise to stop the write. Where blocks for one folder are nested, only the outer one is called.
    """
    folder = folder.resolve()
    is_outermost = folder not in _watchers
    _watchers.setdefault(folder, before_rename)
    try:
        yield
    finally:
        if is_outermost:
            del _watchers[folder]


@contextmanager
def temporary_folder(parent: str | Path | None = None) -> Iterator[Path]:
    """Provide a hidden, private folder in `parent` or in the system's temporary folder, then delete it."""
    if parent is None:
        _remove_orphans_once(parent := Path(tempfile.gettempdir()))
    else:
        remove_orphans(parent := Path(parent))
    folder = parent / _temporary_name("e2e")
    folder.mkdir(mode=0o700, parents=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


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


def is_temporary(path: str | Path) -> bool:
    """Return whether this is the name of a temporary file or folder of any process."""
    return bool(_TEMPORARY_NAME.fullmatch(Path(path).name))


def remove_orphans(folder: Path | None = None) -> None:
    """Delete what killed processes of this machine left in `folder`, or in the system's temporary folder."""
    with suppress(OSError):
        for path in (folder or Path(tempfile.gettempdir())).glob(".*.tmp"):
            if _is_orphan(path.name):
                shutil.rmtree(path, ignore_errors=True)  # does nothing to a file or a link
                with suppress(OSError):
                    path.unlink()


_remove_orphans_once = cache(remove_orphans)  # listing a large folder at every write would be slow


def _temporary_name(stem: str) -> str:
    """Return a new name that says which machine and process it belongs to."""
    return f".{stem}.{_machine_id()}-{os.getpid()}-{_PROCESS_TOKEN}{secrets.token_hex(4)}.tmp"


@cache
def _machine_id() -> str:
    """Return an id that processes share if they see each other's process ids, which containers do not."""
    name = platform.node()
    with suppress(OSError):
        name += str(Path("/proc/self/ns/pid").readlink())
    return f"{zlib.crc32(name.encode(errors='replace')):08x}"


def _is_orphan(name: str) -> bool:
    match = _TEMPORARY_NAME.fullmatch(name)
    if not match or match["machine"] != _machine_id():
        return False
    if (pid := int(match["pid"])) == os.getpid():
        return not match["token"].startswith(_PROCESS_TOKEN)
    return _has_ended(pid)


def _has_ended(pid: int) -> bool:
    """Return whether the process is known to have ended."""
    if sys.platform == "win32":  # where signal 0 would interrupt the process
        import _winapi

        try:
            process = _winapi.OpenProcess(_WINDOWS_SYNCHRONIZE, False, pid)
        except OSError as error:
            return error.winerror == _WINDOWS_INVALID_PARAMETER
        try:
            return _winapi.WaitForSingleObject(process, 0) == _winapi.WAIT_OBJECT_0
        finally:
            _winapi.CloseHandle(process)
    try:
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
