"""Matching transcripts that share no list of utterances: by recording and channel."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby

from e2e.audio.ids import UniqueIds
from e2e.evaluation.scoring.placement import by_text, by_time, joined
from e2e.evaluation.scoring.sources import Source
from e2e.formats import Segment
from e2e.formats.nist import is_ignored
from e2e.formats.segment import in_order
from lm.support.errors import InputError, some

_SAME_TIME = 0.05
_ONE_SIDE = re.compile(r"(.+)-([a-h])")  # how `e2e transcribe` names a channel


def _key(name: str) -> str:
    return "_".join(unicodedata.normalize("NFC", name).casefold().split())


def _recording(segment: Segment) -> str:
    return segment.recording or segment.id or ""


def are_cut_differently(ours: list[Segment], theirs: list[Segment]) -> bool:
    """Whether, for some recording, each file has a segment that the other lacks."""
    if not any(file and file[0].recording for file in (ours, theirs)):
        return False
    if all(s.channel for s in (*ours, *theirs)) and len({s.id for s in ours}) < len(ours):
        return True  # the sides of a call, under one name
    if {(s.id, s.start or 0.0) for s in ours} == {(s.id, s.start or 0.0) for s in theirs}:
        return False
    unmatched = []
    for file, other in ((ours, theirs), (theirs, ours)):
        twins = {segment.id: segment for segment in other}
        unmatched.append([s for s in file if s.id not in twins or not _agree(s, twins[s.id])])
    if {segment.id for segment in ours} == {segment.id for segment in theirs}:
        # The same ids mean the same utterances, unless they only number the pieces of a recording.
        unmatched = [[s for s in file if "#" in str(s.id)] for file in unmatched]
    names = [
        {_ONE_SIDE.sub(r"\1", _key(name)) for s in file for name in (s.recording, s.id) if name}
        for file in unmatched
    ]
    return bool(names[0] & names[1])


def _agree(one: Segment, other: Segment) -> bool:
    for whole, part in ((one, other), (other, one)):
        if whole.start is None:  # only a CTM's words can show that it goes on after its namesake
            return not (whole.words and part.end and whole.words[-1].start > part.end - (part.start or 0.0))
    pairs = ((one.start, other.start), (one.end, other.end))
    return all(ours is None or theirs is None or abs(ours - theirs) < _SAME_TIME for ours, theirs in pairs)


def match_recordings(
    sources: Sequence[Source], files: list[list[Segment]], normalize: Callable[[str], str]
) -> list[dict[str, Segment]]:
    """Each source's words, cut into the utterances of the first source that has their recording."""
    tables: list[dict[str, Segment]] = [{} for _ in sources]
    ids = UniqueIds()
    for name, tracks in _tracks(sources, files).items():
        first, *others = tracks
        guide = _utterances(name, tracks[first], sources[first], ids)
        is_stm = sources[first].format == "stm"
        tables[first] |= {str(s.id): s for s in guide if not is_ignored(s.text)}
        for n in others:
            is_timed = all(segment.words or not segment.text for segment in tracks[n])
            cut = by_time(guide, tracks[n]) if is_stm and is_timed else by_text(guide, tracks[n], normalize)
            tables[n] |= {
                str(s.id): piece for s, piece in zip(guide, cut, strict=True) if not is_ignored(s.text)
            }
    return tables


def _tracks(sources: Sequence[Source], files: list[list[Segment]]) -> dict[str, dict[int, list[Segment]]]:
    """The segments that each source has for each recording, or for each channel where all name them."""
    called = {segment.recording for file in files for segment in file}
    files = [[_told_apart(segment, called) for segment in file] for file in files]
    names = {_key(name): name for file in reversed(files) for name in map(_recording, file) if name}
    calls = {_key(_recording(s)) for file in files for s in file if s.channel}
    recordings: dict[str, dict[int, list[Segment]]] = defaultdict(lambda: defaultdict(list))
    for n, (source, file) in enumerate(zip(sources, files, strict=True)):
        if not any(map(_recording, file)) and (file or len(names) <= 1):
            recordings[_only_recording(source, names, sources[0])][n] = file
            continue
        for segment in file:
            key = _key(_recording(segment))
            if (side := _ONE_SIDE.fullmatch(key)) and side[1] in calls:
                key, segment = side[1], replace(segment, channel=side[2])
            recordings[key][n].append(segment)
    tracks: dict[str, dict[int, list[Segment]]] = {}
    for key, own in recordings.items():
        name, channels = names.get(key, key), [{s.side for s in file} for file in own.values()]
        if any(None in named for named in channels) or max(map(len, channels)) < 2:
            tracks[name] = dict(own)
            continue
        for n, file in own.items():
            for segment in file:
                tracks.setdefault(f"{name}-{segment.side}", {}).setdefault(n, []).append(segment)
    return tracks


def _told_apart(segment: Segment, recordings: set[str | None]) -> Segment:
    """Where audio files share a name, `e2e transcribe` puts their folders' names before it."""
    is_fuller = segment.id in recordings and str(segment.id).endswith(f"-{segment.recording}")
    return replace(segment, recording=segment.id) if is_fuller else segment


def _only_recording(source: Source, names: dict[str, str], first: Source) -> str:
    """Which recording a file is of that does not say."""
    if len(names) <= 1:
        return next(iter(names), first.path.stem)
    if (key := _key(source.path.stem)) in names:
        return key
    raise InputError(
        f"{source.path} (read as {source.format}): does not say which recording it is of, and the other file "
        f"has several: {some(names.values())}. Give a folder with a file named after each."
    )


def _utterances(name: str, segments: list[Segment], source: Source, ids: UniqueIds) -> list[Segment]:
    """Segments that the file lists as utterances stay. Cues and lines join while one person speaks."""
    segments = in_order(segments)
    if source.format == "stm":
        return [replace(s, id=ids.claim(f"{name}-{round((s.start or 0) * 1000):08}")) for s in segments]
    if len(segments) > 1 and all(segment.id and segment.start is not None for segment in segments):
        if len({(s.start, s.channel, s.speaker) for s in segments}) < len(segments):
            raise InputError(
                f"{source.path}: several recordings are called {name}. Match the utterances by their ids."
            )
        return [replace(segment, id=ids.claim(str(segment.id))) for segment in segments]
    turns = [joined(list(turn)) for _, turn in groupby(segments, lambda s: s.speaker)] or [Segment("")]
    if len(turns) == 1:
        return [replace(turns[0], id=ids.claim(name))]
    return [replace(turn, id=ids.claim(f"{name}#{n:04}")) for n, turn in enumerate(turns, 1)]
