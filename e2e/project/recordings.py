"""A project's recordings. They stay where they are, and are found again after a move."""

import os
import sqlite3
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Self

from e2e.outputs.folder import file_digest
from lm.support.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ProjectRecording:
    """An audio file of a project.

    Attributes:
        name: Its name in the editor and in exports, which is unique in the project.
        relative_path: The way to it from the project's folder, which holds when both are moved together.
        size: In bytes. With `digest` it tells the file from another of the same name.
        drafted_until: The seconds up to which it has been cut into segments.
        is_drafted: Whether that has reached its end.
    """

    id: int | None = None
    name: str
    absolute_path: str = ""
    relative_path: str = ""
    size: int
    digest: str
    duration: float
    sample_rate: int
    language: str | None = None
    drafted_until: float = 0.0
    is_drafted: bool = False

    def placed_at(self, audio: Path, folder: Path) -> Self:
        """Return the recording with the paths that lead to `audio`, for a project in `folder`."""
        absolute = relative = str(audio.parent.resolve() / audio.name)
        with suppress(ValueError):  # Windows has no relative path to another drive
            relative = Path(os.path.relpath(absolute, folder.resolve())).as_posix()
        return replace(self, absolute_path=absolute, relative_path=relative)

    def known_paths(self, folder: Path) -> list[Path]:
        return [Path(os.path.normpath(folder.resolve() / self.relative_path)), Path(self.absolute_path)]

    def find_audio(self, folder: Path) -> Path | None:
        """Return the audio file for a project in `folder`, or None if it is gone or has changed."""
        for path in self.known_paths(folder):
            with suppress(OSError):
                if path.stat().st_size == self.size:
                    return path
        return None

    def audio(self, folder: Path, checks_content: bool = False) -> Path:
        """Return the audio file, or raise InputError with the way to find it again."""
        if (path := self.find_audio(folder)) and (not checks_content or file_digest(path) == self.digest):
            return path
        raise InputError(
            f"{self.absolute_path}: has been moved or changed. Name the recordings again, wherever they are "
            f"now: e2e review MODEL AUDIO --out {folder}"
        )

    @classmethod
    def from_row(cls, row: sqlite3.Row) -> Self:
        paths = {name: os.fsdecode(row[name]) for name in ("absolute_path", "relative_path")}
        return cls(**{**dict(row), **paths, "is_drafted": bool(row["is_drafted"])})


def store_recording(connection: sqlite3.Connection, recording: ProjectRecording) -> ProjectRecording:
    """Insert or replace a recording, and return it with its id. Paths are bytes, as they may not be text."""
    row = asdict(recording)
    row |= {name: os.fsencode(row[name]) for name in ("absolute_path", "relative_path")}
    statement = f"INSERT OR REPLACE INTO recordings ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})"
    return replace(recording, id=connection.execute(statement, tuple(row.values())).lastrowid)


def get_recording(connection: sqlite3.Connection, id_: int | None) -> ProjectRecording:
    if row := connection.execute("SELECT * FROM recordings WHERE id = ?", [id_]).fetchone():
        return ProjectRecording.from_row(row)
    raise InputError(f"The project has no recording {id_}.")
