"""The review queue: uncertainty sampling, spread over speakers and recordings, with a random share."""

import re
import time
from collections.abc import Hashable, Iterable

import numpy as np

from e2e.project.segments import RANDOM_SHARE, Status
from e2e.project.store import Project

_SHARE_OF_SPLIT = {"train": 1 - RANDOM_SHARE, "dev": RANDOM_SHARE / 2, "test": RANDOM_SHARE / 2}
_SATURATION_SECONDS = 120.0
"""After this much of one speaker or recording, more of it counts 71%. After three times as much, half."""
_ANONYMOUS_SPEAKER = re.compile(r"Speaker \d+")  # which is another person in each recording
_MAX_SORTING_SHARE = 0.05  # of the server's time
_LOOKAHEAD_SEGMENTS = 200


def queue_order(project: Project) -> list[int]:
    """Return the ids of the unchecked segments, in the order in which they are best checked.

    Training segments come by their expected errors for each second. Dev and test segments come in a fixed
    random order, at the rate that keeps their share of the checked audio. Skipped segments come last.
    """
    query = """SELECT id, status = 'unchecked', split, recording, speaker, end - start, expected_errors,
                      random_key, skips FROM segments WHERE status != 'unusable'"""
    with project.reading() as connection:
        connection.row_factory = None
        rows = connection.execute(query).fetchall()
    if not rows:
        return []
    ids, is_open, splits, recordings, speakers, seconds, errors, random_keys, skips = zip(*rows, strict=True)
    speaker_groups = _speaker_groups(recordings, speakers)
    return _ordered(
        *map(
            np.array, (ids, is_open, splits, recordings, speaker_groups, seconds, errors, random_keys, skips)
        )
    )


def _ordered(
    ids: np.ndarray,
    is_open: np.ndarray,
    splits: np.ndarray,
    recordings: np.ndarray,
    speakers: np.ndarray,
    seconds: np.ndarray,
    errors: np.ndarray,
    random_keys: np.ndarray,
    skips: np.ndarray,
) -> list[int]:
    """Sort the open segments. Each array has a value for every segment, the checked ones included."""
    skips = np.where(is_open, skips, 0)
    is_train = splits == "train"
    value = errors / np.maximum(seconds, 1e-3)
    by_value = np.lexsort((ids, -value, skips, is_open))
    seconds_before = np.maximum(
        *(_earlier_in_group(groups, seconds * is_train, by_value) for groups in (recordings, speakers))
    )
    value /= np.sqrt(1 + seconds_before / _SATURATION_SECONDS)
    # A segment is due when its split has got that far, if each split advances at the rate of its share.
    due = np.zeros(len(ids))
    within_split = np.lexsort((ids, np.where(is_train, -value, random_keys), skips, is_open))
    for split, share in _SHARE_OF_SPLIT.items():
        members = within_split[splits[within_split] == split]
        due[members] = (np.cumsum(seconds[members]) - seconds[members] / 2) / share
    order = np.lexsort((ids, due, skips))
    return ids[order[is_open[order] > 0]].tolist()


def _earlier_in_group(groups: np.ndarray, seconds: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return, for each segment, the seconds of its own group that come before it in `order`."""
    grouped = order[np.argsort(groups[order], kind="stable")]
    before = np.cumsum(seconds[grouped]) - seconds[grouped]
    group_starts = np.searchsorted(groups[grouped], groups[grouped])
    result = np.empty(len(groups))
    result[grouped] = before - before[group_starts]
    return result


def _speaker_groups(recordings: Iterable[int], speakers: Iterable[str | None]) -> list[int]:
    """Number the people. Only a real name is the same person in several recordings."""
    pairs = list(zip(recordings, speakers, strict=True))
    numbers: dict[Hashable, int] = {}
    number_of_pair = {}
    for pair in dict.fromkeys(pairs):
        is_named = pair[1] and not _ANONYMOUS_SPEAKER.fullmatch(pair[1])
        number_of_pair[pair] = numbers.setdefault(pair[1] if is_named else pair, len(numbers))
    return [number_of_pair[pair] for pair in pairs]


class ReviewQueue:
    """The head of the queue for an editor. A large project is sorted again only every few seconds."""

    def __init__(self, project: Project) -> None:
        self._project = project
        self._head: list[int] = []
        self._valid_until = 0.0

    def first(self, count: int) -> list[int]:
        if time.monotonic() < self._valid_until and len(waiting := self._still_waiting()) >= count:
            return waiting[:count]
        started = time.monotonic()
        self._head = queue_order(self._project)[:_LOOKAHEAD_SEGMENTS]
        self._valid_until = started + (time.monotonic() - started) / _MAX_SORTING_SHARE
        return self._head[:count]

    def _still_waiting(self) -> list[int]:
        head = self._head
        # The + keeps SQLite from choosing the index of statuses in place of the ids.
        query = f"SELECT id FROM segments WHERE id IN ({', '.join('?' * len(head))})"
        query += " AND +status = ? AND NOT skips"
        with self._project.reading() as connection:
            waiting = {id_ for (id_,) in connection.execute(query, [*head, Status.UNCHECKED])}
        return [id_ for id_ in head if id_ in waiting]
