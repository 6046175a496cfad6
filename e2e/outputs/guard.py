"""The checks of an output that the user has named. They are meant to run before the work."""

import os
from collections.abc import Iterable
from pathlib import Path

from e2e.outputs import kinds
from e2e.outputs.kinds import FileKind
from lm.support.atomic import check_writable
from lm.support.errors import InputError

Inputs = Iterable[str | Path | None]
"""The files that a command reads. Whatever names no file, such as None or a hub name, is passed over."""


def check_output(path: str | Path, kind: FileKind, inputs: Inputs = ()) -> None:
    """Raise InputError unless a file of `kind` can be written at `path` without a loss.

    An existing file may be replaced only if it is of that kind, and none of the `inputs` under any name.
    The `inputs` are looked at only if the file exists.
    """
    path = Path(path)
    check_writable(path)
    if path.exists():
        if not path.is_file():
            found = "a folder" if path.is_dir() else "a device"
            raise InputError(f"{path}: is {found}, but must be a file. Name a file to write.")
        check_not_an_input(path, file_identities(inputs))
        if (existing := kinds.kind_of(path)) and not _may_replace(existing, kind, path.suffix.lower()):
            raise InputError(
                f"{path}: holds {existing.description}, which is not replaced by {kind.description}. "
                "Name another file, or delete this one first."
            )
    for other in kinds.ALL:
        if other.is_opened_by_suffix and other is not kind and path.suffix.lower() in other.suffixes:
            raise InputError(
                f"{path}: the suffix {path.suffix} does not suit {kind.description}. Name another file."
            )


def check_output_folder(path: str | Path) -> None:
    """Raise InputError unless `path` is a folder that can be written to, or one that can be made."""
    check_writable(path)
    if Path(path).exists() and not Path(path).is_dir():
        raise InputError(f"{path}: is a file, but must be a folder. Name a folder to write into.")


def file_identities(names: Inputs) -> set[object]:
    """Return a value for each existing file that is the same through any link or spelling of its path."""
    identities: set[object] = set()
    for name in filter(None, names):
        try:
            status = Path(name).stat()
        except (OSError, ValueError):
            continue
        # Some network drives number no files.
        identities.add((status.st_dev, status.st_ino or os.path.normcase(os.path.realpath(name))))
    return identities


def check_not_an_input(path: Path, inputs: set[object]) -> None:
    """Raise InputError if `path` is one of the files whose `file_identities` are `inputs`."""
    if file_identities([path]) & inputs:
        raise InputError(f"{path}: is one of the inputs, and would be replaced. Name another output.")


def _may_replace(existing: FileKind, new: FileKind, suffix: str) -> bool:
    """Return whether a file of the `existing` kind and this `suffix` may give way to the `new` kind."""
    if existing is new:
        return True
    if existing not in kinds.TRANSCRIPTS:
        return False
    if suffix in new.suffixes:
        # Plain text has no sign of its kind, so its name decides.
        return existing is kinds.TEXT or new in kinds.TRANSCRIPTS
    return new in kinds.TRANSCRIPTS and not any(suffix in kind.suffixes for kind in kinds.ALL)
