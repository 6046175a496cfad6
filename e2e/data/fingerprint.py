"""The fingerprint by which a run folder notices that its corpus has changed.

Run folders store the digest, and refuse to resume with another. So the text that is hashed here is a stored
format: it must stay the same, byte for byte, whatever the importers' classes and fields are called.
"""

import hashlib
from contextlib import suppress
from pathlib import Path

from e2e.data.importers import read_corpus
from e2e.data.importers.corpus import CorpusEntry
from e2e.data.importers.packed import packed_files
from e2e.data.importers.tree import FileTree
from e2e.data.sources import Sources, open_sources, source_paths


def source_fingerprint(
    source: Sources, ignore: str | Path | None = None, *, tier: str | None = None, text: str | None = None
) -> str:
    """Return a SHA-256 digest of a corpus's transcripts, and of each recording's size and modification time.

    No audio is opened. The folder `ignore` is skipped, and files that are not part of the corpus do not
    count. `tier` and `text` choose the transcripts, as in `prepare`.
    """
    trees = open_sources(source_paths(source), Path(ignore) if ignore else None, tier, text)
    digests = [_digest(tree) for tree in trees]
    return digests[0] if len(digests) == 1 else hashlib.sha256(" ".join(digests).encode()).hexdigest()


def _digest(tree: FileTree) -> str:
    if packed := packed_files(tree):
        files = [(path.name, _size_and_mtime(path)) for path in packed]
        choice = ascii((tree.tier, tree.text)) if tree.tier or tree.text else ""
        return hashlib.sha256((ascii(files) + choice).encode()).hexdigest()
    corpus = read_corpus(tree)
    digest = hashlib.sha256()
    for entry in corpus.entries:
        digest.update(_serialize(entry, tree.root).encode())
    lexicon = _size_and_mtime(corpus.lexicon) if corpus.lexicon else None
    digest.update(ascii((len(corpus.problems), lexicon)).encode())
    return digest.hexdigest()


def _serialize(entry: CorpusEntry, root: Path) -> str:
    """Return the text that is hashed for one utterance. It omits `root`, so that a corpus can be moved."""
    audio = entry.audio.removeprefix(str(root))
    # This only looks like a repr. Its names are fixed, and do not follow those of the class.
    return (
        "(Entry(where='', "
        f"audio={audio!a}, text={entry.text!a}, id={entry.id!a}, speaker={entry.speaker!a}, "
        f"split={entry.split!a}, offset={entry.offset!a}, duration={entry.duration!a}, "
        f"channel={entry.channel!a}), {_size_and_mtime(entry.audio)!a})"
    )


def _size_and_mtime(path: str | Path) -> tuple[int, int] | None:
    """Return a file's size in bytes and its modification time in nanoseconds, or None if it is missing."""
    with suppress(OSError):
        status = Path(path).stat()
        return status.st_size, status.st_mtime_ns
    return None
