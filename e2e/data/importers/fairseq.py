"""fairseq's wav2vec manifests: ``train.tsv`` lists the audio, and ``train.wrd`` or ``.ltr`` the text."""

from pathlib import Path

from e2e.data.importers.corpus import Corpus, Entry
from e2e.data.importers.tree import Tree
from lm.support.errors import InputError
from lm.support.textfile import numbered_lines


def read_fairseq(tree: Tree) -> Corpus | None:
    named = dict.fromkeys(path.with_suffix(".tsv") for path in tree.ending(".tsv", ".wrd", ".ltr"))
    lists = [path for path in named if path.is_file() and _labels_of(path) and _is_file_list(path, tree)]
    if not lists:
        return None
    corpus = Corpus("fairseq")
    for path in tree.choose(lists, corpus):
        with corpus.noting():
            _read_list(path, _labels_of(path)[0], tree, corpus)
    return corpus


def _labels_of(path: Path) -> list[Path]:
    return [labels for suffix in (".wrd", ".ltr") if (labels := path.with_suffix(suffix)).is_file()]


def _is_file_list(path: Path, tree: Tree) -> bool:
    """The first line is the audio's folder alone, where a table has its header."""
    with tree.probing(path):
        first = next(numbered_lines(path), None)
        return first is not None and "\t" not in first[1].strip()
    return False


def _read_list(path: Path, labels: Path, tree: Tree, corpus: Corpus) -> None:
    (_, root), *rows = numbered_lines(path)
    rows = [(number, line) for number, line in rows if line.strip()]
    texts = [line for _, line in numbered_lines(labels)]
    if len(texts) != len(rows):  # an empty line is a transcript only where the count needs it
        texts = [text for text in texts if text.strip()]
    if len(texts) != len(rows):
        raise InputError(
            f"{labels}: has {len(texts):,} transcripts for the {len(rows):,} recordings of {path.name}. "
            "They are matched by position, so write the labels again."
        )
    for (number, line), text in zip(rows, texts, strict=True):
        with corpus.noting(where := f"{path}:{number}"):
            name = line.partition("\t")[0].strip()
            try:
                audio = tree.find_audio(f"{root.strip() or '.'}/{name}", path.parent)
            except InputError:  # the root is another machine's
                audio = tree.find_audio(name, path.parent)
            words = text.replace(" ", "").replace("|", " ") if labels.suffix == ".ltr" else text
            corpus.entries.append(Entry(where, audio, words, split=tree.split_of(path)))
