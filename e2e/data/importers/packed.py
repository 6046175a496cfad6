"""Corpora whose audio lies inside other files: archives, shards and Parquet."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from e2e.data.importers.archive import Allowance, is_archive, unpack
from e2e.data.importers.layouts import read_corpus
from e2e.data.importers.manifests import TARRED
from e2e.data.importers.parquet import holds_audio, unpack_parquet
from e2e.data.importers.tables import TABLES
from e2e.data.importers.tree import MARKER, Tree
from lm.support.atomic import write_text
from lm.support.errors import InputError

log = logging.getLogger(__name__)

UNPACKED = "unpacked"
_LISTINGS = (*TABLES, ".txt", ".json", ".jsonl", ".json.gz", ".jsonl.gz", ".stm", "wav.scp", "text")


def packed_files(tree: Tree) -> list[Path]:
    """The files that hold the audio, and the listings beside them. None where the audio lies in the open."""
    is_tarred = tree.file is not None and tree.file.name.startswith(TARRED)
    files = [path for path in tree.around if is_archive(path)] + tree.files if is_tarred else tree.documents
    archives = [] if tree.recordings else [path for path in files if is_archive(path)]
    if not (holders := archives + [path for path in files if holds_audio(path)]):
        return []
    listings = [path for path in files if path.name.lower().endswith(_LISTINGS) and path not in holders]
    if listings or tree.recordings:
        with suppress(InputError):
            if read_corpus(tree).entries:
                return []
    return holders + listings


@contextmanager
def unpacked(files: list[Path], tree: Tree, out: Path) -> Iterator[Path]:
    """A temporary folder with their content, which stays as ``out/unpacked`` if the block succeeds."""
    source = tree.file if tree.file and files == [tree.file] else tree.root
    created = [folder for folder in (out, *out.parents) if not folder.exists()]
    folder = out / ".unpacking"
    shutil.rmtree(folder, ignore_errors=True)  # left by a run that was killed
    try:
        folder.mkdir(parents=True)
        allowance = Allowance(sum(path.stat().st_size for path in files), folder)
        for path in files:
            _unpack(path, folder / path.relative_to(source), allowance)
        # AISHELL is an archive of archives. Those that lie deeper still are left alone.
        for path in filter(_holds_files, packed_files(Tree(folder))):
            aside = path.with_name(f".{path.name}.unpacking")
            _unpack(path, aside, allowance)
            path.unlink()
            aside.rename(path)
        yield folder
        write_text(out / MARKER, "")
        shutil.rmtree(out / UNPACKED, ignore_errors=True)
        folder.rename(out / UNPACKED)
    except InputError as error:
        raise InputError(str(error).replace(str(folder), str(source))) from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        for empty in created:
            with suppress(OSError):
                empty.rmdir()


def _holds_files(path: Path) -> bool:
    return is_archive(path) or holds_audio(path)


def _unpack(path: Path, target: Path, allowance: Allowance) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if not _holds_files(path):
        shutil.copyfile(path, target)
        return
    log.info(f"Unpacking {path}")
    (unpack if is_archive(path) else unpack_parquet)(path, target, allowance=allowance)
