"""The result of every importer: the utterances that it read, and the problems that it met."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from e2e.formats.document import AmbiguousTextError
from lm.support.errors import InputError

SPLITS = ("train", "dev", "test")
# The words that name each split. They are tried in this order, so that Kaldi's `train_dev` is a dev set.
_SPLIT_WORDS = {
    "test": {"test", "testing", "testset", "tst", "eval", "evaluation"},
    "dev": {"dev", "devel", "development", "devset", "val", "valid", "validation"},
    "train": {"train", "training", "trainset"},
}
_PLACE_IN_FILE = re.compile(r"(?::|, (?:item|recording|sheet .*, row) )\d+$")


@dataclass(frozen=True, slots=True)
class CorpusEntry:
    """An utterance as the corpus gives it, before its audio is checked and its text is normalised."""

    where: str
    """The file and line that the utterance was read from, for error messages. It may be empty."""
    audio: str
    text: str
    id: str | None = None
    speaker: str | None = None
    split: str | None = None
    """``train``, ``dev`` or ``test``, or None if the corpus does not say."""
    offset: float = 0.0
    duration: float | None = None
    """In seconds, as is `offset`. None means up to the end of the recording."""
    channel: int | str | None = None
    """An index from 0, a label as the corpus writes it (``B``, ``left``, ``2``), or None for the mix."""

    @property
    def file(self) -> str:
        """The file in `where`."""
        return _PLACE_IN_FILE.sub("", self.where)


@dataclass
class ImportedCorpus:
    """The utterances that an importer has read, with its errors and warnings."""

    layout: str
    """The name of the layout, for the report."""
    entries: list[CorpusEntry] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    """Errors, each of which loses an utterance or a file. They stop `prepare` unless `skip_bad` is set."""
    notes: list[str] = field(default_factory=list)
    """Warnings, which do not stop `prepare`."""
    lexicon: Path | None = None
    """The pronunciation lexicon that comes with the corpus."""
    unspoken: list[str] = field(default_factory=list)
    """The segments that were left out because the corpus marks them as non-speech."""
    tiers: list[str] = field(default_factory=list)
    """The ELAN or Praat tiers that the text was taken from. A name may be repeated."""
    columns: list[str] = field(default_factory=list)
    """The same for the columns of tables, and the keys of manifests."""

    @contextmanager
    def collect_problems(self, where: str | None = None) -> Iterator[None]:
        """Add an InputError from the block to `problems`, prefixed by `where`, and then carry on."""
        try:
            yield
        except AmbiguousTextError:
            raise
        except InputError as error:
            self.problems.append(f"{where}: {error}" if where else str(error))


Entry = CorpusEntry  # its released name
Corpus = ImportedCorpus  # its released name


def split_from_name(*names: str) -> str | None:
    """Return the split that a file or folder name stands for, as ``train-clean-100`` does, or None.

    Of several `names`, the last that stands for a split decides.
    """
    for name in reversed(names):
        words = set(re.findall("[a-z]+", name.lower()))
        for split, spellings in _SPLIT_WORDS.items():
            if words & spellings:
                return split
    return None


def segment_duration(start: float, end: float) -> float:
    """Return the duration of a segment in seconds, and raise InputError unless it is positive."""
    if end <= start:
        raise InputError(f"the segment ends at {end:g} s, which is not after its start at {start:g} s.")
    return round(end - start, 6)
