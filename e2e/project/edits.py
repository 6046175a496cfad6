"""The edits that a person makes. Each is one transaction, is kept in the history, and can be undone."""

import json
import sqlite3
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from types import NoneType
from typing import Any

from e2e.hypothesis import join_words, split_words
from e2e.project.recordings import get_recording
from e2e.project.segments import (
    ProjectSegment,
    Status,
    find_segment,
    neighbours,
    select_segments,
    store_segment,
)
from e2e.project.store import Project
from e2e.project.text_changes import (
    phrase_pattern,
    replace_phrase,
    single_spaced,
    timed_words,
    whole_word_matches,
)
from lm.support.errors import InputError

MIN_SEGMENT_SECONDS = 0.1


@dataclass(frozen=True)
class Edit:
    """A change that an editor asks for.

    Args:
        id: A unique name that the editor chose. An edit that is sent twice is applied once.
        editor: Who made it, such as one browser tab. ``undo`` takes back that editor's last edit.
        action: One of `ACTIONS`.
        arguments: The action's own. An action on one segment has its id as ``segment``, and the ``revision``
            that the editor saw.
    """

    id: str
    editor: str
    action: str
    arguments: Mapping[str, Any] = field(default_factory=dict)


class EditConflict(InputError):
    """Another editor has changed the segment. `current` is its new state, or None if it was merged away."""

    def __init__(self, current: ProjectSegment | None) -> None:
        super().__init__("This segment was changed in another tab or by someone else.")
        self.current = current


def apply_edit(project: Project, edit: Edit) -> dict[int, ProjectSegment | None]:
    """Store an edit, and return each segment that it changed by its id. A removed one is None.

    When this returns, the edit is on the disk. If it raises InputError, nothing has changed.
    """
    if edit.action not in ACTIONS:
        raise InputError(f"The action must be one of {', '.join(ACTIONS)}.")
    with project.writing() as connection:
        if not connection.execute("SELECT 1 FROM edits WHERE id = ?", [edit.id]).fetchone():
            ACTIONS[edit.action](_Change(connection, edit))
        query = "SELECT segment FROM history JOIN edits ON edit = number WHERE id = ? ORDER BY history.rowid"
        return {id_: find_segment(connection, id_) for (id_,) in connection.execute(query, [edit.id])}


def with_text(segment: ProjectSegment, text: str) -> ProjectSegment:
    return replace(segment, text=text, words=timed_words(text, segment.words, segment.start, segment.end))


def with_earlier_replacements(connection: sqlite3.Connection, segment: ProjectSegment) -> ProjectSegment:
    """Give a new draft the phrases that were replaced everywhere before it was written."""
    for arguments in _edits_not_undone(connection, "replace"):
        if (text := replace_phrase(segment.text, arguments["old"], arguments["new"])) != segment.text:
            segment = with_text(segment, text)
    return segment


def with_earlier_renamings(connection: sqlite3.Connection, segment: ProjectSegment) -> ProjectSegment:
    """Give a new segment the name that its speaker got before it was made."""
    for arguments in _edits_not_undone(connection, "rename"):
        if arguments["old"] == segment.speaker and arguments.get("recording") in (None, segment.recording):
            segment = replace(segment, speaker=single_spaced(arguments["new"]) or None)
    return segment


def _edits_not_undone(connection: sqlite3.Connection, action: str) -> list[dict[str, Any]]:
    query = "SELECT arguments FROM edits WHERE action = ? AND NOT is_undone ORDER BY number"
    return [json.loads(arguments) for (arguments,) in connection.execute(query, [action])]


def segments_with_phrase(
    connection: sqlite3.Connection, phrase: str, limit: int = -1
) -> tuple[list[ProjectSegment], int]:
    """Return the first segments whose text holds the phrase as whole words, and the number of them all."""
    pattern = phrase_pattern(phrase)
    rows = connection.execute("SELECT id, text FROM segments ORDER BY recording, start")
    ids = [id_ for id_, text in rows if any(whole_word_matches(pattern, text))]
    shown = ids if limit < 0 else ids[:limit]
    return [segment for id_ in shown if (segment := find_segment(connection, id_))], len(ids)


