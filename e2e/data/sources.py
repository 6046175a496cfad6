"""The sources of a corpus: opening one or several, and keeping their ids and speakers apart."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from e2e.audio.ids import UniqueIds
from e2e.data.importers.corpus import SPLITS
from e2e.data.importers.tree import FileTree, open_tree
from e2e.data.manifest import Utterance
from lm.support.errors import InputError

Sources = str | Path | Iterable[str | Path]
"""A folder, an archive or a single file, or several of them."""
Splits = dict[str, list[Utterance]]


def source_paths(sources: Sources) -> list[Path]:
    """Return the sources as a list, without those that are named twice."""
    named = [sources] if isinstance(sources, str | os.PathLike) else sources
    paths: dict[Path, Path] = {}
    for path in map(Path, named):
        paths.setdefault(path.resolve(), path)
    if not paths:
        raise InputError("No corpus was given. Name a folder, an archive, a manifest or a table.")
    return list(paths.values())


def open_sources(
    paths: list[Path], ignore: Path | None, tier: str | None = None, text: str | None = None
) -> list[FileTree]:
    """Return each source's files. Of several sources, only some need have the `tier` or the `text`."""
    trees = [open_tree(path, ignore, tier, text) for path in paths]
    for tree in trees:
        tree.is_one_of_several = len(trees) > 1
    return trees


def source_names(paths: list[Path]) -> list[str]:
    """Return a distinct name for each source, made of its file name, that can stand before an id."""
    names = UniqueIds()
    return [
        names.claim("_".join(path.resolve().name.partition(".")[0].split()) or "source") for path in paths
    ]


def join_sources(sources: Mapping[str, Splits]) -> tuple[Splits, list[str]]:
    """Return the utterances of all sources in one set of splits, and the speakers that were renamed.

    An id or a speaker that an earlier source has too gets the name of its own source as a prefix. So the
    names in a source do not change when another is added after it.
    """
    joined: Splits = {split: [] for split in SPLITS}
    renamed_speakers: list[str] = []
    taken_ids: set[str] = set()
    taken_speakers: set[str] = set()
    for name, splits in sources.items():
        utterances = [each for split in splits.values() for each in split]
        ids = _new_names({each.id for each in utterances}, taken_ids, name)
        speakers = _new_names({each.speaker for each in utterances if each.speaker}, taken_speakers, name)
        renamed_speakers += speakers.values()
        for split, members in splits.items():
            joined[split] += [
                replace(
                    each, id=ids.get(each.id, each.id), speaker=speakers.get(each.speaker or "", each.speaker)
                )
                if each.id in ids or each.speaker in speakers
                else each
                for each in members
            ]
    return joined, renamed_speakers


def _new_names(names: set[str], taken: set[str], prefix: str) -> dict[str, str]:
    """Return a free name for each of `names` that is `taken`. All the names that result are then taken."""
    colliding = sorted(names & taken)
    taken |= names
    new_names = {}
    for name in colliding:
        new_name = name
        while new_name in taken:
            new_name = f"{prefix}-{new_name}"
        taken.add(new_name)
        new_names[name] = new_name
    return new_names
