"""Validation of a corpus's entries against its audio: readable files, segment times, channels, unique ids."""

import logging
import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from e2e.audio.channels import parse_channel_number, parse_channel_side
from e2e.audio.notices import early_ends_notice
from e2e.audio.reading import AudioInfo, check_audio
from e2e.data.importers.corpus import CorpusEntry, ImportedCorpus
from e2e.formats.fields import CHANNEL_KEY
from e2e.formats.nist import is_ignored
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

_MAX_OVERSHOOT_SECONDS = 0.5
"""A segment that ends at most this far past the end of its recording is trimmed, as in Kaldi."""
_ROUNDING_SECONDS = 0.05
"""A duration this close to the whole file's is taken to be the whole file's, rounded."""
_MAX_THREADS = 16
_FILES_PER_BATCH = 256
_SECONDS_BETWEEN_REPORTS = 10


def usable_entries(corpus: ImportedCorpus) -> list[CorpusEntry]:
    """Return the valid entries, with their true durations. The others are added to `corpus.problems`."""
    entries = _without_duplicates(corpus)
    checked = _check_files(list(dict.fromkeys(entry.audio for entry in corpus.entries)))
    _note_unusual_files(corpus, checked)
    channel_base = _channel_base(corpus, checked)
    usable = []
    reported_files = set()
    for entry in entries:
        if is_ignored(entry.text):
            corpus.unspoken.append(entry.id or entry.where or entry.audio)
            continue
        with corpus.collect_problems(entry.where):
            if isinstance(result := checked[entry.audio], AudioInfo):
                usable.append(_fit_to_audio(entry, result, _channel_index(entry, result, channel_base)))
            elif entry.audio not in reported_files:
                reported_files.add(entry.audio)
                raise InputError(result)
    return usable


def _without_duplicates(corpus: ImportedCorpus) -> list[CorpusEntry]:
    """Return the entries without duplicates. A second use of an id within a split is a problem.

    An entry that has no split is dropped if dev or test has the same audio, as when one file lists
    everything.
    """
    held_out = {
        (entry.audio, entry.offset, entry.channel)
        for entry in corpus.entries
        if entry.split in ("dev", "test")
    }
    first_use: dict[tuple[str, str], CorpusEntry] = {}
    entries = []
    for entry in corpus.entries:
        if entry.split is None and (entry.audio, entry.offset, entry.channel) in held_out:
            continue
        earlier = (
            entry if entry.id is None else first_use.setdefault((entry.split or "train", entry.id), entry)
        )
        if earlier is entry:
            entries.append(entry)
        else:
            corpus.problems.append(
                f"{entry.where or entry.audio}: duplicate id {entry.id}, "
                f"first used at {earlier.where or earlier.audio}."
            )
    return entries


def _check_files(files: list[str]) -> dict[str, AudioInfo | str]:
    """Decode every file, and return its properties or its error. The decoders release the GIL."""
    checked: dict[str, AudioInfo | str] = {}
    last_report = time.monotonic()
    with ThreadPoolExecutor(min(_MAX_THREADS, os.cpu_count() or 1)) as pool:
        for start in range(0, len(files), _FILES_PER_BATCH):
            batch = files[start : start + _FILES_PER_BATCH]
            checked.update(zip(batch, pool.map(_check_file, batch), strict=True))
            if time.monotonic() - last_report > _SECONDS_BETWEEN_REPORTS:
                log.info(f"Checked {len(checked):,} of {len(files):,} audio files")
                last_report = time.monotonic()
    return checked


def _check_file(path: str) -> AudioInfo | str:
    try:
        return check_audio(path)
    except (InputError, OSError) as error:
        return str(error)


def _note_unusual_files(corpus: ImportedCorpus, checked: dict[str, AudioInfo | str]) -> None:
    files = {path: info for path, info in checked.items() if isinstance(info, AudioInfo)}
    if missing := {path: info.missing_seconds for path, info in files.items() if info.missing_seconds}:
        corpus.notes.append(early_ends_notice(missing))
    if several := [path for path, info in files.items() if info.tracks > 1]:
        corpus.notes.append(
            f"Files with several sound tracks, of which the default one is used ({len(several):,}): "
            f"{abbreviated_list(several, 3)}."
        )


def _fit_to_audio(entry: CorpusEntry, info: AudioInfo, channel: int | None) -> CorpusEntry:
    """Return the entry with a duration that lies within its recording, and with the index of its channel."""
    remaining = info.duration - entry.offset
    if entry.offset and remaining <= 0:
        raise InputError(
            f"the offset {entry.offset:g} s is past the end of {entry.audio} ({info.duration:g} s)."
        )
    duration = remaining if entry.duration is None else entry.duration
    if duration > remaining + _MAX_OVERSHOOT_SECONDS:
        end = entry.offset + duration
        raise InputError(
            f"the utterance ends at {end:g} s, past the end of {entry.audio} ({info.duration:g} s)."
        )
    is_whole = not entry.offset and duration > remaining - _ROUNDING_SECONDS
    return replace(
        entry, duration=round(remaining if is_whole else min(duration, remaining), 7), channel=channel
    )


def _channel_base(corpus: ImportedCorpus, checked: dict[str, AudioInfo | str]) -> int | None:
    """Return the number that the corpus counts channels from, 0 or 1, or None if that is unclear."""
    numbers = set()  # pairs of a channel's number and its file's count of channels
    unknown = set()
    for entry in corpus.entries:
        if isinstance(entry.channel, str) and isinstance(info := checked[entry.audio], AudioInfo):
            if (number := parse_channel_number(entry.channel)) is not None:
                numbers.add((number, info.channels))
            elif info.channels > 1 and parse_channel_side(entry.channel) is None:
                unknown.add(entry.channel)
    if unknown:
        corpus.notes.append(
            "All channels are mixed where the channel's label is not understood: "
            f"{abbreviated_list(sorted(unknown))}. To select one, write left or right."
        )
    if any(number == 0 for number, _ in numbers):
        return 0
    return 1 if any(number >= max(2, channels) for number, channels in numbers) else None


def _channel_index(entry: CorpusEntry, info: AudioInfo, channel_base: int | None) -> int | None:
    """Return the index of the entry's channel, or None for the mix. A mono file ignores the channel label."""
    if entry.channel is None or info.channels == 1:
        return None
    index = entry.channel if isinstance(entry.channel, int) else parse_channel_side(entry.channel)
    if index is None and (number := parse_channel_number(str(entry.channel))) is not None:
        if channel_base is None:
            raise InputError(
                f"cannot tell whether channel {number} of {entry.audio} counts from 0 or from 1. "
                f"Write left or right, or head the column `{CHANNEL_KEY}` and count from 0."
            )
        index = number - channel_base
    if index is not None and index >= info.channels:
        raise InputError(f"names channel {entry.channel} of {entry.audio}, which has only {info.channels}.")
    return index
