"""Word vectors, their nearest neighbours, and the text format of word2vec, fastText and GloVe."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Self

import numpy as np

from lm.support.atomic import write_lines
from lm.support.errors import InputError, did_you_mean
from lm.support.textfile import numbered_lines, open_bytes

_HEADER = re.compile(r"\s*(\d{1,12})[ \t]+(\d{1,6})\s*", re.ASCII)
_BLANKS = re.compile("[ \t]+")  # other white space, such as a no-break space, may be part of a word
_DECIMAL = re.compile(r"[-+]?\d*\.\d+(e[-+]?\d+)?", re.IGNORECASE)
_MIN_HEADERLESS_DIMENSIONS = 5
_BINARY_START = re.compile(rb"\d+ \d+\n\S+ [^\n]*[\x00-\x08]")


@dataclass(frozen=True)
class WordVectors:
    """A vector for each of `words`, as the rows of `vectors` [words, dimensions]."""

    words: list[str]
    vectors: np.ndarray

    def neighbors(self, word: str, count: int) -> list[tuple[str, float]]:
        """Return the other words of the highest cosine similarity to `word`, with that similarity."""
        if word not in self.words:
            raise InputError(
                f"{word} has no vector: it was absent from the text, or too rare."
                + did_you_mean(word, self.words)
            )
        own = self.words.index(word)
        lengths = np.maximum(np.sqrt(np.vecdot(self.vectors, self.vectors)), 1e-15)
        similarities = self.vectors @ self.vectors[own] / (lengths * lengths[own])
        nearest = [index for index in np.argsort(-similarities, kind="stable")[: count + 1] if index != own]
        return [(self.words[index], float(similarities[index])) for index in nearest[:count]]

    def save(self, path: str | Path) -> None:
        """Write word2vec's text format: the numbers of words and of dimensions, and then a word a line."""
        rows = zip(self.words, self.vectors, strict=True)
        lines = (" ".join([word, *map("{:.6f}".format, vector.tolist())]) for word, vector in rows)
        write_lines(path, chain([f"{len(self.words)} {self.vectors.shape[1]}"], lines))

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read word2vec's text format, which may be gzipped, or GloVe's, which lacks the first line."""
        lines = _filled_lines(path)
        first = next(lines, (1, ""))
        if header := _HEADER.fullmatch(first[1]):
            dimensions = int(header[2])
        else:
            dimensions = len(_BLANKS.split(first[1])) - 1
            lines = chain([first], lines)
        vectors: dict[str, np.ndarray] = {}
        count = 0
        for number, line in lines:
            word, *values = _BLANKS.split(line)
            try:
                with np.errstate(over="ignore"):
                    vector = np.array(values, np.float32)
            except ValueError:
                vector = np.zeros(0, np.float32)
            if not (0 < len(vector) == dimensions and np.isfinite(vector).all()):
                raise InputError(
                    f"{path}:{number}: is not a word and {dimensions} numbers. Mend or delete it."
                )
            vectors.setdefault(word, vector)
            count += 1
        if not count or (header and count != int(header[1])):
            raise InputError(
                f"{path}: has {count:,} vectors, but its first line is {first[1][:40]!r}. Copy the file "
                "again, or correct that line."
            )
        return cls(list(vectors), np.stack(list(vectors.values())))


def holds_vectors(path: str | Path) -> bool:
    """Whether a file starts as word vectors do, and not as a text. word2vec's binary format is refused."""
    with open_bytes(path) as file:
        if _BINARY_START.match(file.read(4096)):
            raise InputError(f"{path}: is in word2vec's binary format. Save it in the text format.")
    try:
        lines = [line for _, line in islice(_filled_lines(path), 2)]
    except InputError:  # it may be a transcript that is not plain text, such as a Word document
        return False
    if not lines:
        return False
    header = _HEADER.fullmatch(lines[0])
    values = _BLANKS.split(lines[-1 if header else 0])[1:]
    if header and len(values) == int(header[2]) and len(lines) == 2:
        return True
    return sum(bool(_DECIMAL.fullmatch(value)) for value in values) >= _MIN_HEADERLESS_DIMENSIONS


def _filled_lines(path: str | Path) -> Iterator[tuple[int, str]]:
    return ((number, line.strip(" \t\r")) for number, line in numbered_lines(path) if line.strip())
