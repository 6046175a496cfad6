"""Matching transcripts by recording and channel, where the files do not list the same utterances."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby

from e2e.audio.ids import UniqueIds
from e2e.evaluation.scoring.resegmentation import concatenate, resegment_by_alignment, resegment_by_time
from e2e.evaluation.scoring.rules import TextRules
from e2e.evaluation.scoring.sources import Source
from e2e.formats import Segment
from e2e.formats.nist import is_ignored
from e2e.formats.segment import sorted_by_start
from lm.support.errors import InputError, abbreviated_list

_TIME_TOLERANCE_SECONDS = 0.05
_NAME_WITH_CHANNEL = re.compile(r"(.+)-([a-h])")  # `e2e transcribe` calls the channels call-a, call-b, ...

Track = dict[int, list[Segment]]
"""The segments of one recording or channel, by the index of the source that has them."""


def are_segmented_differently(one: list[Segment], other: list[Segment]) -> bool:
    """Whether, for some recording, each of two files has a segment that the other lacks."""
    if not any(file and file[0].recording for file in (one, other)):
        return False
    ids, other_ids = ({segment.id for segment in file} for file in (one, other))
    if all(segment.channel for segment in (*one, *other)) and len(ids) < len(one):
        return True  # The channels of a call share one id.
    starts, other_starts = ({(segment.id, segment.start or 0.0) for segment in file} for file in (one, other))
    if starts == other_starts:
        return False

    match_key = _match_keys([one, other])

    def recordings_with_unmatched_segments(file: list[Segment], counterpart: list[Segment]) -> set[str]:
        by_id = {segment.id: segment for segment in counterpart}
        unmatched = [each for each in file if each.id not in by_id or not _times_agree(each, by_id[each.id])]
        if ids == other_ids:
            # The same ids mean the same utterances, unless they only number the pieces of a recording.
            unmatched = [segment for segment in unmatched if "#" in str(segment.id)]
        names = (name for segment in unmatched for name in (segment.recording, segment.id) if name)
        return {_NAME_WITH_CHANNEL.sub(r"\1", match_key(name)) for name in names}

    return bool(
        recordings_with_unmatched_segments(one, other) & recordings_with_unmatched_segments(other, one)
    )


def match_by_recording(
    sources: Sequence[Source], files: list[list[Segment]], rules: TextRules
) -> list[dict[str, Segment]]:
    """Return each source's segments by id, cut as the first source that has their recording cuts it."""
    tables: list[dict[str, Segment]] = [{} for _ in sources]
    ids = UniqueIds()
    for name, track in _tracks(sources, files).items():
        first, *others = track
        utterances = _utterances(name, track[first], sources[first], ids)
        segmented = {first: utterances}
        for index in others:
            has_word_times = all(segment.words or not segment.text for segment in track[index])
            if sources[first].format == "stm" and has_word_times:
                segmented[index] = resegment_by_time(utterances, track[index])
            else:
                segmented[index] = resegment_by_alignment(utterances, track[index], rules)
        for index, segments in segmented.items():
            for utterance, segment in zip(utterances, segments, strict=True):
                if not is_ignored(utterance.text):
                    tables[index][str(utterance.id)] = segment
    return tables


def _match_keys(files: list[list[Segment]]) -> Callable[[str], str]:
    """Return a function from a recording's name to a form that ignores Unicode composition and spacing.

    It ignores case too, except where one file has both spellings, such as ``Call`` and ``call``.
    """

    def with_case(name: str) -> str:
        return "_".join(unicodedata.normalize("NFC", name).split())

    ambiguous = set()
    for file in files:
        spellings = Counter(name.casefold() for name in set(map(with_case, set(map(_recording_name, file)))))
        ambiguous |= {name for name, count in spellings.items() if count > 1}

    def match_key(name: str) -> str:
        key = with_case(name)
        is_ambiguous = (
            key.casefold() in ambiguous or _NAME_WITH_CHANNEL.sub(r"\1", key).casefold() in ambiguous
        )
        return key if is_ambiguous else key.casefold()

    return match_key


def _recording_name(segment: Segment) -> str:
    return segment.recording or segment.id or ""


