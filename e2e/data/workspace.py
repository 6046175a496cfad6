"""Folders that long jobs work in: one job at a time, and inputs known by their content."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from lm.support.errors import InputError
from lm.support.textfile import open_bytes


@contextmanager
def exclusive(lock: Path) -> Iterator[None]:
    """Refuse a second job in the lock's folder. The system drops the lock when its process dies."""
    if lock.parent.is_file():
        raise InputError(f"{lock.parent}: is a file. Name a folder.")
    lock.parent.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(lock, timeout=0):
            yield
    except Timeout:
        raise InputError(
            f"{lock.parent}: another run is working here. Wait, or name another folder."
        ) from None


def content_digest(paths: Iterable[Path]) -> str:
    whole = hashlib.sha256()
    for path in paths:
        with open_bytes(path) as file:
            while block := file.read(1 << 20):
                whole.update(block)
        whole.update(b"\0")
    return whole.hexdigest()[:16]
