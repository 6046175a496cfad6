"""Where a corpus's text came from: the report's line on it, and the check that no audio has two texts."""

import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path

from e2e.data.importers.column_content import have_same_words
from e2e.data.importers.corpus import CorpusEntry, ImportedCorpus
from e2e.data.importers.tree import FileTree
from e2e.formats.document import AmbiguousTextError
from lm.support.errors import abbreviated_list

_MAX_FILES_NAMED = 3
_MAX_PAIRS_COMPARED = 200


def describe_text_source(corpus: ImportedCorpus, tree: FileTree) -> str:
    """Return a phrase such as ``the tier mboshi of annotations/*.eaf (12 files)``."""
    files = _describe_files({entry.file for entry in corpus.entries if entry.where}, tree)
    parts = []
    for noun, names in (("tier", corpus.tiers), ("column", corpus.columns)):
        if distinct := [f"`{name}`" for name in dict.fromkeys(names)]:
            parts.append(f"the {noun}{'s' if len(distinct) > 1 else ''} {abbreviated_list(distinct, 12)}")
    if not files:
        return "the names of the audio files and their folders"
    return f"{' and '.join(parts)} of {files}" if parts else files


def _describe_files(files: Iterable[str], tree: FileTree) -> str:
    """Return the names of a few files, or else a glob and a count for each folder and suffix."""
    paths = sorted(map(Path, files))
    paths = [path.relative_to(tree.root) if path.is_relative_to(tree.root) else path for path in paths]
    if len(paths) <= _MAX_FILES_NAMED:
        return ", ".join(path.as_posix() for path in paths)
    groups = defaultdict(list)
    for path in paths:
        groups[path.parts[0] if len(path.parts) > 1 else "", path.suffix].append(path)
    return abbreviated_list(f"{_common_glob(group)} ({len(group):,})" for group in groups.values())


def _common_glob(paths: list[Path]) -> str:
    """Return a glob that keeps the folders and the suffixes that all the paths share."""
    if len(paths) == 1:
        return paths[0].as_posix()
    levels = map(set, zip(*(path.parent.parts for path in paths), strict=False))
    folders = [names.pop() if len(names) == 1 else "*" for names in levels]
    endings = {"".join(path.suffixes) for path in paths}
    return "/".join([*folders, f"*{endings.pop() if len(endings) == 1 else paths[0].suffix}"])


def refuse_rival_files(corpus: ImportedCorpus, tree: FileTree) -> None:
    """Raise AmbiguousTextError if two tables, lists or manifests give different words for the same clips."""
    first_entries: dict[object, CorpusEntry] = {}
    repeats: dict[tuple[str, str], list[tuple[str, str]]] = defaultdict(list)
    for entry in corpus.entries:
        first = first_entries.setdefault((entry.audio, entry.offset, entry.channel), entry)
        if first is not entry and first.file != entry.file:
            repeats[first.file, entry.file].append((first.text, entry.text))
    if not repeats:
        return
    counts = Counter(entry.file for entry in corpus.entries)
    for files, pairs in repeats.items():
        is_most_of_a_file = 2 * len(pairs) > min(counts[file] for file in files)
        if is_most_of_a_file and not have_same_words(*zip(*pairs[:_MAX_PAIRS_COMPARED], strict=True)):
            first_name, second_name = (_describe_files([file], tree) for file in files)
            raise AmbiguousTextError(
                f"{tree.root}: {first_name} and {second_name} hold different words for the same audio. "
                f"Choose the transcripts, as in --text {shlex.quote(first_name)}."
            )
