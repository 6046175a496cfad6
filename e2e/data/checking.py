"""Holding a corpus's transcripts against its audio."""

import logging
import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from e2e.audio.channels import number_named, side_named
from e2e.audio.reading import AudioInfo, check_audio
from e2e.data.importers.corpus import Corpus, Entry
from e2e.formats.fields import CHANNEL_KEY
from e2e.formats.nist import is_ignored
from lm.support.errors import InputError, some

log = logging.getLogger(__name__)

_OVERSHOOT = 0.5
"""Seconds by which a segment may pass the end of its recording and be trimmed, as in Kaldi."""
_ROUNDING = 0.05
"""A length this close to the whole file's is the whole file's, rounded."""
_FILES_AT_ONCE = 256
_SECONDS_BETWEEN_REPORTS = 10


def usable_entries(corpus: Corpus) -> list[Entry]:
    """The sound entries, with their true durations. Each of the others becomes one of `corpus.problems`."""
    entries, usable = _without_repeats(corpus), []
    checked = _check_files(list(dict.fromkeys(entry.audio for entry in corpus.entries)))
    reported, first_channel = set(), _first_channel(corpus, checked)
    for entry in entries:
        if is_ignored(entry.text):
            corpus.unspoken.append(entry.id or entry.where or entry.audio)
            continue
        with corpus.noting(entry.where):
            if isinstance(result := checked[entry.audio], AudioInfo):
                usable.append(_fitted(entry, result, _channel(entry, result, first_channel)))
            elif entry.audio not in reported:
                reported.add(entry.audio)
                raise InputError(result)
    return usable


def _without_repeats(corpus: Corpus) -> list[Entry]:
    """Refuse a second use of an id in a split. What a list of everything shares with test stays in test."""
    held_out = {(e.audio, e.offset, e.channel) for e in corpus.entries if e.split in ("dev", "test")}
    first: dict[tuple[str, str], Entry] = {}
    entries = []
    for entry in corpus.entries:
        if entry.split is None and (entry.audio, entry.offset, entry.channel) in held_out:
            continue
        earlier = entry if entry.id is None else first.setdefault((entry.split or "train", entry.id), entry)
        if earlier is entry:
            entries.append(entry)
        else:
            corpus.problems.append(
                f"{entry.where or entry.audio}: duplicate id {entry.id}, "
                f"first used at {earlier.where or earlier.audio}."
            )
    return entries


def _check_files(files: list[str]) -> dict[str, AudioInfo | str]:
    """Decode every file. The decoders release the interpreter's lock, so threads share the work."""
    checked: dict[str, AudioInfo | str] = {}
    reported = time.monotonic()
    with ThreadPoolExecutor(min(16, os.cpu_count() or 1)) as pool:
        for start in range(0, len(files), _FILES_AT_ONCE):
            batch = files[start : start + _FILES_AT_ONCE]
            checked.update(zip(batch, pool.map(_check_file, batch), strict=True))
            if time.monotonic() - reported > _SECONDS_BETWEEN_REPORTS:
                log.info(f"Checked {len(checked):,} of {len(files):,} audio files")
                reported = time.monotonic()
    return checked


def _check_file(path: str) -> AudioInfo | str:
    try:
        return check_audio(path)
    except (InputError, OSError) as error:
        return str(error)


def _fitted(entry: Entry, info: AudioInfo, channel: int | None) -> Entry:
    left = info.duration - entry.offset
    if entry.offset and left <= 0:
        raise InputError(
            f"the offset {entry.offset:g} s is past the end of {entry.audio} ({info.duration:g} s)."
        )
    duration = left if entry.duration is None else entry.duration
    if duration > left + _OVERSHOOT:
        end = entry.offset + duration
        raise InputError(
            f"the utterance ends at {end:g} s, past the end of {entry.audio} ({info.duration:g} s)."
        )
    is_whole = not entry.offset and duration > left - _ROUNDING
    return replace(entry, duration=round(left if is_whole else min(duration, left), 7), channel=channel)


def _first_channel(corpus: Corpus, checked: dict[str, AudioInfo | str]) -> int | None:
    """Whether the corpus counts channels from 0 or from 1, where its labels show that."""
    numbers, unknown = set(), set()
    for entry in corpus.entries:
        if isinstance(entry.channel, str) and isinstance(info := checked[entry.audio], AudioInfo):
            if (number := number_named(entry.channel)) is not None:
                numbers.add((number, info.channels))
            elif info.channels > 1 and side_named(entry.channel) is None:
                unknown.add(entry.channel)
    if unknown:
        corpus.notes.append(
            f"All channels are mixed where the channel is {some(sorted(unknown))}. "
            "To take one, write left or right."
        )
    if any(number == 0 for number, _ in numbers):
        return 0
    return 1 if any(number >= max(2, channels) for number, channels in numbers) else None


def _channel(entry: Entry, info: AudioInfo, first: int | None) -> int | None:
    """The index of the entry's channel. A mono file is the one side of a call that was meant."""
    if entry.channel is None or info.channels == 1:
        return None
    index = entry.channel if isinstance(entry.channel, int) else side_named(entry.channel)
    if index is None and (number := number_named(str(entry.channel))) is not None:
        if first is None:
            raise InputError(
                f"nothing shows whether channel {number} of {entry.audio} counts from 0 or from 1. "
                f"Write left or right, or head the column `{CHANNEL_KEY}` and count from 0."
            )
        index = number - first
    if index is not None and index >= info.channels:
        raise InputError(f"names channel {entry.channel} of {entry.audio}, which has only {info.channels}.")
    return index
