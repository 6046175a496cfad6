"""Importer for sidecar transcripts: each recording has a transcript file of the same name, in any format."""

import re
import shlex
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from e2e.data.importers.column_content import are_names, has_sentences, have_same_words, non_speech_kind
from e2e.data.importers.columns import is_annotation_name
from e2e.data.importers.corpus import ImportedCorpus
from e2e.data.importers.timed_transcripts import add_segments
from e2e.data.importers.tree import FileTree, audio_stem, fold_name, is_audio
from e2e.formats import DATA_SUFFIXES, SUFFIXES, Segment, strip_markup
from e2e.formats.document import AmbiguousTextError, Document
from e2e.formats.phrases import as_utterances
from e2e.formats.reading import detect_format, read_segments
from e2e.formats.segment import segments_of_recording
from lm.support.errors import InputError, abbreviated_list

_SUFFIXES_BY_PRIORITY = (*SUFFIXES, *DATA_SUFFIXES)
_DOCUMENTATION_NAME = re.compile("readme|licen[cs]e|copying|changelog|notes", re.IGNORECASE)
# Backups, settings and logs, which editors and annotation tools leave beside a recording.
_BY_PRODUCT = re.compile(
    r"(?i)(?:~|\.(?:bak|old|orig|\d+|pfsx|log|md5?|info|description|ya?ml|cue|hyp|ctm))$"
)
_SAMPLED_RECORDINGS = 20

_Sidecars = dict[Path, Path]
"""A set of sidecars that are named alike, such as all ``*.srt``, by their recordings."""


def read_sidecars(tree: FileTree) -> ImportedCorpus | None:
    """Import recordings with their sidecar transcripts. A recording without one is a problem."""
    recordings = _recordings(tree)
    sets = _sidecar_sets(recordings, tree)
    used = {path for sidecars in sets.values() for path in sidecars.values()}
    for glob in list(sets):
        texts = _sample_texts(sets[glob], tree)
        if kind := non_speech_kind(texts.values()):
            audio, text = next(item for item in texts.items() if item[1])
            path = sets.pop(glob)[audio]
            tree.unreadable[path] = f"{glob}: holds {kind}, and not speech: {path} has {text[:60]!r}."
    candidates = defaultdict(list)
    for sidecars in sets.values():
        for audio, path in sidecars.items():
            if _is_transcript(path, audio, tree):
                candidates[audio].append(path)
    if not candidates:
        return None
    chosen = {audio: min(paths, key=lambda path: _rank(path, audio)) for audio, paths in candidates.items()}
    _refuse_rivals(sets, chosen, tree)

    corpus = ImportedCorpus("audio files with transcripts beside them")
    for audio in recordings:
        with corpus.collect_problems():
            if audio not in chosen:
                raise InputError(f"{audio}: has no transcript. Write one in {audio.stem}.txt beside it.")
            _add_recording(corpus, audio, chosen[audio], tree)
    unused = [path for path in tree.files_ending_in(*SUFFIXES) if path not in used]
    orphans = [path for path in unused if not _DOCUMENTATION_NAME.match(path.name)]
    if orphans and not tree.file:
        corpus.notes.append(
            f"Skipped transcripts whose names match no recording: {abbreviated_list(orphans)}."
        )
    _name_speakers_by_folder(corpus, tree)
    return corpus


def other_sidecars_advice(tree: FileTree) -> str | None:
    """Return a sentence that names the sidecars with unknown suffixes that hold words, if there are any."""
    samples = {
        glob: _sample_texts(found, tree) for glob, found in _sidecar_sets(_recordings(tree), tree).items()
    }
    examples = {
        glob: max(texts.values(), key=len)
        for glob, texts in samples.items()
        if _may_be_speech(texts.values())
    }
    return f"These files are named after the recordings. {_choices(examples)}" if examples else None


def _choices(examples: dict[str, str]) -> str:
    """Return the ``--text`` flag for each set of sidecars, beside an example of its text."""
    lines = (f"\n  --text {shlex.quote(glob)} reads {text[:60]!r}" for glob, text in examples.items())
    return f"Choose the transcripts:{''.join(lines)}"


def _recordings(tree: FileTree) -> list[Path]:
    """Return the corpus's recordings. If the source is one transcript, that is the recording beside it."""
    if (
        tree.file
        and (tree.chosen_files or tree.files_ending_in(*_SUFFIXES_BY_PRIORITY))
        and not tree.recordings
    ):
        beside = tree.audio_in(tree.root)
        return [beside[stem] for stem in _stems(tree.file) if stem in beside][:1]
    return tree.recordings


def _sidecar_sets(recordings: list[Path], tree: FileTree) -> dict[str, _Sidecars]:
    """Return the files that are named after the recordings, in sets, by the glob that matches each set."""
    files = tree.non_audio_files
    if tree.file and tree.recordings:
        files = sorted(tree.chosen_files) or [path for path in tree.files_with_siblings if path.is_file()]
    by_stem = defaultdict(list)
    for path in files:
        if not is_audio(path.name):
            # `a.b.txt` belongs to `a.b.wav` if there is one, and only otherwise to `a.wav`.
            stem = next((stem for stem in _stems(path) if stem in tree.audio_by_stem), None)
            by_stem[stem].append(path)
    sets: dict[str, _Sidecars] = defaultdict(dict)
    for audio in recordings:
        for path in _sidecars_of(audio, by_stem[fold_name(audio.stem)], tree):
            folders = [name for name in path.parent.parts[len(tree.root.parts) :] if name not in audio.parts]
            ending = fold_name(path.name).removeprefix(fold_name(audio.stem))
            glob = "/".join([*folders[:1], f"*{ending}"])
            if audio in sets[glob]:  # the folders only differ further down
                glob = (path.parent.relative_to(tree.root) / f"*{ending}").as_posix()
            sets[glob][audio] = path
    return dict(sets)