def _times_agree(one: Segment, other: Segment) -> bool:
    """Whether two segments with one id cover the same time, as far as their formats tell."""
    for untimed, timed in ((one, other), (other, one)):
        if untimed.start is None:
            if not (untimed.words and timed.end):
                return True
            # A CTM has only word times, which can still show that it runs past the other's end.
            return not untimed.words[-1].start > timed.end - (timed.start or 0.0)
    return all(
        time is None or other_time is None or abs(time - other_time) < _TIME_TOLERANCE_SECONDS
        for time, other_time in ((one.start, other.start), (one.end, other.end))
    )


def _tracks(sources: Sequence[Source], files: list[list[Segment]]) -> dict[str, Track]:
    """Group the segments by recording, and also by channel where every source names channels."""
    tracks: dict[str, Track] = {}
    for name, recording in group_by_recording(sources, files).items():
        channel_sets = [{segment.side for segment in file} for file in recording.values()]
        if any(None in channels for channels in channel_sets) or max(map(len, channel_sets)) < 2:
            tracks[name] = recording
            continue
        for index, file in recording.items():
            for segment in file:
                tracks.setdefault(f"{name}-{segment.side}", {}).setdefault(index, []).append(segment)
    return tracks


def group_by_recording(sources: Sequence[Source], files: list[list[Segment]]) -> dict[str, Track]:
    """Group the segments by their recording, under its name as the first source that has it spells it."""
    recording_names = {segment.recording for file in files for segment in file}
    files = [[_with_qualified_recording(segment, recording_names) for segment in file] for file in files]
    match_key = _match_keys(files)
    names = {match_key(name): name for file in reversed(files) for name in map(_recording_name, file) if name}
    with_channels = {match_key(_recording_name(each)) for file in files for each in file if each.channel}
    recordings: dict[str, Track] = defaultdict(lambda: defaultdict(list))
    for index, (source, file) in enumerate(zip(sources, files, strict=True)):
        if not any(map(_recording_name, file)) and (file or len(names) <= 1):
            recordings[_implied_recording(source, match_key(source.path.stem), names, sources[0])][index] = (
                file
            )
            continue
        for segment in file:
            key = match_key(_recording_name(segment))
            if (match := _NAME_WITH_CHANNEL.fullmatch(key)) and match[1] in with_channels:
                key, channel = match.groups()
                segment = replace(segment, channel=channel)
            recordings[key][index].append(segment)
    return {names.get(key, key): dict(recording) for key, recording in recordings.items()}


def _with_qualified_recording(segment: Segment, recording_names: set[str | None]) -> Segment:
    """Take the id as the recording if it is ``folder-name``, which tells audio files of one name apart."""
    is_qualified = segment.id in recording_names and str(segment.id).endswith(f"-{segment.recording}")
    return replace(segment, recording=segment.id) if is_qualified else segment


def _implied_recording(source: Source, key: str, names: dict[str, str], first_source: Source) -> str:
    """Return the recording of a file that names none: the only one, or the one with its own `key`."""
    if len(names) <= 1:
        return next(iter(names), first_source.path.stem)
    if key in names:
        return key
    raise InputError(
        f"{source.path} (read as {source.format}): does not say which recording it is of, and the other file "
        f"has several: {abbreviated_list(names.values())}. Give a folder with a file named after each."
    )


def _utterances(name: str, segments: list[Segment], source: Source, ids: UniqueIds) -> list[Segment]:
    """Return the utterances in which the recording `name` is scored, each with a unique id.

    Segments that the file lists as utterances stay. Subtitle cues and lines are joined into speaker turns.
    """
    segments = sorted_by_start(segments)
    if source.format == "stm":
        return [
            replace(segment, id=ids.claim(f"{name}-{round((segment.start or 0) * 1000):08}"))
            for segment in segments
        ]
    if len(segments) > 1 and all(segment.id and segment.start is not None for segment in segments):
        if len({(segment.start, segment.channel, segment.speaker) for segment in segments}) < len(segments):
            raise InputError(
                f"{source.path}: several recordings are called {name}. Match the utterances by their ids."
            )
        return [replace(segment, id=ids.claim(str(segment.id))) for segment in segments]
    by_speaker = groupby(segments, lambda segment: segment.speaker)
    turns = [concatenate(list(turn)) for _, turn in by_speaker] or [Segment("")]
    if len(turns) == 1:
        return [replace(turns[0], id=ids.claim(name))]
    return [replace(turn, id=ids.claim(f"{name}#{number:04}")) for number, turn in enumerate(turns, 1)]
