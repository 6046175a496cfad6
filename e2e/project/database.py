"""A project's SQLite file: its schema, its version and its transactions."""

import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from lm.support.atomic import atomic_path
from lm.support.errors import InputError

FILE_NAME = "project.sqlite"
VERSION = 1
_APPLICATION_ID = int.from_bytes(b"e2eP")
_BUSY_SECONDS = 30

_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE project (id TEXT NOT NULL);
CREATE TABLE models (id INTEGER PRIMARY KEY, name TEXT NOT NULL, fingerprint TEXT NOT NULL UNIQUE);
CREATE TABLE recordings (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    absolute_path BLOB NOT NULL,
    relative_path BLOB NOT NULL,
    size INTEGER NOT NULL,
    digest TEXT NOT NULL,
    duration REAL NOT NULL,
    sample_rate INTEGER NOT NULL,
    language TEXT,
    drafted_until REAL NOT NULL,
    is_drafted INTEGER NOT NULL
);
CREATE TABLE segments (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    recording INTEGER NOT NULL REFERENCES recordings,
    start REAL NOT NULL,
    end REAL NOT NULL,
    status TEXT NOT NULL,
    split TEXT NOT NULL,
    random_key REAL NOT NULL,
    skips INTEGER NOT NULL,
    expected_errors REAL NOT NULL,
    speaker TEXT,
    is_edited INTEGER NOT NULL,
    revision TEXT NOT NULL,
    model INTEGER REFERENCES models,
    text TEXT NOT NULL,
    words TEXT NOT NULL,
    drafts TEXT NOT NULL
);
CREATE INDEX segments_in_time ON segments (recording, start);
CREATE INDEX segments_for_queue
    ON segments (status, split, recording, speaker, start, end, expected_errors, random_key, skips);
CREATE TABLE edits (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    editor TEXT NOT NULL,
    time TEXT NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%SZ')),
    action TEXT NOT NULL,
    arguments TEXT NOT NULL,
    is_undone INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX edits_by_action ON edits (action);
-- Each segment that an edit changed, as it was before. `before` is NULL if the edit made the segment.
CREATE TABLE history (edit INTEGER NOT NULL REFERENCES edits, segment INTEGER NOT NULL, before TEXT);
CREATE INDEX history_by_edit ON history (edit);
CREATE INDEX history_by_segment ON history (segment);
"""


def database_path(project: str | Path) -> Path | None:
    """Return the database of a project that is named by its folder or its file, or None if it is none."""
    path = Path(project)
    path = path / FILE_NAME if path.is_dir() else path
    return path if path.name == FILE_NAME and path.is_file() else None


def create_database(path: Path) -> None:
    with atomic_path(path) as temporary, closing(sqlite3.connect(temporary)) as connection:
        connection.executescript(f"BEGIN; {_SCHEMA}")
        connection.execute("INSERT INTO project VALUES (?)", [secrets.token_hex(8)])
        connection.commit()


def check_version(path: Path) -> None:
    """Raise InputError unless the file is a project that this release can read."""
    with transaction(path) as connection:
        (application,) = connection.execute("PRAGMA application_id").fetchone()
        (version,) = connection.execute("PRAGMA user_version").fetchone()
    if application != _APPLICATION_ID:
        raise InputError(f"{path}: is empty, or was not written by e2e review.")
    if version > VERSION:
        raise InputError(f"{path}: has format version {version}; this release reads {VERSION}. Upgrade.")


@contextmanager
def transaction(path: Path, writes: bool = False) -> Iterator[sqlite3.Connection]:
    """Provide a connection whose changes are on the disk when the block ends, or are undone if it raises.

    Each transaction has its own connection, so threads and processes need no other lock. The rollback
    journal is used in place of WAL, because it works on network drives and leaves a single file to copy.
    """
    try:
        # `mode=rw` keeps SQLite from making an empty database where the project has been moved away.
        address = f"{path.absolute().as_uri()}?mode=rw"
        with closing(sqlite3.connect(address, _BUSY_SECONDS, isolation_level=None, uri=True)) as connection:
            connection.row_factory = sqlite3.Row
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
            yield connection
            connection.execute("COMMIT")
    except (sqlite3.IntegrityError, sqlite3.ProgrammingError):
        raise
    except sqlite3.DatabaseError as error:
        raise StorageError(f"{path}: cannot be {'written' if writes else 'read'} ({error}).") from error


class StorageError(InputError):
    """The database is damaged, locked, missing or on a full disk. The request itself may be good."""
