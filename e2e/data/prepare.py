"""Data preparation: import a corpus in any layout, check it, and write train, dev and test manifests."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from e2e.audio.channels import channel_name
from e2e.audio.ids import UniqueIds, default_id
from e2e.data.audio_checks import usable_entries
from e2e.data.cleaning import clean_entries
from e2e.data.earlier_splits import EARLIER_TRAIN, EarlierSplits, earlier_data
from e2e.data.fingerprint import source_fingerprint
from e2e.data.importers.corpus import SPLITS, CorpusEntry, ImportedCorpus, split_from_name
from e2e.data.importers.layouts import obeys_choice, read_corpus, unmatched_choice
from e2e.data.importers.packed import UNPACKED_FOLDER, packed_files, unpacked
from e2e.data.importers.tree import FileTree
from e2e.data.manifest import OUTPUT_MARKER, Utterance, write_manifest
from e2e.data.sources import Sources, Splits, open_sources, source_names, source_paths
from e2e.data.splitting import split_sources
from e2e.data.summary import PreparedCorpus, summarize
from e2e.data.text_sources import describe_text_source, refuse_rival_files
from e2e.outputs.folder import OutputFolder
from e2e.text.normalizer import Normalizer
from lm.support.atomic import atomic_path, write_text
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

__all__ = ["earlier_data", "prepare", "source_fingerprint"]

_MAX_PROBLEMS_LISTED = 1000
_DEFAULT_NORMALIZER = Normalizer()


def prepare(
    source: Sources,
    out: str | Path,
    skip_bad: bool = False,
    normalize: Callable[[str], str] = _DEFAULT_NORMALIZER,
    keep_markup: bool = False,
    *,
    tier: str | None = None,
    text: str | None = None,
    keep_splits: str | Path | None = None,
    overwrite: bool = False,
    segment: Callable[[list[Utterance]], list[Utterance]] = list,
) -> PreparedCorpus:
    """Write ``train.jsonl``, ``dev.jsonl`` and ``test.jsonl`` into `out`, and log the warnings.

    Unless `skip_bad` is set, bad items raise one InputError that lists them all, and nothing is written.
    `e2e.data.api.prepare` is the form for users. This one takes any text normaliser, such as a model's own,
    and a function that may `segment` long utterances before dev and test are held out.
    """
    paths = source_paths(source)
    label = ", ".join(map(str, paths))
    out = Path(out).resolve()
    manifests = {name: out / f"{name}.jsonl" for name in SPLITS}
    trees = open_sources(paths, out, tier, text)
    guard = _guarded_folder(
        trees, out, [EARLIER_TRAIN, *(path.name for path in manifests.values())], overwrite
    )
    earlier = EarlierSplits.read(out, keep_splits)
    with ExitStack() as stack:
        sources = [
            _read_source(path, name, tree, out, stack, normalize, keep_markup)
            for path, name, tree in zip(paths, source_names(paths), trees, strict=True)
        ]
        if (tier or text) and not any(each.obeys_choice for each in sources):
            raise InputError(unmatched_choice(tier, text, label))
        corpus = _join_reports(sources)
        given = {
            name: {split: segment(utterances) if utterances else [] for split, utterances in splits.items()}
            for name, splits in _own_splits(sources, corpus).items()
        }
        splits, split_remarks = split_sources(given, earlier)
        remarks = [line for each in sources for line in _attributed(each.remarks, each, sources)]
        origins = [line for each in sources for line in _attributed([each.text_source], each, sources)]
        result = summarize(corpus, splits, manifests, remarks + split_remarks, "; ".join(origins))
        _report_problems(result, label, skip_bad)
    write_text(out / OUTPUT_MARKER, "" if keep_markup else "Markup is dropped from these manifests.\n")
    with guard:
        if earlier.trained:
            write_manifest(out / EARLIER_TRAIN, earlier.trained)
        _write_manifests(splits, manifests)
    return result


@dataclass(frozen=True)
class _Source:
    """One source after it was read. `entries` are the usable ones, with normalised transcripts."""

    path: Path
    name: str
    corpus: ImportedCorpus
    entries: list[CorpusEntry]
    remarks: list[str]
    text_source: str
    obeys_choice: bool


def _read_source(
    path: Path,
    name: str,
    tree: FileTree,
    out: Path,
    stack: ExitStack,
    normalize: Callable[[str], str],
    keep_markup: bool,
) -> _Source:
    """Import and check one source. What is unpacked is kept if `stack` closes without an error."""
    unpacked_folder = out / UNPACKED_FOLDER / name if tree.is_one_of_several else out / UNPACKED_FOLDER
    if packed := packed_files(tree):
        tree = tree.with_source(stack.enter_context(unpacked(packed, tree, out, unpacked_folder)))
    corpus = read_corpus(tree)
    refuse_rival_files(corpus, tree)
    if not (entries := usable_entries(corpus)):
        raise InputError(
            f"{path}: holds no usable utterance.{_indented_list(corpus.problems or corpus.notes)}"
        )
    _note_unused_audio(corpus, tree)
    try:
        entries, remarks = clean_entries(entries, corpus, normalize, keep_markup)
    except InputError as error:
        raise InputError(f"{path}: {error}{_indented_list(corpus.problems)}") from error
    if packed:
        entries = _relocate(entries, corpus, tree.root, unpacked_folder)
    text_source = describe_text_source(corpus, tree)
    return _Source(path, name, corpus, entries, remarks, text_source, obeys_choice(corpus, tree))


def _attributed(lines: list[str], source: _Source, sources: list[_Source]) -> list[str]:
    """Return lines of the report, after the path of their source if there are several."""
    return [f"{source.path}: {line}" for line in lines] if len(sources) > 1 else list(lines)


def _join_reports(sources: list[_Source]) -> ImportedCorpus:
    """Return the layouts, problems and warnings of all sources, with the first lexicon."""
    return ImportedCorpus(
        "; ".join(dict.fromkeys(each.corpus.layout for each in sources)),
        problems=[problem for each in sources for problem in each.corpus.problems],
        notes=[note for each in sources for note in _attributed(each.corpus.notes, each, sources)],
        lexicon=next((each.corpus.lexicon for each in sources if each.corpus.lexicon), None),
    )


def _own_splits(sources: list[_Source], report: ImportedCorpus) -> dict[str, Splits]:
    """Return each source's own splits by its name. A clip that an earlier source has too is left out."""
    entries = {}
    seen: set[object] = set()
    for source in sources:
        new = [each for each in source.entries if (each.audio, each.offset, each.channel) not in seen]
        if repeated := len(source.entries) - len(new):
            report.notes.append(
                f"{source.path}: left out clips that an earlier source has too: {repeated:,}."
            )
        seen |= {(each.audio, each.offset, each.channel) for each in new}
        if new:
            # Beside other sources, a folder called `test` is the test set.
            split = split_from_name(source.name) if len(sources) > 1 else None
            entries[source.name] = (
                [replace(each, split=each.split or split) for each in new] if split else new
            )
    if all(entry.split in ("dev", "test") for found in entries.values() for entry in found):
        report.notes.append("The corpus has no training set, so it is split anew.")
        entries = {name: [replace(each, split=None) for each in found] for name, found in entries.items()}
    return {name: _given_splits(found) for name, found in entries.items()}


def _guarded_folder(
    trees: Sequence[FileTree], out: Path, manifest_names: list[str], overwrite: bool
) -> OutputFolder:
    """Return the guard of `out`, or raise InputError if writing there would replace a file of the user's."""
    if out.is_file():
        raise InputError(f"{out}: is a file. Name a folder for the manifests.")
    if any(out == tree.root and (not tree.file or tree.file.name in manifest_names) for tree in trees):
        raise InputError(f"{out}: is the corpus's own folder. Name another folder for the manifests.")
    is_prepared = (out / OUTPUT_MARKER).exists()
    if (out / UNPACKED_FOLDER).exists() and not is_prepared:
        raise InputError(
            f"{out / UNPACKED_FOLDER}: was not written by e2e prepare. Move it, or name another folder."
        )
    inputs = [tree.file for tree in trees]
    guard = OutputFolder(out, overwrite=overwrite, inputs=inputs, from_earlier_release=lambda _: is_prepared)
    guard.check(manifest_names)
    return guard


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


def _report_problems(result: PreparedCorpus, source: str, skip_bad: bool) -> None:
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


def _given_splits(entries: list[CorpusEntry]) -> Splits:
    """Return the utterances in the corpus's own splits, each with an id that is unique in its split."""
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
