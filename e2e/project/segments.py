"""A project's segments, and their table."""

import hashlib
import json
import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import StrEnum
from typing import Any, Self

from e2e.hypothesis import Word

RANDOM_SHARE = 0.15
"""The share of the segments that come up in random order, and are kept as dev and test."""
_SLACK_SECONDS = 0.2  # by which the cues of subtitles often overlap
_ERRORS_PER_UNRECOGNISED_SECOND = 0.5  # where the VAD found speech and the model wrote nothing


class Status(StrEnum):
    UNCHECKED = "unchecked"
    CHECKED = "checked"
    UNUSABLE = "unusable"


@dataclass(frozen=True, kw_only=True)
class ProjectSegment:
    """A stretch of a recording with its text. Times are seconds from the recording's start.

    Attributes:
        id: Its row, or None until it is stored.
        split: ``train``, ``dev`` or ``test``. It is drawn when the segment is made, and never by its text.
        random_key: Its place in the random order of dev and test, from 0 to 1.
        skips: How often a person has put it off.
        is_edited: Whether a person wrote the text, so that no redraft may replace it.
        revision: The id of the last edit that changed it. A redraft is no edit.
        model: The model that recognised it last.
        words: The words of `text`, with times and confidences.
        drafts: What each model recognised here, by the model's id.
    """

    id: int | None = None
    recording: int
    start: float
    end: float
    status: str = Status.UNCHECKED
    split: str = "train"
    random_key: float = 0.0
    skips: int = 0
    speaker: str | None = None
    is_edited: bool = False
    revision: str = ""
    model: int | None = None
    text: str = ""
    words: tuple[Word, ...] = ()
    drafts: Mapping[int, str] = field(default_factory=dict)

    @property
    def seconds(self) -> float:
        return self.end - self.start

    @property
    def expected_errors(self) -> float:
        """The sum of the probabilities that each word is wrong."""
        if not self.words:
            return _ERRORS_PER_UNRECOGNISED_SECOND * self.seconds
        return sum(1 - word.confidence for word in self.words)

    def with_drawn_split(self, recording_digest: str) -> Self:
        """Return the segment with a split and a random key that follow from its audio and its start."""
        digest = hashlib.blake2b(f"{recording_digest} {self.start:.3f}".encode(), digest_size=8).digest()
        draw, key = (int.from_bytes(half) / 2**32 for half in (digest[:4], digest[4:]))
        split = "train" if draw >= RANDOM_SHARE else "dev" if draw < RANDOM_SHARE / 2 else "test"
        return replace(self, split=split, random_key=key)

    def to_row(self) -> dict[str, Any]:
        row = {each.name: getattr(self, each.name) for each in fields(self)}
        words = [
            [
                word.text,
                round(float(word.start), 3),
                round(float(word.end), 3),
                round(float(word.confidence), 4),
            ]
            for word in self.words
        ]
        return row | {
            "expected_errors": float(self.expected_errors),
            "words": json.dumps(words, ensure_ascii=False, separators=(",", ":")),
            "drafts": json.dumps(self.drafts, ensure_ascii=False),
        }

    @classmethod
    def from_row(cls, row: Mapping[str, Any] | sqlite3.Row) -> Self:
        values = {each.name: row[each.name] for each in fields(cls)}
        values["is_edited"] = bool(row["is_edited"])
        values["words"] = tuple(Word(*word) for word in json.loads(row["words"]))
        values["drafts"] = {int(model): text for model, text in json.loads(row["drafts"]).items()}
        return cls(**values)


def trainable_segments(segments: Sequence[ProjectSegment]) -> list[ProjectSegment]:
    """Return one recording's training segments, without those that share audio with dev or test."""
    held_out = [each for each in segments if each.split != "train"]
    return [
        each
        for each in segments
        if each.split == "train"
        and not any(
            other.start < each.end - _SLACK_SECONDS and each.start < other.end - _SLACK_SECONDS
            for other in held_out
        )
    ]


def select_segments(
    connection: sqlite3.Connection, condition: str, parameters: Iterable[object] = ()
) -> list[ProjectSegment]:
    """Return the segments that meet an SQL condition, which may end in an order and a limit."""
    rows = connection.execute(f"SELECT * FROM segments WHERE {condition}", tuple(parameters))
    return list(map(ProjectSegment.from_row, rows))


def find_segment(connection: sqlite3.Connection, id_: int | None) -> ProjectSegment | None:
    return next(iter(select_segments(connection, "id = ?", [id_])), None)


def neighbours(
    connection: sqlite3.Connection, segment: ProjectSegment
) -> tuple[ProjectSegment | None, ProjectSegment | None]:
    """Return the segments just before and just after this one in its recording."""
    place = [segment.recording, segment.start, segment.id]
    conditions = (
        "recording = ? AND (start, id) < (?, ?) ORDER BY start DESC, id DESC LIMIT 1",
        "recording = ? AND (start, id) > (?, ?) ORDER BY start, id LIMIT 1",
    )
    before, after = (next(iter(select_segments(connection, each, place)), None) for each in conditions)
    return before, after


def store_segment(connection: sqlite3.Connection, segment: ProjectSegment) -> ProjectSegment:
    """Insert or replace a segment, and return it with its id."""
    row = segment.to_row()
    statement = f"INSERT OR REPLACE INTO segments ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})"
    return replace(segment, id=connection.execute(statement, tuple(row.values())).lastrowid)