class _Change:
    """An edit that is being applied: its checked arguments, and writes that keep the history."""

    def __init__(self, connection: sqlite3.Connection, edit: Edit) -> None:
        self.connection = connection
        self.edit = edit
        self._number = connection.execute(
            "INSERT INTO edits (id, editor, action, arguments) VALUES (?, ?, ?, ?)",
            [edit.id, edit.editor, edit.action, json.dumps(edit.arguments)],
        ).lastrowid

    def argument(self, name: str, *types: type) -> Any:
        value = self.edit.arguments.get(name)
        if type(value) not in types or (isinstance(value, int | float) and not abs(value) < 2**53):
            raise InputError(f"The edit's {name} is missing or is of the wrong kind.")
        return value

    def text(self, name: str) -> str:
        text: str = self.argument(name, str)
        if any("\ud800" <= character <= "\udfff" for character in text):
            raise InputError(f"The edit's {name} is not valid Unicode.")
        return single_spaced(text)

    def segment(self, already_matches: Callable[[ProjectSegment], bool] = lambda _: False) -> ProjectSegment:
        """Return the edit's segment. Raises EditConflict if it is not as the editor saw it."""
        segment = find_segment(self.connection, self.argument("segment", int))
        if not segment or (
            segment.revision != self.argument("revision", str) and not already_matches(segment)
        ):
            raise EditConflict(segment)
        return segment

    def store(self, segment: ProjectSegment, revision: str | None = None) -> None:
        before = find_segment(self.connection, segment.id)
        revised = replace(segment, revision=self.edit.id if revision is None else revision)
        self._record(store_segment(self.connection, revised).id, before)

    def remove(self, segment: ProjectSegment) -> None:
        self.connection.execute("DELETE FROM segments WHERE id = ?", [segment.id])
        self._record(segment.id, segment)

    def _record(self, id_: int | None, before: ProjectSegment | None) -> None:
        stored = json.dumps(before.to_row(), ensure_ascii=False) if before else None
        self.connection.execute("INSERT INTO history VALUES (?, ?, ?)", [self._number, id_, stored])


def _written(change: _Change) -> ProjectSegment:
    """Return the edit's segment with the text and the speaker that the editor shows."""
    text, speaker = change.text("text"), change.text("speaker") or None
    segment = change.segment(
        already_matches=lambda current: (current.text, current.speaker) == (text, speaker)
    )
    if text != segment.text:
        segment = replace(with_text(segment, text), is_edited=True)
    return replace(segment, speaker=speaker)


def _write(change: _Change) -> None:
    change.store(_written(change))


def _accept(change: _Change) -> None:
    change.store(replace(_written(change), status=Status.CHECKED))


def _skip(change: _Change) -> None:
    segment = change.segment()
    change.store(replace(segment, skips=segment.skips + 1))


def _mark_unusable(change: _Change) -> None:
    change.store(replace(change.segment(), status=Status.UNUSABLE))


def _split(change: _Change) -> None:
    """Cut a segment between the texts ``before`` and ``after``. Both halves have to be checked anew."""
    segment = change.segment()
    before, after = change.text("before"), change.text("after")
    if not (before and after):
        raise InputError("Put the cursor between two words, where the segment is to be split.")
    if segment.seconds < 2 * MIN_SEGMENT_SECONDS:
        raise InputError("This segment is too short to be split.")
    words = timed_words(f"{before} {after}", segment.words, segment.start, segment.end)
    count = len(split_words(before))
    time = (words[count - 1].end + words[count].start) / 2
    time = round(min(max(time, segment.start + MIN_SEGMENT_SECONDS), segment.end - MIN_SEGMENT_SECONDS), 3)
    is_edited = segment.is_edited or segment.status == Status.CHECKED
    whole = replace(segment, status=Status.UNCHECKED, is_edited=is_edited)
    drafts = {model: _divided(text, segment, time) for model, text in segment.drafts.items()}
    first = replace(whole, end=time, words=words[:count], drafts={m: d[0] for m, d in drafts.items()})
    second = replace(
        whole, id=None, start=time, words=words[count:], drafts={m: d[1] for m, d in drafts.items()}
    )
    change.store(with_text(first, before))
    change.store(with_text(second, after))


def _divided(draft: str, segment: ProjectSegment, time: float) -> tuple[str, str]:
    words = timed_words(draft, segment.words, segment.start, segment.end)
    count = sum(word.start + word.end < 2 * time for word in words)
    return join_words(words[:count], draft), join_words(words[count:], draft)


def _merge(change: _Change) -> None:
    """Join a segment to its neighbour on the ``side`` ``before`` or ``after``."""
    segment = change.segment()
    before, after = neighbours(change.connection, segment)
    is_before = change.argument("side", str) == "before"
    if not (other := before if is_before else after):
        raise InputError(f"The recording has no segment {'before' if is_before else 'after'} this one.")
    if (segment.status == Status.UNUSABLE) != (other.status == Status.UNUSABLE):
        raise InputError("One of the two segments is marked as unusable. Accept it before you merge them.")
    first, second = (other, segment) if is_before else (segment, other)
    both = (first, second)
    merged = replace(
        segment,
        start=first.start,
        end=max(first.end, second.end),
        status=first.status if first.status == second.status else Status.UNCHECKED,
        # Audio that may have been trained on must not move into dev or test.
        split="train" if other.split == "train" else segment.split,
        speaker=segment.speaker or other.speaker,
        is_edited=any(each.is_edited or each.status == Status.CHECKED for each in both),
        model=first.model if first.model == second.model else None,
        words=first.words + second.words,
        drafts={
            model: join_words(filter(None, [first.drafts[model], second.drafts[model]]))
            for model in first.drafts.keys() & second.drafts.keys()
        },
    )
    change.store(with_text(merged, join_words(each.text for each in both if each.text)))
    change.remove(other)


