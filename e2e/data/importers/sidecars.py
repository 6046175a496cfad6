"""Recordings that each have a transcript of the same name, in any format."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from e2e.data.importers.corpus import Corpus
from e2e.data.importers.timed import add_segments
from e2e.data.importers.tree import Tree, audio_stem, fold
from e2e.formats import DATA_SUFFIXES, SUFFIXES, read_transcript
from e2e.formats.phrases import phrases
from e2e.formats.segment import of_recording
from lm.support.errors import InputError, some

_RANKED = (*SUFFIXES, *DATA_SUFFIXES)
_PAPERWORK = re.compile("readme|licen[cs]e|copying|changelog|notes", re.IGNORECASE)


def read_sidecars(tree: Tree) -> Corpus | None:
    transcripts, recordings = tree.ending(*_RANKED), tree.recordings
    if tree.file and transcripts:
        beside = tree.audio_in(tree.root)
        recordings = [beside[stem] for stem in _stems(tree.file) if stem in beside][:1]
    elif tree.file:
        transcripts = [path for path in tree.root.iterdir() if path.suffix.lower() in _RANKED]
    by_stem = defaultdict(list)
    for path in transcripts:
        for stem in _stems(path):
            by_stem[stem].append(path)
    matches = {audio: _transcripts_of(audio, by_stem[fold(audio.stem)], tree) for audio in recordings}
    if not any(matches.values()):
        return None
    corpus = Corpus("audio files with transcripts beside them")
    for audio, paths in matches.items():
        with corpus.noting():
            _add_recording(corpus, audio, paths, tree)
    used = {path for paths in matches.values() for path in paths}
    unused = [path for path in tree.ending(*SUFFIXES) if path not in used]
    orphans = [path for path in unused if not _PAPERWORK.match(path.name)]
    if orphans and not tree.file:
        corpus.notes.append(f"Not read, as no recording has their name: {some(orphans)}.")
    _name_speakers_by_folder(corpus, tree)
    return corpus


def _stems(transcript: Path) -> list[str]:
    """``a.txt``, ``a.wav.txt`` and ``a.en.srt`` all belong to ``a.wav``."""
    stem = audio_stem(transcript.stem)
    base, _, tag = stem.rpartition(".")
    return [stem, base] if base and re.fullmatch(r"[a-z]{2,3}(-\w+)?|normalized", tag) else [stem]


def _transcripts_of(audio: Path, named: list[Path], tree: Tree) -> list[Path]:
    """Those beside it, or else in a parallel folder, as ``txt/ann/1.txt`` is to ``wav/ann/1.wav``."""
    if beside := [path for path in named if path.parent == audio.parent]:
        return beside
    if tree.file:
        return []
    if len(tree.audio[fold(audio.stem)]) == 1:
        return named
    return [
        path
        for path in named
        if len(path.parts) == len(audio.parts)
        and sum(ours != theirs for ours, theirs in zip(path.parent.parts, audio.parent.parts, strict=True))
        == 1
        and not tree.audio_in(path.parent)
    ]


def _add_recording(corpus: Corpus, audio: Path, transcripts: list[Path], tree: Tree) -> None:
    if not transcripts:
        raise InputError(f"{audio}: has no transcript. Write one in {audio.stem}.txt beside it.")
    ranks = {
        path: (_RANKED.index(path.suffix.lower()), fold(path.stem) != fold(audio.stem))
        for path in transcripts
    }
    path, *rivals = [path for path in ranks if ranks[path] == min(ranks.values())]
    if rivals:
        raise InputError(f"{audio}: has several transcripts: {some([path, *rivals])}. Keep one.")
    faults: list[str] = []
    segments = phrases(of_recording(read_transcript(path, problems=faults), audio.stem, path))
    corpus.problems += faults
    if not segments and not faults and path.suffix.lower() not in (".txt", ".lab"):
        raise InputError(f"{path}: holds no words.")
    if not faults or any(segment.start is not None for segment in segments):
        add_segments(corpus, segments, path, str(audio), tree.split_of(audio.parent))


def _name_speakers_by_folder(corpus: Corpus, tree: Tree) -> None:
    """Take several folders of recordings for speakers, unless each is one word's or one recording's."""
    folders = defaultdict(list)
    for entry in corpus.entries:
        folders[Path(entry.audio).parent].append(entry)
    varied = [
        len({e.text for e in group}) > 1 and len({e.audio for e in group}) > 1 for group in folders.values()
    ]
    names = {folder.name for folder in folders}
    splits_only = any(tree.split_of(folder) != tree.split_of(folder.parent) for folder in folders)
    if len(names) > 2 and any(varied) and not splits_only:
        corpus.layout += ", a folder for each speaker"
        corpus.entries = [replace(e, speaker=e.speaker or Path(e.audio).parent.name) for e in corpus.entries]
