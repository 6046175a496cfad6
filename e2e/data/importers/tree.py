"""The files of a corpus, and finding the recording that a transcript names."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

from e2e.audio.reading import AUDIO_SUFFIXES
from e2e.data.importers.corpus import Corpus, split_named
from e2e.data.manifest import is_absolute
from lm.support.errors import InputError, some

MARKER = ".e2e-prepared"
"""An empty file that marks a folder as our output, so that it is never taken for part of a corpus."""
_LOSSLESS = (".wav", ".flac", ".sph", ".aiff", ".aif")
# Where the user is to fill in the folder: SpeechBrain's {data_root} and $data_root, Tacotron's DUMMY.
_PLACEHOLDER = re.compile(r"^(?:\$?\{\w+\}|\$\w+|DUMMY\d?)/+")


def is_audio(name: str) -> bool:
    return name[name.rfind(".") :].lower() in AUDIO_SUFFIXES


def fold(name: str) -> str:
    """A name as Windows and macOS compare it."""
    return unicodedata.normalize("NFC", name).casefold()


def audio_stem(name: str) -> str:
    return fold(name.rpartition(".")[0] if is_audio(name) else name)


class Tree:
    """A folder, or one file in its folder. Hidden files, our own output and `ignore` are passed over."""

    def __init__(self, source: Path, ignore: Collection[Path] = ()) -> None:
        self.file = None if source.is_dir() else source.parent.resolve() / source.name
        self.root = self.file.parent if self.file else source.resolve()
        self.unreadable: dict[Path, str] = {}
        self._ignore = {folder.resolve() for folder in ignore}
        self._listings: dict[Path, dict[str, Path]] = {}

    @cached_property
    def _everything(self) -> list[Path]:
        return list(self._walk(self.root, {self.root, *self._ignore}))

    def _walk(self, folder: Path, seen: set[Path]) -> Iterator[Path]:
        with os.scandir(folder) as listing:
            items = sorted(listing, key=lambda item: item.name)
        for item in items:
            if item.name.startswith((".", "~$", "__MACOSX", "lost+found")):
                continue
            path = folder / item.name
            if item.is_file() or not path.exists():  # a broken link is a missing file; a device is nothing
                yield path
            elif item.is_dir() and (real := path.resolve()) not in seen and not _is_output(path):
                seen.add(real)
                yield from self._walk(path, seen)

    @property
    def files(self) -> list[Path]:
        """The files that the user named."""
        return [self.file] if self.file else self._everything

    @cached_property
    def documents(self) -> list[Path]:
        """Those of `files` that are not audio."""
        return [path for path in self.files if not is_audio(path.name)]

    @property
    def around(self) -> list[Path]:
        """`files`, or for a single file, all in its folder."""
        return sorted(self.root.iterdir()) if self.file else self._everything

    def ending(self, *endings: str) -> list[Path]:
        return [path for path in self.documents if path.name.lower().endswith(endings)]

    @cached_property
    def recordings(self) -> list[Path]:
        """The audio among `files`, one for each stem in a folder."""
        if self.file:
            return [self.file] if is_audio(self.file.name) else []
        return sorted(path for paths in self.audio.values() for path in paths)

    @cached_property
    def audio(self) -> dict[str, list[Path]]:
        """All the recordings under `root`, by folded stem."""
        stems = defaultdict(list)
        for folder in dict.fromkeys(path.parent for path in self._everything):
            for stem, path in self.audio_in(folder).items():
                stems[stem].append(path)
        return dict(stems)

    @cached_property
    def _by_folder(self) -> dict[tuple[str, str], list[Path]]:
        """`audio` by folder name and stem, for corpora in which every folder has a ``1.wav``."""
        found = defaultdict(list)
        for stem, paths in self.audio.items():
            for path in paths:
                found[fold(path.parent.name), stem].append(path)
        return dict(found)

    def audio_in(self, folder: Path) -> dict[str, Path]:
        if folder not in self._listings:
            try:
                found = [path for path in folder.iterdir() if is_audio(path.name) and path.name[0] != "."]
            except (OSError, ValueError):
                found = []
            # Of several files with one stem, the last one stays.
            found.sort(key=lambda path: (path.suffix.lower() in _LOSSLESS, path.name))
            self._listings[folder] = {audio_stem(path.name): path for path in found}
        return self._listings[folder]

    def is_sidecar(self, path: Path) -> bool:
        """Whether the file is named after a recording."""
        return audio_stem(path.stem) in self.audio

    @contextmanager
    def probing(self, path: Path) -> Iterator[None]:
        """Look into a file that may be no part of the corpus, and keep any error in `unreadable`."""
        try:
            yield
        except InputError as error:
            self.unreadable[path] = str(error)

    def split_of(self, path: Path) -> str | None:
        """The split that a file or folder belongs to by its name, or by the folders above it."""
        return split_named(*path.parts[len(self.root.parts) :])

    def choose(self, indexes: list[Path], corpus: Corpus) -> list[Path]:
        """Of several lists of utterances, those to read: ``all.csv`` beside ``train.csv`` is not one."""
        if not any(self.split_of(path) == "train" for path in indexes):
            return indexes
        if unused := [path for path in indexes if not self.split_of(path)]:
            corpus.notes.append(f"Not read, as their names tell no split: {some(unused)}.")
        return [path for path in indexes if self.split_of(path)]

    def find_audio(self, name: str, base: Path) -> str:
        """The recording that a file in the folder `base` calls `name`, whatever its extension is now."""
        if not name:
            raise InputError("no audio file is named.")
        if "://" in name:
            raise InputError(f"{name} is a URL. Download the audio and name the file.")
        written = name.replace("\\", "/")
        if _PLACEHOLDER.match(written) and not os.path.isfile(f"{base}/{written}"):  # noqa: PTH113
            written = _PLACEHOLDER.sub("", written)
        # Kaldi and Lhotse write paths from the folder where the recipe ran, some way above.
        for folder in (base, *base.parents[:3]) if "/" in written else (base,):
            path = os.path.normpath(written if is_absolute(written) else f"{folder}/{written}")
            if os.path.isfile(path):  # noqa: PTH113 (unlike pathlib, takes any string)
                return path
            if found := self.audio_in(Path(path).parent).get(audio_stem(Path(path).name)):
                return str(found)
        return str(self._find_moved(written, base))

    def _find_moved(self, written: str, base: Path) -> Path:
        """A file of that stem whose folders agree with the written ones, as far as both go."""
        *folders, name = (fold(part) for part in written.split("/"))
        folders = [folder for folder in reversed(folders) if folder.strip(".") and folder[1:] != ":"]
        split = self.split_of(base)
        matches = defaultdict(list)
        candidates = self.audio.get(stem := audio_stem(name), [])
        if folders and len(candidates) > 1:
            at_top = [path for top in {base, self.root} if (path := self.audio_in(top).get(stem))]
            candidates = sorted({*self._by_folder.get((folders[0], stem), ()), *at_top})
        for path in candidates:
            if not path.is_relative_to(self.root):
                continue
            inside = path.is_relative_to(base)
            above = path.parts[len((base if inside else self.root).parts) : -1]
            pairs = list(zip(folders, map(fold, reversed(above)), strict=False))
            same_split = split is None or self.split_of(path.parent) in (split, None)
            if same_split and all(ours == theirs for ours, theirs in pairs):
                matches[len(pairs), inside].append(path)
        if not matches:
            raise InputError(f"{written[:300]}: no such file.")
        best = matches[max(matches)]
        if len(best) > 1:
            raise InputError(f"{written} could be any of {some(best)}. Write its folder too.")
        return best[0]


def open_tree(source: Path, ignore: Path | None = None) -> Tree:
    """Return the files of the corpus at `source`, without the folder `ignore`. The source must exist."""
    if not source.exists():
        raise InputError(f"{source}: no such file or folder.")
    return Tree(source, [ignore] if ignore else [])


def _is_output(folder: Path) -> bool:
    is_run = (folder / "data" / MARKER).exists() and (folder / "model.e2e").exists()
    return is_run or (folder / MARKER).exists()
