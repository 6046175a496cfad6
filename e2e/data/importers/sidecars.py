"""Importer for sidecar transcripts: each recording has a transcript file of the same name, in any format."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from e2e.data.importers.corpus import ImportedCorpus
from e2e.data.importers.timed_transcripts import add_segments
from e2e.data.importers.tree import FileTree, audio_stem, fold_name
from e2e.formats import DATA_SUFFIXES, SUFFIXES, read_transcript
from e2e.formats.phrases import as_utterances
from e2e.formats.segment import segments_of_recording
from lm.support.errors import InputError, abbreviated_list

_SUFFIXES_BY_PRIORITY = (*SUFFIXES, *DATA_SUFFIXES)
_DOCUMENTATION_NAME = re.compile("readme|licen[cs]e|copying|changelog|notes", re.IGNORECASE)


def read_sidecars(tree: FileTree) -> ImportedCorpus | None:
    """Import recordings with their sidecar transcripts. A recording without one is a problem."""
    transcripts = tree.files_ending_in(*_SUFFIXES_BY_PRIORITY)
    recordings = tree.recordings
    if tree.file and transcripts:
        beside = tree.audio_in(tree.root)
        recordings = [beside[stem] for stem in _stems(tree.file) if stem in beside][:1]
    elif tree.file:
        transcripts = [path for path in tree.root.iterdir() if path.suffix.lower() in _SUFFIXES_BY_PRIORITY]
    by_stem = defaultdict(list)
    for path in transcripts:
        for stem in _stems(path):
            by_stem[stem].append(path)
    matches = {audio: _transcripts_of(audio, by_stem[fold_name(audio.stem)], tree) for audio in recordings}
    if not any(matches.values()):
        return None
    corpus = ImportedCorpus("audio files with transcripts beside them")
    for audio, paths in matches.items():
        with corpus.collect_problems():
            _add_recording(corpus, audio, paths, tree)
    used = {path for paths in matches.values() for path in paths}
    unused = [path for path in tree.files_ending_in(*SUFFIXES) if path not in used]
    orphans = [path for path in unused if not _DOCUMENTATION_NAME.match(path.name)]
    if orphans and not tree.file:
        corpus.notes.append(
            f"Skipped transcripts whose names match no recording: {abbreviated_list(orphans)}."
        )
    _name_speakers_by_folder(corpus, tree)
    return corpus


def _stems(transcript: Path) -> list[str]:
    """Return the stems that a transcript's audio may have: ``a.wav.txt`` and ``a.en.srt`` fit ``a.wav``."""
    stem = audio_stem(transcript.stem)
    base, _, tag = stem.rpartition(".")
    return [stem, base] if base and re.fullmatch(r"[a-z]{2,3}(-\w+)?|normalized", tag) else [stem]


def _transcripts_of(audio: Path, same_stem: list[Path], tree: FileTree) -> list[Path]:
    """Return a recording's transcripts among `same_stem`: those beside it, or else in a parallel folder."""
    if beside := [path for path in same_stem if path.parent == audio.parent]:
        return beside
    if tree.file:
        return []
    if len(tree.audio_by_stem[fold_name(audio.stem)]) == 1:
        return same_stem
    return [
        path
        for path in same_stem
        if _are_parallel(path.parent, audio.parent) and not tree.audio_in(path.parent)
    ]


def _are_parallel(first: Path, second: Path) -> bool:
    """Whether two folders' paths differ in exactly one component, as ``txt/ann`` and ``wav/ann`` do."""
    if len(first.parts) != len(second.parts):
        return False
    return sum(a != b for a, b in zip(first.parts, second.parts, strict=True)) == 1


def _add_recording(corpus: ImportedCorpus, audio: Path, transcripts: list[Path], tree: FileTree) -> None:
    """Add a recording's utterances, from the one of its `transcripts` whose format has priority."""
    if not transcripts:
        raise InputError(f"{audio}: has no transcript. Write one in {audio.stem}.txt beside it.")
    ranks = {
        path: (
            _SUFFIXES_BY_PRIORITY.index(path.suffix.lower()),
            fold_name(path.stem) != fold_name(audio.stem),
        )
        for path in transcripts
    }
    path, *tied = [path for path in ranks if ranks[path] == min(ranks.values())]
    if tied:
        raise InputError(f"{audio}: has several transcripts: {abbreviated_list([path, *tied])}. Keep one.")
    problems: list[str] = []
    segments = as_utterances(
        segments_of_recording(read_transcript(path, problems=problems), audio.stem, path)
    )
    corpus.problems += problems
    if not segments and not problems and path.suffix.lower() not in (".txt", ".lab"):
        raise InputError(f"{path}: holds no words.")
    if not problems or any(segment.start is not None for segment in segments):
        add_segments(corpus, segments, path, str(audio), tree.split_of(audio.parent))


def _name_speakers_by_folder(corpus: ImportedCorpus, tree: FileTree) -> None:
    """Use folder names as speaker names, unless the folders are splits, or each has one text or recording."""
    folders = defaultdict(list)
    for entry in corpus.entries:
        folders[Path(entry.audio).parent].append(entry)
    has_variety = [
        len({entry.text for entry in group}) > 1 and len({entry.audio for entry in group}) > 1
        for group in folders.values()
    ]
    names = {folder.name for folder in folders}
    are_splits = any(tree.split_of(folder) != tree.split_of(folder.parent) for folder in folders)
    if len(names) > 2 and any(has_variety) and not are_splits:
        corpus.layout += ", a folder for each speaker"
        corpus.entries = [
            replace(entry, speaker=entry.speaker or Path(entry.audio).parent.name) for entry in corpus.entries
        ]