def _move(change: _Change) -> None:
    """Give a segment a new ``start`` and ``end``. A neighbour that they run into gives way."""
    segment = change.segment()
    before, after = neighbours(change.connection, segment)
    # Speakers who talk at once have overlapping segments, which leave each other alone.
    before = before if before and before.end <= segment.start else None
    after = after if after and after.start >= segment.end else None
    recording = get_recording(change.connection, segment.recording)
    recording_end = recording.duration if recording.is_drafted else recording.drafted_until
    earliest = min(before.start + MIN_SEGMENT_SECONDS, segment.start) if before else 0.0
    latest = max(after.end - MIN_SEGMENT_SECONDS if after else recording_end, segment.end)
    start = round(max(earliest, change.argument("start", int, float)), 3)
    end = round(min(latest, change.argument("end", int, float)), 3)
    if round(end - start, 3) < MIN_SEGMENT_SECONDS:
        raise InputError(f"A segment must last at least {MIN_SEGMENT_SECONDS} s.")
    others_words = [word for other in (before, after) if other for word in other.words]
    takes_word = any(2 * start < word.start + word.end < 2 * end for word in others_words)
    change.store(_within(segment, start, end, takes_word))
    if before and start < before.end:
        change.store(_within(before, before.start, start))
    if after and end > after.start:
        change.store(_within(after, end, after.end))


def _within(segment: ProjectSegment, start: float, end: float, takes_word: bool = False) -> ProjectSegment:
    """Return a segment with new times. If it loses or takes in a word, it has to be checked anew."""
    loses_word = any(not 2 * start <= word.start + word.end <= 2 * end for word in segment.words)
    if (loses_word or takes_word) and segment.status == Status.CHECKED:
        segment = replace(segment, status=Status.UNCHECKED, is_edited=True)
    return with_text(replace(segment, start=start, end=end), segment.text)


def _rename_speaker(change: _Change) -> None:
    """Rename the speaker ``old`` to ``new``, in one ``recording`` or else in all."""
    recording = change.argument("recording", int, NoneType)
    new = change.text("new") or None
    condition = "speaker = ? AND recording = coalesce(?, recording)"
    for segment in select_segments(change.connection, condition, [change.text("old"), recording]):
        change.store(replace(segment, speaker=new))


def _replace_everywhere(change: _Change) -> None:
    old, new = change.text("old"), change.text("new")
    if not old:
        raise InputError("Type the words that are to be replaced.")
    for segment in segments_with_phrase(change.connection, old)[0]:
        if (text := replace_phrase(segment.text, old, new)) != segment.text:
            change.store(with_text(segment, text))


def _undo(change: _Change) -> None:
    connection = change.connection
    query = """SELECT number, id FROM edits WHERE editor = ? AND action != 'undo' AND NOT is_undone
               ORDER BY number DESC LIMIT 1"""
    if not (last := connection.execute(query, [change.edit.editor]).fetchone()):
        raise InputError("There is nothing to undo.")
    query = "SELECT segment, before FROM history WHERE edit = ? ORDER BY rowid"
    for id_, before in connection.execute(query, [last["number"]]).fetchall():
        if _last_edit_of(connection, id_) != last["number"]:
            raise InputError("That cannot be undone, since the segment has been changed in another tab.")
        if before:
            earlier = ProjectSegment.from_row(json.loads(before))
            change.store(earlier, earlier.revision)
        elif current := find_segment(connection, id_):
            change.remove(current)
    connection.execute("UPDATE edits SET is_undone = 1 WHERE number = ?", [last["number"]])


def _last_edit_of(connection: sqlite3.Connection, segment_id: int) -> int:
    query = """SELECT max(edit) FROM history JOIN edits ON edit = number
               WHERE segment = ? AND action != 'undo' AND NOT is_undone"""
    return connection.execute(query, [segment_id]).fetchone()[0]


ACTIONS: dict[str, Callable[[_Change], None]] = {
    "write": _write,
    "accept": _accept,
    "skip": _skip,
    "unusable": _mark_unusable,
    "split": _split,
    "merge": _merge,
    "move": _move,
    "rename": _rename_speaker,
    "replace": _replace_everywhere,
    "undo": _undo,
}
