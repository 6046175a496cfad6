"""A folder in which a command chooses the names, with the record of the files that it wrote there."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Callable, Container, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from e2e.outputs import kinds
from e2e.outputs.guard import Inputs, check_not_an_input, check_output_folder, file_identities
from e2e.outputs.journal import append_to_journal, read_journal
from lm.support.atomic import atomic_path, watch_folder
from lm.support.errors import InputError

RECORD = ".e2e-outputs"
_DIGEST_BYTES = 1 << 24  # of a larger file, only this much of each end is hashed


class OutputFolder:
    """Keeps the files in a folder that no command wrote, and those that were edited since.

    Inside its ``with`` block, every atomic write directly into the folder is checked and recorded::

        with OutputFolder(out, overwrite=overwrite, inputs=[source]) as folder:
            folder.check(["train.jsonl", "dev.jsonl"])
            ...

    Args:
        path: The folder, which need not exist yet.
        overwrite: Replace those files too. The `inputs` and recordings are kept even so.
        inputs: The files that the command reads.
        from_earlier_release: Whether a file that the record lacks was written by a release that kept none.
        unguarded: The names of the command's own bookkeeping files, which are neither checked nor recorded.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        overwrite: bool = False,
        inputs: Inputs = (),
        from_earlier_release: Callable[[Path], bool] = lambda path: False,
        unguarded: Container[str] = (),
    ) -> None:
        check_output_folder(path)
        self.path = Path(path)
        self._overwrite = overwrite
        self._inputs = file_identities(inputs)
        self._from_earlier_release = from_earlier_release
        self._unguarded = unguarded
        self._approved: dict[str, str] = {}  # the digests of files that may be replaced
        self._new_sources: dict[str, str | None] = {}
        # For each name, the digest of every version that was written, and what it was made from.
        self._versions: dict[str, dict[str, str | None]] = defaultdict(dict)
        for row in read_journal(self.path / RECORD, {"name", "digest"}):
            self._versions[str(row["name"])][str(row["digest"])] = row.get("source")
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._stack.enter_context(watch_folder(self.path, self._before_rename))
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def check(self, names: Iterable[str]) -> None:
        """Raise InputError if any of these files must be kept."""
        for name in names:
            if reason := self.reason_to_keep(name):
                raise InputError(
                    f"{self.path / name}: {reason}. Name another folder, or add --overwrite to replace it."
                )

    def reason_to_keep(self, name: str) -> str | None:
        """Return why a file is kept, or None. Raises InputError if even `overwrite` would keep it."""
        path = self.path / name
        if not path.is_file():
            return None
        check_not_an_input(path, self._inputs)
        digest = file_digest(path)
        versions = self._versions.get(name, {})
        if digest in versions or digest == self._approved.get(name):
            return None
        if kinds.kind_of(path) is kinds.MEDIA and path.suffix.lower() not in kinds.MEDIA.suffixes:
            raise InputError(f"{path}: holds {kinds.MEDIA.description}. Move it, or name another folder.")
        if self._overwrite or (not versions and self._from_earlier_release(path)):
            self._approved[name] = digest
            return None
        return "was edited since it was written" if versions else "was not written by this command"

    def source_of(self, name: str) -> str | None:
        """Return the `source` that `write` was given for a file, if the file is still as it was written."""
        path = self.path / name
        return (
            self._versions[name].get(file_digest(path)) if name in self._versions and path.is_file() else None
        )

    def write(self, name: str, content: bytes, source: str | None = None) -> None:
        """Write a file, and record a fingerprint of what it was made from."""
        self._new_sources[name] = source
        with watch_folder(self.path, self._before_rename), atomic_path(self.path / name) as temporary:
            temporary.write_bytes(content)

    def record(self, name: str, file: Path) -> None:
        """Record `file` just before it is renamed to `name`, so that no kill leaves it there unrecorded."""
        digest = file_digest(file)
        source = self._new_sources.pop(name, None)
        if (digest, source) not in self._versions[name].items():
            append_to_journal(self.path / RECORD, {"name": name, "digest": digest, "source": source})
            self._versions[name][digest] = source

    def _before_rename(self, name: str, temporary: Path) -> None:
        if name not in self._unguarded:
            self.check([name])
            self.record(name, temporary)


def file_digest(path: Path) -> str:
    """Return a fingerprint of a file that changes when it is edited, but not when it is copied."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        digest = hashlib.sha256(file.read(_DIGEST_BYTES))
        file.seek(max(file.tell(), size - _DIGEST_BYTES))
        digest.update(file.read())
    return f"{size}-{digest.hexdigest()[:24]}"
