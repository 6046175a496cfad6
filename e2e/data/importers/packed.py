"""Unpacking of corpora whose audio is inside containers: archives, tar shards and Parquet files."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from e2e.data.importers.archive import UnpackBudget, is_archive, unpack
from e2e.data.importers.layouts import read_corpus
from e2e.data.importers.manifests import NEMO_TARRED_MANIFEST
from e2e.data.importers.parquet import is_audio_parquet, unpack_parquet
from e2e.data.importers.tables import TABLE_SUFFIXES
from e2e.data.importers.tree import FileTree, is_audio
from e2e.data.manifest import OUTPUT_MARKER
from lm.support.atomic import write_text
from lm.support.errors import InputError

log = logging.getLogger(__name__)

UNPACKED_FOLDER = "unpacked"
_TRANSCRIPT_ENDINGS = (
    *TABLE_SUFFIXES,
    ".txt",
    ".json",
    ".jsonl",
    ".json.gz",
    ".jsonl.gz",
    ".stm",
    "wav.scp",
    "text",
)


def packed_files(tree: FileTree) -> list[Path]:
    """Return the containers that hold the corpus's audio, and the transcript files beside them.

    The list is empty if the corpus can be read without unpacking anything.
    """
    is_tarred = tree.file is not None and tree.file.name.startswith(NEMO_TARRED_MANIFEST)
    # The user's choice of transcripts is made among the unpacked files.
    files = (
        [tree.file] if tree.file else [path for path in tree.files_with_siblings if not is_audio(path.name)]
    )
    if is_tarred:  # the manifest of a NeMo tarred dataset stands for the shards beside it too
        files = [path for path in tree.files_with_siblings if is_archive(path)] + tree.files
    archives = [] if tree.recordings else [path for path in files if is_archive(path)]
    if not (containers := archives + [path for path in files if is_audio_parquet(path)]):
        return []
    transcripts = [
        path for path in files if path.name.lower().endswith(_TRANSCRIPT_ENDINGS) and path not in containers
    ]
    if transcripts or tree.recordings:
        with suppress(InputError):
            if read_corpus(tree).entries:
                return []
    return containers + transcripts


@contextmanager
def unpacked(files: list[Path], tree: FileTree, out: Path, final: Path) -> Iterator[Path]:
    """Unpack `files` into a temporary folder in `out`, which becomes `final` if the block succeeds.

    If the block fails, nothing is left behind, and the error names the source and not the temporary folder.
    """
    source = tree.file if tree.file and files == [tree.file] else tree.root
    created = [folder for folder in (out, *out.parents) if not folder.exists()]
    folder = out / (".unpacking" if final.parent == out else f".{final.name}.unpacking")
    shutil.rmtree(folder, ignore_errors=True)  # left by a run that was killed
    try:
        folder.mkdir(parents=True)
        budget = UnpackBudget(sum(path.stat().st_size for path in files), folder)
        for path in files:
            _unpack(path, folder / path.relative_to(source), budget)
        # AISHELL is an archive of archives. Archives that are nested more deeply stay packed.
        for path in filter(_is_container, packed_files(FileTree(folder))):
            temporary = path.with_name(f".{path.name}.unpacking")
            _unpack(path, temporary, budget)
            path.unlink()
            temporary.rename(path)
        yield folder
        write_text(out / OUTPUT_MARKER, "")
        shutil.rmtree(final, ignore_errors=True)
        final.parent.mkdir(exist_ok=True)
        folder.rename(final)
    except InputError as error:
        raise InputError(str(error).replace(str(folder), str(source))) from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        for new_folder in created:
            with suppress(OSError):
                new_folder.rmdir()


def _is_container(path: Path) -> bool:
    return is_archive(path) or is_audio_parquet(path)


def _unpack(path: Path, target: Path, budget: UnpackBudget) -> None:
    """Unpack a container into the folder `target`, or copy any other file to `target`."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if not _is_container(path):
        shutil.copyfile(path, target)
        return
    log.info(f"Unpacking {path}")
    if is_archive(path):
        unpack(path, target, budget=budget)
    else:
        unpack_parquet(path, target, budget)
