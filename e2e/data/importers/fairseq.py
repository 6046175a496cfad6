"""Importer for fairseq's wav2vec manifests."""

from pathlib import Path

from e2e.data.importers.corpus import CorpusEntry, ImportedCorpus
from e2e.data.importers.tree import FileTree
from lm.support.errors import InputError
from lm.support.textfile import numbered_lines


def read_fairseq(tree: FileTree) -> ImportedCorpus | None:
    """Import ``train.tsv``, which lists the audio, with the transcripts in ``train.wrd`` or ``train.ltr``."""
    candidates = dict.fromkeys(
        path.with_suffix(".tsv") for path in tree.files_ending_in(".tsv", ".wrd", ".ltr")
    )
    manifests = [
        path
        for path in candidates
        if path.is_file() and _label_files(path) and _is_fairseq_manifest(path, tree)
    ]
    if not manifests:
        return None
    corpus = ImportedCorpus("fairseq")
    for path in tree.select_index_files(manifests, corpus):
        with corpus.collect_problems():
            _read_manifest(path, _label_files(path)[0], tree, corpus)
    return corpus


def _label_files(path: Path) -> list[Path]:
    """Return the manifest's label files: words (``.wrd``) before letters (``.ltr``)."""
    return [labels for suffix in (".wrd", ".ltr") if (labels := path.with_suffix(suffix)).is_file()]


def _is_fairseq_manifest(path: Path, tree: FileTree) -> bool:
    """Whether the first line is a lone root folder, as in fairseq, and not a table's header."""
    with tree.probing(path):
        first = next(numbered_lines(path), None)
        return first is not None and "\t" not in first[1].strip()
    return False


def _read_manifest(path: Path, labels: Path, tree: FileTree, corpus: ImportedCorpus) -> None:
    (_, root), *rows = numbered_lines(path)
    rows = [(number, line) for number, line in rows if line.strip()]
    texts = [line for _, line in numbered_lines(labels)]
    if len(texts) != len(rows):  # empty lines are transcripts only if the counts then agree
        texts = [text for text in texts if text.strip()]
    if len(texts) != len(rows):
        raise InputError(
            f"{labels}: has {len(texts):,} transcripts for the {len(rows):,} recordings of {path.name}. "
            "They are matched by position, so write the labels again."
        )
    for (number, line), text in zip(rows, texts, strict=True):
        with corpus.collect_problems(where := f"{path}:{number}"):
            name = line.partition("\t")[0].strip()
            try:
                audio = tree.find_audio(f"{root.strip() or '.'}/{name}", path.parent)
            except InputError:  # the root folder is on another machine
                audio = tree.find_audio(name, path.parent)
            words = text.replace(" ", "").replace("|", " ") if labels.suffix == ".ltr" else text
            corpus.entries.append(CorpusEntry(where, audio, words, split=tree.split_of(path)))
