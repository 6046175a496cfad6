"""The files of a corpus, and the lookup of the recording that a transcript refers to."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

from e2e.audio.reading import AUDIO_SUFFIXES
from e2e.data.importers.corpus import ImportedCorpus, split_from_name
from e2e.data.manifest import OUTPUT_MARKER, is_absolute
from e2e.formats.document import AmbiguousTextError
from lm.support.errors import InputError, abbreviated_list

_LOSSLESS_SUFFIXES = (".wav", ".flac", ".sph", ".aiff", ".aif")
# Placeholders for the audio's folder: SpeechBrain's {data_root} and $data_root, Tacotron's DUMMY.
_PLACEHOLDER = re.compile(r"^(?:\$?\{\w+\}|\$\w+|DUMMY\d?)/+")


def is_audio(name: str) -> bool:
    """Whether a file name has an audio suffix."""
    return name[name.rfind(".") :].lower() in AUDIO_SUFFIXES


def fold_name(name: str) -> str:
    """Return a name without differences of case or Unicode form, as Windows and macOS compare names."""
    return unicodedata.normalize("NFC", name).casefold()


def audio_stem(name: str) -> str:
    """Return the key by which a recording is looked up: its folded name, without the audio suffix."""
    return fold_name(name.rpartition(".")[0] if is_audio(name) else name)


class FileTree:
    """The files of a corpus, whose source is a folder or a single file.

    Hidden files, earlier output of `prepare` and the folders in `ignore` are skipped. `file` is the source if
    that is a single file, and otherwise None. `root` is the source folder, or that file's folder.
    `unreadable` has the error for each file that an importer tried and could not read.

    `tier` and `text` are the user's choice of transcripts. If the glob `text` matches files, then `files`
    has only those beside the audio. Otherwise it names a column, as `tier` may too. If this source
    `is_one_of_several`, the choice may be meant for another.
    """

    def __init__(
        self, source: Path, ignore: Collection[Path] = (), tier: str | None = None, text: str | None = None
    ) -> None:
        self.tier = tier
        self.text = text
        self.is_one_of_several = False
        self.file = None if source.is_dir() else source.parent.resolve() / source.name
        self.root = self.file.parent if self.file else source.resolve()
        self.unreadable: dict[Path, str] = {}
        self._ignore = {folder.resolve() for folder in ignore}
        self._audio_by_folder: dict[Path, dict[str, Path]] = {}

    @cached_property
    def _all_files(self) -> list[Path]:
        return list(self._walk(self.root, {self.root, *self._ignore}))

    def _walk(self, folder: Path, seen: set[Path]) -> Iterator[Path]:
        """Yield the files under `folder` in sorted order. Skipping the folders in `seen` ends cycles."""
        with os.scandir(folder) as listing:
            items = sorted(listing, key=lambda item: item.name)
        for item in items:
            if item.name.startswith((".", "~$", "__MACOSX", "lost+found")):
                continue
            path = folder / item.name
            if item.is_file() or not path.exists():  # a broken link counts as a file, but a device not
                yield path
            elif item.is_dir() and (real := path.resolve()) not in seen and not _is_output(path):
                seen.add(real)
                yield from self._walk(path, seen)

    def with_source(self, source: Path) -> "FileTree":
        """Return the files of another source, such as the unpacked form of this, with the same choices."""
        tree = FileTree(source, tier=self.tier, text=self.text)
        tree.is_one_of_several = self.is_one_of_several
        return tree

    @cached_property
    def chosen_files(self) -> set[Path]:
        """The files that `text` matches: by name, by the end of their path, or by a folder above them."""
        if not self.text:
            return set()
        glob = fold_name(self.text).replace("\\", "/").removeprefix("./").rstrip("/")
        patterns = (glob, f"*/{glob}", f"{glob}/*", f"*/{glob}/*")
        paths = [self.file] if self.file and not is_audio(self.file.name) else self._all_files
        # Relative paths keep the folders above the corpus from matching.
        names = {path: path if is_absolute(glob) else path.relative_to(self.root) for path in paths}
        return {
            path
            for path, name in names.items()
            if not is_audio(path.name)
            and any(fnmatchcase(fold_name(name.as_posix()), pattern) for pattern in patterns)
        }

    @property
    def chosen_part(self) -> str | None:
        """The tier or column that the user chose."""
        return self.tier or (None if self.chosen_files else self.text)

    @cached_property
    def files(self) -> list[Path]:
        """The source file, or the files under the source folder."""
        if self.file:
            return [self.file]
        if not self.chosen_files:
            return self._all_files
        return [path for path in self._all_files if path in self.chosen_files or is_audio(path.name)]

    @cached_property
    def non_audio_files(self) -> list[Path]:
        """The `files` that are not audio."""
        return [path for path in self.files if not is_audio(path.name)]

    @property
    def files_with_siblings(self) -> list[Path]:
        """The `files`, and if the source is a single file, everything else in its folder."""
        return sorted(self.root.iterdir()) if self.file else self._all_files

    def files_ending_in(self, *endings: str) -> list[Path]:
        """Return the non-audio files whose lower-case names end in one of `endings`."""
        return [path for path in self.non_audio_files if path.name.lower().endswith(endings)]

    @cached_property
    def recordings(self) -> list[Path]:
        """The audio files among `files`, one for each stem in a folder."""
        if self.file:
            return [self.file] if is_audio(self.file.name) else []
        return sorted(path for paths in self.audio_by_stem.values() for path in paths)

    @cached_property
    def audio_by_stem(self) -> dict[str, list[Path]]:
        """All recordings under `root`, by `audio_stem`."""
        stems = defaultdict(list)
        for folder in dict.fromkeys(path.parent for path in self._all_files):
            for stem, path in self.audio_in(folder).items():
                stems[stem].append(path)
        return dict(stems)

    @cached_property
    def _audio_by_folder_and_stem(self) -> dict[tuple[str, str], list[Path]]:
        """The recordings by folder name and stem, for corpora in which every folder has a ``1.wav``."""
        found = defaultdict(list)
        for stem, paths in self.audio_by_stem.items():
            for path in paths:
                found[fold_name(path.parent.name), stem].append(path)
        return dict(found)

    def audio_in(self, folder: Path) -> dict[str, Path]:
        """Return the recordings that lie directly in `folder`, by `audio_stem`."""
        if folder not in self._audio_by_folder:
            try:
                found = [path for path in folder.iterdir() if is_audio(path.name) and path.name[0] != "."]
            except (OSError, ValueError):
                found = []
            # Of several files with one stem the last is kept, so lossless formats win.
            found.sort(key=lambda path: (path.suffix.lower() in _LOSSLESS_SUFFIXES, path.name))
            self._audio_by_folder[folder] = {audio_stem(path.name): path for path in found}
        return self._audio_by_folder[folder]

    def is_sidecar(self, path: Path) -> bool:
        """Whether the file is named after a recording."""
        return audio_stem(path.stem) in self.audio_by_stem

    @contextmanager
    def probing(self, path: Path) -> Iterator[None]:
        """Catch an InputError from reading a file that may not belong to the corpus, into `unreadable`."""
        try:
            yield
        except AmbiguousTextError:
            raise
        except InputError as error:
            self.unreadable[path] = str(error)

    def split_of(self, path: Path) -> str | None:
        """Return the split that a path belongs to by its name or the folders above it, or None."""
        return split_from_name(*path.parts[len(self.root.parts) :])

    def select_index_files(self, index_files: list[Path], corpus: ImportedCorpus) -> list[Path]:
        """Return the manifests or tables to read. ``all.csv`` is skipped if there is a ``train.csv``."""
        if not any(self.split_of(path) == "train" for path in index_files):
            return index_files
        if unused := [path for path in index_files if not self.split_of(path)]:
            corpus.notes.append(
                f"Skipped, because their names do not say which split they are: {abbreviated_list(unused)}."
            )
        return [path for path in index_files if self.split_of(path)]

    def find_audio(self, name: str, base: Path) -> str:
        """Return the path of the recording that a transcript in the folder `base` calls `name`.

        The suffix need not match, since audio is often converted after the transcripts were written.
        """
        if not name:
            raise InputError("no audio file is named.")
        if "://" in name:
            raise InputError(f"{name} is a URL. Download the audio and name the file.")
        written = name.replace("\\", "/")
        if _PLACEHOLDER.match(written) and not os.path.isfile(f"{base}/{written}"):  # noqa: PTH113
            written = _PLACEHOLDER.sub("", written)
        # Kaldi and Lhotse write paths relative to the recipe's folder, which is a few levels above.
        for folder in (base, *base.parents[:3]) if "/" in written else (base,):
            path = os.path.normpath(written if is_absolute(written) else f"{folder}/{written}")
            if os.path.isfile(path):  # noqa: PTH113 (unlike pathlib, takes any string)
                return path
            if found := self.audio_in(Path(path).parent).get(audio_stem(Path(path).name)):
                return str(found)
        return str(self._find_moved(written, base))

    def _find_moved(self, written: str, base: Path) -> Path:
        """Find a recording whose `written` path is out of date, by its stem and the folders just above it."""
        *folders, name = (fold_name(part) for part in written.split("/"))
        folders = [folder for folder in reversed(folders) if folder.strip(".") and folder[1:] != ":"]
        split = self.split_of(base)
        # The best match has the most folders in common with `written`, and then lies inside `base`.
        matches = defaultdict(list)
        stem = audio_stem(name)
        candidates = self.audio_by_stem.get(stem, [])
        if folders and len(candidates) > 1:
            at_top = [path for top in {base, self.root} if (path := self.audio_in(top).get(stem))]
            candidates = sorted({*self._audio_by_folder_and_stem.get((folders[0], stem), ()), *at_top})
        for path in candidates:
            if not path.is_relative_to(self.root):
                continue
            inside = path.is_relative_to(base)
            above = path.parts[len((base if inside else self.root).parts) : -1]
            pairs = list(zip(folders, map(fold_name, reversed(above)), strict=False))
            same_split = split is None or self.split_of(path.parent) in (split, None)
            if same_split and all(expected == actual for expected, actual in pairs):
                matches[len(pairs), inside].append(path)
        if not matches:
            raise InputError(f"{written[:300]}: no such file.")
        best = matches[max(matches)]
        if len(best) > 1:
            raise InputError(f"{written} could be any of {abbreviated_list(best)}. Write its folder too.")
        return best[0]


Tree = FileTree  # its released name


def open_tree(
    source: Path, ignore: Path | None = None, tier: str | None = None, text: str | None = None
) -> FileTree:
    """Return the files of the corpus at `source`, without the folder `ignore`. The source must exist."""
    if not source.exists():
        raise InputError(f"{source}: no such file or folder.")
    return FileTree(source, [ignore] if ignore else [], tier, text)


def _is_output(folder: Path) -> bool:
    """Whether a folder was written by ``e2e prepare`` or ``e2e run``."""
    is_run = (folder / "data" / OUTPUT_MARKER).exists() and (folder / "model.e2e").exists()
    return is_run or (folder / OUTPUT_MARKER).exists()
