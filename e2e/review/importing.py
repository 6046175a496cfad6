"""Bringing existing transcripts into a project, to be corrected there."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from e2e.formats import DATA_SUFFIXES, SUFFIXES
from e2e.formats.conversion import read_transcripts
from e2e.formats.segment import Segment
from e2e.formats.transcript import Transcript
from e2e.hypothesis import join_words
from e2e.project.recordings import ProjectRecording, store_recording
from e2e.project.segments import ProjectSegment, store_segment
from e2e.project.store import Project
from e2e.project.text_changes import single_spaced, timed_words
from e2e.review.drafting import audio_of, shifted_words
from e2e.transcription.forced_alignment import align_text
from e2e.transcription.transcriber import Transcriber
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

_MAX_SEGMENT_SECONDS = 30.0  # a longer one is cut at its pauses, by forced alignment
_MAX_OVERRUN_SECONDS = 1.0
_FILE_SUFFIXES = (*SUFFIXES, *DATA_SUFFIXES, ".md")


def match_transcripts(paths: Sequence[Path], recordings: Sequence[ProjectRecording]) -> dict[str, Transcript]:
    """Read the transcripts in these files and folders, and return them by their recordings' names.

    A transcript goes with the recording that has its name. In a folder, other files are passed over.
    """
    by_name: dict[str, list[ProjectRecording]] = defaultdict(list)
    for recording in recordings:
        for name in {recording.name.casefold(), Path(recording.absolute_path).stem.casefold()}:
            by_name[name].append(recording)
    matched: dict[str, Transcript] = {}
    sources: dict[str, Path] = {}
    for path in _transcript_files(paths, set(by_name)):
        transcripts = [each for each in read_transcripts(path) if each.text]
        if len(transcripts) == 1 and path.stem.casefold() in by_name:
            transcripts = [replace(transcripts[0], id=path.stem)]
        if len(transcripts) == len(recordings) == len(paths) == 1:
            transcripts = [replace(transcripts[0], id=recordings[0].name)]
        if unknown := [each.id for each in transcripts if each.id.casefold() not in by_name]:
            log.warning(
                f"{path}: no recording is called {abbreviated_list(unknown)}, so that text is left out."
            )
        for transcript in (each for each in transcripts if each.id.casefold() in by_name):
            recording, *others = by_name[transcript.id.casefold()]
            if others:
                raise InputError(
                    f"{path}: several recordings are called {transcript.id}. Bring in a folder at a time."
                )
            if recording.name in matched:
                raise InputError(
                    f"{sources[recording.name]} and {path} are both transcripts of {recording.name}. "
                    "Give --transcripts only one of them."
                )
            matched[recording.name], sources[recording.name] = transcript, path
    if not matched:
        raise InputError(
            f"--transcripts {abbreviated_list(paths)}: no transcript there is named after a recording."
        )
    return matched


def _transcript_files(paths: Sequence[Path], names: set[str]) -> Iterator[Path]:
    for path in paths:
        if not path.is_dir():
            yield path
            continue
        for file in sorted(path.rglob("*")):
            if file.suffix.lower() in _FILE_SUFFIXES and file.stem.casefold() in names:
                yield file


def import_transcript(
    project: Project, recording: ProjectRecording, transcript: Transcript, transcriber: Transcriber
) -> None:
    """Make a new recording's segments from a transcript. They are unchecked, and no redraft replaces them."""
    if any(segment.start is None for segment in transcript.segments):
        segments = _aligned(project, recording, transcript.segments, transcriber, 0.0, None)
    else:
        segments = []
        for segment in transcript.segments:
            start, end = segment.span
            if start >= recording.duration + _MAX_OVERRUN_SECONDS:
                raise InputError(
                    f"{recording.absolute_path}: ends at {recording.duration:.1f} s, but its transcript has "
                    f"text at {start:.1f} s. Do they belong together?"
                )
            end = min(max(end, start + 0.1), recording.duration)
            start = max(0.0, min(start, end - 0.1))
            if end - start > _MAX_SEGMENT_SECONDS:
                segments += _aligned(project, recording, [segment], transcriber, start, end)
            else:
                segments.append(replace(segment, start=start, end=end))
    with project.writing() as connection:
        for segment in segments:
            store_segment(connection, _imported(segment, recording))
        done = replace(
            recording, language=transcript.language, drafted_until=recording.duration, is_drafted=True
        )
        store_recording(connection, done)


def _aligned(
    project: Project,
    recording: ProjectRecording,
    turns: Sequence[Segment],
    transcriber: Transcriber,
    start: float,
    end: float | None,
) -> list[Segment]:
    """Time the turns' words within a stretch, and cut them at pauses and where the speaker changes."""
    text = "\n".join(turn.text for turn in turns)
    aligned = align_text(transcriber.with_diarizer(None), audio_of(project, recording, start, end), text)
    speaker_of_letter = [turn.speaker for turn in turns for _ in "".join(turn.text.split())]
    position = 0
    segments = []
    for whole in (each for each in aligned.segments if each.words):
        labelled = []
        for word in shifted_words(whole.words, start):
            labelled.append((speaker_of_letter[min(position, len(speaker_of_letter) - 1)], word))
            position += len("".join(word.text.split()))
        parts = [
            (speaker, tuple(word for _, word in own)) for speaker, own in groupby(labelled, lambda x: x[0])
        ]
        edges = [start + whole.span[0], *(words[0].start for _, words in parts[1:]), start + whole.span[1]]
        for (speaker, words), first, last in zip(parts, edges, edges[1:], strict=False):
            segments.append(
                Segment(join_words(words, whole.text), first, max(last, first + 0.1), speaker, words=words)
            )
    return segments


def _imported(segment: Segment, recording: ProjectRecording) -> ProjectSegment:
    start, end = (round(time, 3) for time in segment.span)
    text = single_spaced(segment.text)
    assert recording.id is not None
    imported = ProjectSegment(
        recording=recording.id,
        start=start,
        end=end,
        speaker=segment.speaker,
        is_edited=True,
        text=text,
        words=timed_words(text, segment.words, start, end),
    )
    return imported.with_drawn_split(recording.digest)
