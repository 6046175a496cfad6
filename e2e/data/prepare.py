"""From a corpus in any layout to checked train, dev and test manifests."""

import hashlib
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from e2e.audio.channels import channel_name
from e2e.audio.ids import UniqueIds, default_id
from e2e.data.checking import usable_entries
from e2e.data.cleaning import cleaned
from e2e.data.importers import read_corpus
from e2e.data.importers.corpus import SPLITS, Corpus, Entry
from e2e.data.importers.packed import UNPACKED, packed_files, unpacked
from e2e.data.importers.tree import MARKER, Tree
from e2e.data.manifest import Utterance, write_manifest
from e2e.data.splitting import Splits, complete_splits
from e2e.data.summary import Summary
from e2e.text.normalizer import Normalizer
from lm.support.atomic import replacing, write_text
from lm.support.errors import InputError, some

log = logging.getLogger(__name__)

_MOST_LISTED = 1000
_NORMALIZER = Normalizer()


def prepare(
    source: str | Path,
    out: str | Path,
    skip_bad: bool = False,
    normalize: Callable[[str], str] = _NORMALIZER,
    keep_markup: bool = False,
) -> Summary:
    """Write ``train.jsonl``, ``dev.jsonl`` and ``test.jsonl`` into `out`, and log the warnings.

    Bad items raise one InputError that lists them all, and nothing is written, unless `skip_bad`.
    """
    source, out = Path(source), Path(out).resolve()
    tree = _tree(source, out)
    _refuse_overwriting(tree, out)
    with ExitStack() as stack:
        if packed := packed_files(tree):
            tree = Tree(stack.enter_context(unpacked(packed, tree, out)))
        corpus = read_corpus(tree)
        if not (entries := usable_entries(corpus)):
            raise InputError(
                f"{source}: holds no usable utterance.{_listed(corpus.problems or corpus.notes)}"
            )
        _note_what_is_left(corpus, tree)
        try:
            entries, dropped = cleaned(entries, corpus, normalize, keep_markup)
        except InputError as error:
            raise InputError(f"{source}: {error}{_listed(corpus.problems)}") from error
        if packed:
            entries = _relocate(entries, corpus, tree.root, out / UNPACKED)
        splits, remarks = complete_splits(_given_splits(entries, corpus))
        summary = Summary.of(corpus, splits, [*dropped, *remarks])
        _report(summary, source, skip_bad)
    _write(splits, out)
    return summary


def source_fingerprint(source: str | Path, ignore: str | Path | None = None) -> str:
    """A digest of the transcripts, and of each recording's size and date. No audio is opened.

    The folder `ignore` is passed over, and files that are no part of the corpus do not count.
    """
    tree, digest = _tree(Path(source), Path(ignore) if ignore else None), hashlib.sha256()
    if packed := packed_files(tree):
        return hashlib.sha256(ascii([(path.name, _stamp(path)) for path in packed]).encode()).hexdigest()
    corpus = read_corpus(tree)
    for entry in corpus.entries:
        portable = replace(entry, where="", audio=entry.audio.removeprefix(str(tree.root)))
        digest.update(ascii((portable, _stamp(entry.audio))).encode())
    digest.update(ascii((len(corpus.problems), corpus.lexicon and _stamp(corpus.lexicon))).encode())
    return digest.hexdigest()


def _stamp(path: str | Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = Path(path).stat()
        return status.st_size, status.st_mtime_ns
    return None


def _tree(source: Path, ignore: Path | None) -> Tree:
    if not source.exists():
        raise InputError(f"{source}: no such file or folder.")
    return Tree(source, [ignore] if ignore else [])


def _refuse_overwriting(tree: Tree, out: Path) -> None:
    if out.is_file():
        raise InputError(f"{out}: is a file. Name a folder for the manifests.")
    if out == tree.root and (not tree.file or tree.file.name in [f"{name}.jsonl" for name in SPLITS]):
        raise InputError(f"{out}: is where the corpus lies. Name another folder for the manifests.")
    for name in (UNPACKED, *(f"{name}.jsonl" for name in SPLITS)):
        if (out / name).exists() and not (out / MARKER).exists():
            raise InputError(
                f"{out / name}: was not written by e2e prepare. Move it, or name another folder."
            )


def _note_what_is_left(corpus: Corpus, tree: Tree) -> None:
    if corpus.unspoken:
        corpus.notes.append(f"Left out, as the corpus marks them as not speech: {some(corpus.unspoken)}.")
    if not tree.file and not corpus.problems:
        used = {entry.audio for entry in corpus.entries}
        if unused := [path.relative_to(tree.root) for path in tree.recordings if str(path) not in used]:
            corpus.notes.append(f"Recordings that are not used ({len(unused):,}): {some(unused, 3)}.")


def _relocate(entries: list[Entry], corpus: Corpus, now: Path, later: Path) -> list[Entry]:
    """Name the unpacked files by where they will stay."""
    corpus.lexicon = corpus.lexicon and later / corpus.lexicon.relative_to(now)
    return [replace(entry, audio=entry.audio.replace(str(now), str(later), 1)) for entry in entries]


def _report(summary: Summary, source: Path, skip_bad: bool) -> None:
    for warning in summary.warnings:
        log.warning(warning)
    if summary.skipped and not skip_bad:
        log.info(f"Without the bad items, {source} holds:\n{summary}")
        raise InputError(
            f"{source}: nothing was written because of the problems below ({len(summary.skipped):,}). "
            f"Mend them, or leave these items out with --skip-bad.{_listed(summary.skipped)}"
        )
    if summary.skipped:
        log.warning(f"Left out bad items ({len(summary.skipped):,}):{_listed(summary.skipped)}")


def _write(splits: Splits, out: Path) -> None:
    """All three are complete before the first replaces an earlier one."""
    write_text(out / MARKER, "")
    with ExitStack() as stack:
        for name, utterances in splits.items():
            write_manifest(stack.enter_context(replacing(out / f"{name}.jsonl")), utterances)


def _listed(problems: Sequence[str]) -> str:
    more = f"\n  and {len(problems) - _MOST_LISTED:,} more" if len(problems) > _MOST_LISTED else ""
    return "".join(f"\n  {problem}" for problem in problems[:_MOST_LISTED]) + more


def _given_splits(entries: list[Entry], corpus: Corpus) -> Splits:
    """The utterances by the corpus's own splits, each with an id that is unique in its split."""
    if all(entry.split in ("dev", "test") for entry in entries):
        corpus.notes.append("The corpus has no training set, so it is split anew.")
        entries = [replace(entry, split=None) for entry in entries]
    stems = Counter(default_id(audio, 0.0) for audio in {entry.audio for entry in entries})
    splits: Splits = {name: [] for name in SPLITS}
    ids = {name: UniqueIds() for name in SPLITS}
    for entry in entries:
        split, name = entry.split or "train", entry.id
        channel = entry.channel if isinstance(entry.channel, int) else None
        if name is None:
            folder = f"{Path(entry.audio).parent.name}-" if stems[default_id(entry.audio, 0.0)] > 1 else ""
            side = "" if channel is None else f"-{channel_name(channel)}"
            name = folder + default_id(entry.audio, entry.offset) + side
        name = ids[split].claim(name)
        splits[split].append(
            Utterance(name, entry.audio, entry.text, entry.duration, entry.offset, entry.speaker, channel)
        )
    return splits
