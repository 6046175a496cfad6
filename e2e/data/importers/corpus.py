"""What every importer gives back: the utterances it read, and all that was wrong on the way."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from lm.support.errors import InputError

SPLITS = ("train", "dev", "test")
# In this order, so that Kaldi's `train_dev` is a dev set.
_SPLIT_WORDS = {
    "test": {"test", "testing", "testset", "tst", "eval", "evaluation"},
    "dev": {"dev", "devel", "development", "devset", "val", "valid", "validation"},
    "train": {"train", "training", "trainset"},
}


@dataclass(frozen=True, slots=True)
class Entry:
    """An utterance as the corpus gives it, at the file and line `where`. Its audio is not yet checked."""

    where: str
    audio: str
    text: str
    id: str | None = None
    speaker: str | None = None
    split: str | None = None
    offset: float = 0.0
    duration: float | None = None
    channel: int | str | None = None
    """An index from 0, or a label as the corpus writes it: ``B``, ``left``, ``2``."""


@dataclass
class Corpus:
    """`problems` each cost an utterance or a file; `notes` cost nothing.

    `unspoken` names the segments that were left out because the corpus marks them as noise or silence.
    """

    layout: str
    entries: list[Entry] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    lexicon: Path | None = None
    unspoken: list[str] = field(default_factory=list)

    @contextmanager
    def noting(self, where: str | None = None) -> Iterator[None]:
        """Note bad input in the block as a problem, and go on after it."""
        try:
            yield
        except InputError as error:
            self.problems.append(f"{where}: {error}" if where else str(error))


def split_named(*names: str) -> str | None:
    """The split that the last telling name stands for: ``train-clean-100``, ``cuts_valid.jsonl``."""
    for name in reversed(names):
        words = set(re.findall("[a-z]+", name.lower()))
        for split, spellings in _SPLIT_WORDS.items():
            if words & spellings:
                return split
    return None


def span(start: float, end: float) -> float:
    if end <= start:
        raise InputError(f"the segment ends at {end:g} s, which is not after its start at {start:g} s.")
    return round(end - start, 6)
