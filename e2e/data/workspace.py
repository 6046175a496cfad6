"""Support for the working folders of long jobs: a lock, and content hashes of input files."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from lm.support.errors import InputError
from lm.support.textfile import open_bytes

_BLOCK_BYTES = 1 << 20


@contextmanager
def exclusive_lock(lock: Path) -> Iterator[None]:
    """Hold the file `lock` during the block, or raise InputError if another job holds it.

    The operating system releases the lock if the process dies.
    """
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
    """Return a short SHA-256 digest of the files' content, after any gzip decompression."""
    digest = hashlib.sha256()
    for path in paths:
        with open_bytes(path) as file:
            while block := file.read(_BLOCK_BYTES):
                digest.update(block)
        digest.update(b"\0")
    return digest.hexdigest()[:16]