def _stems(sidecar: Path) -> list[str]:
    """Return the stems that a sidecar's audio may have, longest first: ``a.en.srt`` fits ``a.wav``."""
    parts = fold_name(sidecar.name).split(".")
    return [".".join(parts[:count]) for count in range(len(parts) - 1, 0, -1)]


def _is_transcript(path: Path, audio: Path, tree: FileTree) -> bool:
    """Whether a sidecar was chosen, or has a transcript's name: ``a.srt``, ``a.en.srt``, ``a.wav.txt``."""
    tag = audio_stem(path.stem).removeprefix(fold_name(audio.stem))
    is_usual = re.fullmatch(r"(?:\.(?:[a-z]{2,3}(?:-\w+)?|normalized))?", tag) is not None
    return path in tree.chosen_files or (is_usual and path.suffix.lower() in _SUFFIXES_BY_PRIORITY)


def _rank(path: Path, audio: Path) -> tuple[bool, int, bool]:
    """Return the key that sorts a recording's sidecars: by their place, their format, and then their name."""
    suffixes = (*_SUFFIXES_BY_PRIORITY, path.suffix.lower())
    has_tag = fold_name(path.stem) != fold_name(audio.stem)
    return path.parent != audio.parent, suffixes.index(path.suffix.lower()), has_tag


def _sample_texts(sidecars: _Sidecars, tree: FileTree) -> dict[Path, str]:
    """Return the text of a few sidecars, by their recordings. Those that cannot be read are left out."""
    texts = {}
    for audio in list(sidecars)[:: max(1, len(sidecars) // _SAMPLED_RECORDINGS)]:
        with suppress(InputError):
            segments = _read(Document(sidecars[audio], problems=[], tier=tree.tier), audio)
            texts[audio] = strip_markup(" ".join(segment.text for segment in segments))
    return texts


def _read(document: Document, audio: Path) -> list[Segment]:
    segments = list(read_segments(document, detect_format(document)))
    return as_utterances(segments_of_recording(segments, audio.stem, document.path))


def _may_be_speech(texts: Iterable[str]) -> bool:
    texts = list(texts)
    return any(map(str.isalpha, "".join(texts))) and not non_speech_kind(texts)


def _refuse_rivals(sets: dict[str, _Sidecars], chosen: _Sidecars, tree: FileTree) -> None:
    """Raise AmbiguousTextError if a set of sidecars has other words than the `chosen` transcripts."""
    examples: dict[str, str] = {}
    for glob, sidecars in sets.items():
        rivals = {
            audio: path
            for audio, path in sidecars.items()
            if audio in chosen and _may_be_rival(path, glob, chosen[audio], audio, tree)
        }
        theirs = _sample_texts(rivals, tree)
        ours = _sample_texts({audio: chosen[audio] for audio in theirs}, tree)
        texts = [theirs[audio] for audio in ours]
        are_titles = are_names(texts) and has_sentences(list(ours.values()))
        if _may_be_speech(texts) and not are_titles and not have_same_words(ours.values(), texts):
            audio = max(ours, key=lambda audio: bool(ours[audio] and theirs[audio]))
            own_glob = next(name for name, found in sets.items() if found.get(audio) == chosen[audio])
            examples |= {own_glob: ours[audio], glob: theirs[audio]}
    if examples:
        raise AmbiguousTextError(
            f"{tree.file or tree.root}: the recordings have several transcripts, with different words. "
            f"{_choices(examples)}"
        )


def _may_be_rival(path: Path, glob: str, transcript: Path, audio: Path, tree: FileTree) -> bool:
    """Whether a sidecar has the same claim as the `transcript`, or a name that does not rule it out."""
    if path == transcript:
        return False
    if _rank(path, audio) == _rank(transcript, audio):
        return True
    return not (tree.chosen_files or _BY_PRODUCT.search(glob) or is_annotation_name(glob))


def _sidecars_of(audio: Path, same_stem: list[Path], tree: FileTree) -> list[Path]:
    """Return a recording's files among `same_stem`: those beside it, and those in other folders."""
    if not tree.file and len(tree.audio_by_stem[fold_name(audio.stem)]) == 1:
        return same_stem
    return [
        path
        for path in same_stem
        if path.parent == audio.parent
        or (not tree.file and _are_parallel(path.parent, audio.parent) and not tree.audio_in(path.parent))
    ]


def _are_parallel(first: Path, second: Path) -> bool:
    """Whether two folders' paths differ in exactly one component, as ``txt/ann`` and ``wav/ann`` do."""
    if len(first.parts) != len(second.parts):
        return False
    return sum(a != b for a, b in zip(first.parts, second.parts, strict=True)) == 1


def _add_recording(corpus: ImportedCorpus, audio: Path, path: Path, tree: FileTree) -> None:
    """Add the utterances that the transcript `path` has for a recording."""
    problems: list[str] = []
    document = Document(path, problems=problems, tier=tree.tier)
    segments = _read(document, audio)
    corpus.tiers += document.tiers_read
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
