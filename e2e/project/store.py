"""`Project`: opening a project's folder, adding recordings to it, and reading a recording's transcript."""

import logging
import sqlite3
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Self

from e2e.audio.ids import UniqueIds
from e2e.audio.reading import audio_info
from e2e.formats.segment import Segment, mean_confidence
from e2e.formats.transcript import Transcript
from e2e.hypothesis import join_words
from e2e.outputs.folder import file_digest
from e2e.project import database
from e2e.project.recordings import ProjectRecording, store_recording
from e2e.project.segments import ProjectSegment, Status, select_segments
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_SAME_DURATION_SECONDS = 0.001


class Project:
    """An open project. It holds no connection, so any thread may use it."""

    def __init__(self, path: str | Path) -> None:
        if not (found := database.database_path(path)):
            raise InputError(f"{path}: is not a project. Make one: e2e review MODEL AUDIO --out {path}")
        database.check_version(found)
        self.path = found
        self.folder = found.parent
        with self.reading() as connection:
            self.id: str = connection.execute("SELECT id FROM project").fetchone()[0]

    @classmethod
    def open_or_create(cls, folder: Path) -> Self:
        if not (folder / database.FILE_NAME).exists():
            database.create_database(folder / database.FILE_NAME)
        return cls(folder)

    def reading(self) -> AbstractContextManager[sqlite3.Connection]:
        return database.transaction(self.path)

    def writing(self) -> AbstractContextManager[sqlite3.Connection]:
        return database.transaction(self.path, writes=True)

    def recordings(self) -> list[ProjectRecording]:
        with self.reading() as connection:
            rows = connection.execute("SELECT * FROM recordings ORDER BY id")
            return list(map(ProjectRecording.from_row, rows))

    def segments_of(self, recording: ProjectRecording) -> list[ProjectSegment]:
        with self.reading() as connection:
            return select_segments(connection, "recording = ? ORDER BY start, id", [recording.id])

    def model_id(self, name: str, fingerprint: str) -> int:
        """Return the id of a model with its settings, which is added if it is new."""
        with self.writing() as connection:
            connection.execute(
                "INSERT OR IGNORE INTO models (name, fingerprint) VALUES (?, ?)", [name, fingerprint]
            )
            return connection.execute(
                "SELECT id FROM models WHERE fingerprint = ?", [fingerprint]
            ).fetchone()[0]

    def add_audio(self, files: dict[str, Path]) -> tuple[list[ProjectRecording], list[InputError]]:
        """Add audio files, by the names that they should get. Return their recordings, and the errors.

        A file that the project knows by its content is not added again, but its new place is noted.
        """
        known = self.recordings()
        by_digest = {recording.digest: recording for recording in known}
        by_path = {path: recording for recording in known for path in recording.known_paths(self.folder)}
        names = UniqueIds()
        for recording in known:
            names.claim(recording.name)
        named: dict[str, ProjectRecording] = {}
        errors = []
        for name, path in files.items():
            try:
                digest = _digest(path)
                if digest in named:
                    log.warning(f"{path}: is a copy of {named[digest].absolute_path}, and is left out.")
                    continue
                recording = by_digest.get(digest) or _describe(path, digest, name, by_path, names)
                named[digest] = recording.placed_at(path, self.folder)
            except InputError as error:
                errors.append(error)
        with self.writing() as connection:
            return [store_recording(connection, recording) for recording in named.values()], errors

    def transcript(self, recording: ProjectRecording, only_checked: bool = False) -> Transcript:
        """Return a recording's corrected text, and its drafts where nobody has checked it."""
        statuses = (Status.CHECKED,) if only_checked else (Status.CHECKED, Status.UNCHECKED)
        segments = [
            _as_segment(each, recording)
            for each in self.segments_of(recording)
            if each.text and each.status in statuses
        ]
        return Transcript(
            join_words(segment.text for segment in segments),
            words=tuple(word for segment in segments for word in segment.words),
            language=recording.language,
            segments=tuple(segments),
            duration=recording.duration,
            id=recording.name,
            audio_path=str(recording.find_audio(self.folder) or recording.absolute_path),
        )


def utterance_id(recording: ProjectRecording, segment: ProjectSegment) -> str:
    """Return a segment's id in manifests and lists, which stays the same when it is corrected."""
    return f"{recording.name}#{segment.id}"


def _digest(path: Path) -> str:
    try:
        return file_digest(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be opened ({error.strerror}).") from error


def _describe(
    path: Path, digest: str, name: str, by_path: dict[Path, ProjectRecording], names: UniqueIds
) -> ProjectRecording:
    """Return the recording for a file of unknown content: a new one, or a known one with edited tags."""
    info = audio_info(path)
    size = path.stat().st_size
    if not (earlier := by_path.get(path.parent.resolve() / path.name)):
        return ProjectRecording(
            name=names.claim(name),
            size=size,
            digest=digest,
            duration=info.duration,
            sample_rate=info.sample_rate,
        )
    if abs(earlier.duration - info.duration) > _SAME_DURATION_SECONDS:
        raise InputError(
            f"{path}: lasts {info.duration:.2f} s, but lasted {earlier.duration:.2f} s when it was added, so "
            "its segments no longer fit. Put the earlier file back, or rename this one to add it anew."
        )
    log.warning(f"{path}: has changed, but is as long as before, so it keeps its segments.")
    return replace(earlier, size=size, digest=digest)


def _as_segment(segment: ProjectSegment, recording: ProjectRecording) -> Segment:
    words = segment.words
    if segment.status == Status.CHECKED:
        words = tuple(replace(word, confidence=1.0) for word in words)
    return Segment(
        segment.text,
        segment.start,
        segment.end,
        segment.speaker,
        words=words,
        confidence=mean_confidence(words),
        language=recording.language,
    )
