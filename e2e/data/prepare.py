"""Data preparation: import a corpus in any layout, check it, and write train, dev and test manifests."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from e2e.audio.channels import channel_name
from e2e.audio.ids import UniqueIds, default_id
from e2e.data.audio_checks import usable_entries
from e2e.data.cleaning import clean_entries
from e2e.data.fingerprint import source_fingerprint
from e2e.data.importers import read_corpus
from e2e.data.importers.corpus import SPLITS, CorpusEntry, ImportedCorpus
from e2e.data.importers.packed import UNPACKED_FOLDER, packed_files, unpacked
from e2e.data.importers.tree import OUTPUT_MARKER, FileTree, open_tree
from e2e.data.manifest import Utterance, write_manifest
from e2e.data.splitting import Splits, complete_splits
from e2e.data.summary import PreparedCorpus, summarize
from e2e.text.normalizer import Normalizer
from lm.support.atomic import atomic_path, write_text
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

__all__ = ["prepare", "source_fingerprint"]

_MAX_PROBLEMS_LISTED = 1000
_DEFAULT_NORMALIZER = Normalizer()


def prepare(
    source: str | Path,
    out: str | Path,
    skip_bad: bool = False,
    normalize: Callable[[str], str] = _DEFAULT_NORMALIZER,
    keep_markup: bool = False,
) -> PreparedCorpus:
    """Write ``train.jsonl``, ``dev.jsonl`` and ``test.jsonl`` into `out`, and log the warnings.

    Unless `skip_bad` is set, bad items raise one InputError that lists them all, and nothing is written.
    `e2e.data.api.prepare` is the form for users. This one takes any text normaliser, such as a model's own.
    """
    source = Path(source)
    out = Path(out).resolve()
    manifests = {name: out / f"{name}.jsonl" for name in SPLITS}
    tree = open_tree(source, ignore=out)
    _refuse_overwriting(tree, out, [path.name for path in manifests.values()])
    with ExitStack() as stack:
        if packed := packed_files(tree):
            tree = FileTree(stack.enter_context(unpacked(packed, tree, out)))
        corpus = read_corpus(tree)
        if not (entries := usable_entries(corpus)):
            raise InputError(
                f"{source}: holds no usable utterance.{_indented_list(corpus.problems or corpus.notes)}"
            )
        _note_unused_audio(corpus, tree)
        try:
            entries, text_remarks = clean_entries(entries, corpus, normalize, keep_markup)
        except InputError as error:
            raise InputError(f"{source}: {error}{_indented_list(corpus.problems)}") from error
        if packed:
            entries = _relocate(entries, corpus, tree.root, out / UNPACKED_FOLDER)
        splits, split_remarks = complete_splits(_given_splits(entries, corpus))
        result = summarize(corpus, splits, manifests, [*text_remarks, *split_remarks])
        _report_problems(result, source, skip_bad)
    write_text(out / OUTPUT_MARKER, "")
    _write_manifests(splits, manifests)
    return result


def _refuse_overwriting(tree: FileTree, out: Path, manifest_names: list[str]) -> None:
    """Raise InputError if writing into `out` could replace a file that `prepare` did not write."""
    if out.is_file():
        raise InputError(f"{out}: is a file. Name a folder for the manifests.")
    if out == tree.root and (not tree.file or tree.file.name in manifest_names):
        raise InputError(f"{out}: is the corpus's own folder. Name another folder for the manifests.")
    for name in (UNPACKED_FOLDER, *manifest_names):
        if (out / name).exists() and not (out / OUTPUT_MARKER).exists():
            raise InputError(
                f"{out / name}: was not written by e2e prepare. Move it, or name another folder."
            )


def _note_unused_audio(corpus: ImportedCorpus, tree: FileTree) -> None:
    """Warn of non-speech segments, and of recordings that no transcript refers to."""
    if corpus.unspoken:
        corpus.notes.append(
            f"Left out segments that the corpus marks as non-speech: {abbreviated_list(corpus.unspoken)}."
        )
    if not tree.file and not corpus.problems:
        used = {entry.audio for entry in corpus.entries}
        if unused := [path.relative_to(tree.root) for path in tree.recordings if str(path) not in used]:
            corpus.notes.append(
                f"Recordings that are not used ({len(unused):,}): {abbreviated_list(unused, 3)}."
            )


def _relocate(
    entries: list[CorpusEntry], corpus: ImportedCorpus, temporary: Path, final: Path
) -> list[CorpusEntry]:
    """Return the entries with their unpacked audio in its `final` folder. The lexicon's path moves too."""
    if corpus.lexicon:
        corpus.lexicon = final / corpus.lexicon.relative_to(temporary)
    return [replace(entry, audio=entry.audio.replace(str(temporary), str(final), 1)) for entry in entries]


def _report_problems(result: PreparedCorpus, source: Path, skip_bad: bool) -> None:
    """Log the warnings. Bad items are logged too if `skip_bad` is set, and otherwise raise InputError."""
    for warning in result.warnings:
        log.warning(warning)
    if result.skipped and not skip_bad:
        log.info(f"Without the bad items, {source} holds:\n{result}")
        raise InputError(
            f"{source}: nothing was written because of the problems below ({len(result.skipped):,}). "
            f"Fix them, or leave these items out with --skip-bad.{_indented_list(result.skipped)}"
        )
    if result.skipped:
        log.warning(f"Left out bad items ({len(result.skipped):,}):{_indented_list(result.skipped)}")


def _write_manifests(splits: Splits, manifests: dict[str, Path]) -> None:
    """Write all three manifests in full before any of them replaces an earlier one."""
    with ExitStack() as stack:
        for name, utterances in splits.items():
            write_manifest(stack.enter_context(atomic_path(manifests[name])), utterances)


def _indented_list(problems: Sequence[str]) -> str:
    lines = list(problems[:_MAX_PROBLEMS_LISTED])
    if len(problems) > len(lines):
        lines.append(f"and {len(problems) - len(lines):,} more")
    return "".join(f"\n  {line}" for line in lines)


def _given_splits(entries: list[CorpusEntry], corpus: ImportedCorpus) -> Splits:
    """Return the utterances in the corpus's own splits, each with an id that is unique in its split."""
    if all(entry.split in ("dev", "test") for entry in entries):
        corpus.notes.append("The corpus has no training set, so it is split anew.")
        entries = [replace(entry, split=None) for entry in entries]
    files_per_stem = Counter(default_id(audio, 0.0) for audio in {entry.audio for entry in entries})
    splits: Splits = {name: [] for name in SPLITS}
    ids = {name: UniqueIds() for name in SPLITS}
    for entry in entries:
        split = entry.split or "train"
        channel = entry.channel if isinstance(entry.channel, int) else None
        name = entry.id
        if name is None:
            name = default_id(entry.audio, entry.offset)
            if files_per_stem[default_id(entry.audio, 0.0)] > 1:
                name = f"{Path(entry.audio).parent.name}-{name}"
            if channel is not None:
                name = f"{name}-{channel_name(channel)}"
        name = ids[split].claim(name)
        splits[split].append(
            Utterance(name, entry.audio, entry.text, entry.duration, entry.offset, entry.speaker, channel)
        )
    return splits
