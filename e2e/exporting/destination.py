"""Putting a finished export into its folder, in place of an earlier one and beside the user's own files."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from e2e.outputs.folder import RECORD, OutputFolder
from e2e.outputs.guard import Inputs
from e2e.recognizers.backends.onnx.recognizer import ENCODER_GRAPH
from e2e.recognizers.base import Recognizer
from e2e.recognizers.loading import EXPORT_FORMAT, EXPORT_VERSION
from e2e.recognizers.runs import EXPORT, EXPORT_SETTINGS
from lm.support import container
from lm.support.atomic import is_temporary, remove_orphans, temporary_folder
from lm.support.errors import InputError

LM_FILE = "lm.bin"
HOTWORDS_FILE = "hotwords.txt"
TOKENS_FILE = "tokens.txt"
SECOND_FOLDER = "second"
_RELEASED_TEMPORARY = ".export-" + "[a-z0-9_]" * 8  # a folder that a killed export of release f3c84c2 left
_RELEASED_NAMES = (EXPORT, EXPORT_SETTINGS, LM_FILE, TOKENS_FILE)
_RELEASED_CLASSIC_SECOND = (f"{SECOND_FOLDER}/model.e2e", f"{SECOND_FOLDER}/best.json")


class Destination:
    """The folder `out`, checked before any work for the files that exporting `recognizer` must not replace.

    `OutputFolder` explains `overwrite` and `inputs`.
    """

    def __init__(
        self, out: Path, recognizer: Recognizer, overwrite: bool = False, inputs: Inputs = ()
    ) -> None:
        if out.exists() and not out.is_dir():
            raise InputError(f"{out}: is a file. Name a folder.")
        self._out = out
        for folder in (out, out.resolve().parent):
            _remove_leftovers(folder)
        names = {file.name for file in out.glob("*") if not is_temporary(file)} - {RECORD}
        if names and EXPORT not in names:
            raise InputError(f"{out}: holds other files. Name a new folder, or an earlier export.")
        self._earlier = [
            *_network_files(out),
            *(f"{SECOND_FOLDER}/{name}" for name in _network_files(out / SECOND_FOLDER)),
        ]
        released = [] if (out / RECORD).exists() else self._released_files()
        self._guard = OutputFolder(
            out, overwrite=overwrite, inputs=inputs, from_earlier_release=released.__contains__
        )
        self._guard.check([*self._earlier, *_planned_files(recognizer)])

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """Provide an empty folder to write into, and move its files to `out` if the block succeeds."""
        out = self._out
        # On the same disk as `out`, so that the files can be renamed.
        with temporary_folder(out if out.is_dir() else out.resolve().parent) as folder:
            yield folder
            written = [file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file()]
            self._guard.check([*written, *self._earlier])
            # The description goes first, so that a folder that a kill left half filled is known as an export.
            for name in sorted(written, key=lambda name: name != EXPORT):
                (out / name).parent.mkdir(parents=True, exist_ok=True)
                self._guard.record(name, folder / name)
                (folder / name).replace(out / name)
        for name in set(self._earlier).difference(written):
            (out / name).unlink(missing_ok=True)

    def _released_files(self) -> list[Path]:
        """Return the files that an export is taken to have written if it has no record of them."""
        second = (f"{SECOND_FOLDER}/{name}" for name in _RELEASED_NAMES)
        names = (*self._earlier, *_RELEASED_NAMES, *second, *_RELEASED_CLASSIC_SECOND)
        return [self._out / name for name in names]


def _planned_files(recognizer: Recognizer) -> Iterator[str]:
    """Yield the names that are known before tracing. The others are checked before anything is moved."""
    yield from (EXPORT, EXPORT_SETTINGS, ENCODER_GRAPH)
    if recognizer.settings.lm:
        yield LM_FILE
    if recognizer.settings.hotwords_file:
        yield HOTWORDS_FILE
    if "ctc" in getattr(recognizer, "heads", ()):
        yield TOKENS_FILE
    if recognizer.settings.second:
        yield f"{SECOND_FOLDER}/{EXPORT_SETTINGS}"


def _network_files(folder: Path) -> list[str]:
    """Return the names of an earlier export's description and graphs, or nothing if it cannot be read."""
    with suppress(InputError, LookupError, TypeError):
        header = container.read(folder / EXPORT, {EXPORT_FORMAT: EXPORT_VERSION}).header
        return [EXPORT, *(Path(name).name for name in header["config"]["files"])]
    return []


def _remove_leftovers(folder: Path) -> None:
    """Delete the temporary folders of exports that were killed. The settings were the first file in each."""
    remove_orphans(folder)
    for settings in list(folder.glob(f"{_RELEASED_TEMPORARY}/{EXPORT_SETTINGS}")):
        shutil.rmtree(settings.parent, ignore_errors=True)
