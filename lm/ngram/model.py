"""A back-off n-gram model over words or pieces.

Modules with kernels are imported where they are used, so that opening a binary file needs no numba.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from lm.model import WORDS, LanguageModel, Units
from lm.ngram import binary, kneser_ney
from lm.ngram.table import END, IMPOSSIBLE, ROOT, SCORE, START, TARGET, UNKNOWN, NgramLevel, Table
from lm.ngram.vocabulary import normalize_vocabulary
from lm.support import container
from lm.support.errors import InputError, abbreviated_list


@dataclass(eq=False, repr=False)
class NgramModel(LanguageModel):
    """A back-off n-gram model.

    A compiled search calls `lm.ngram.lookup.advance` on `table`, starting from `start_state`, with ids from
    `index`.
    """

    spellings: Sequence[str]
    """The vocabulary in the order of the ids, as it is stored, before any normalisation."""
    table: Table
    bounds: Sequence[int]
    """The states whose context has n units lie from row bounds[n] of the table up to bounds[n + 1]."""
    counts: Sequence[int]
    """The number of n-grams of each order."""
    units: Units = WORDS
    normalize: Callable[[str], str] | None = None

    @classmethod
    def estimate(
        cls, sentences: Iterable[Sequence[str]], order: int, units: Units = WORDS, prune: Sequence[int] = ()
    ) -> "NgramModel":
        """Estimate by interpolated modified Kneser-Ney, dropping n-grams seen at most prune[n - 1] times."""
        return cls._from_levels(*kneser_ney.estimate(sentences, order, prune), units)

    @classmethod
    def load(
        cls, path: str | Path, normalize: Callable[[str], str] | None = None, *, verify: bool = False
    ) -> "NgramModel":
        """Read an ARPA file, or memory-map a binary one, whose table is checked if small or if `verify`."""
        if container.format_of(path):
            model = cls(*binary.read(path, verify))
        else:
            from lm.ngram.arpa_reader import read_arpa

            spellings, levels, tokenizer = read_arpa(path)
            model = cls._from_levels(spellings, levels, Units(tokenizer))
        if not model.units.are_words:
            model.check_pieces(path)
        elif normalize:
            # If over a tenth of the units have SentencePiece's word-start mark, they are not words.
            marked_units = sum(unit.startswith("▁") for unit in model.spellings)
            if marked_units * 10 > model.counts[0] or "▁" in model:
                raise InputError(
                    f"{path}: is over a tokenizer's pieces, but does not say which. If they are your "
                    "model's, record that with `e2e lm convert LM --tokenizer MODEL --out NEW`."
                )
            model = replace(model, normalize=normalize)
        return model

    @classmethod
    def _from_levels(
        cls, spellings: Sequence[str], levels: Sequence[NgramLevel], units: Units
    ) -> "NgramModel":
        from lm.ngram.packing import pack

        return cls(spellings, *pack(levels), [len(level.codes) for level in levels], units)

    def save(self, path: str | Path) -> None:
        """Write the binary form if the name ends in .bin, and otherwise ARPA, zipped if it ends in .gz."""
        path = Path(path)
        if path.suffix.lower() == binary.SUFFIX:
            binary.write(path, self.spellings, self.table, self.bounds, self.counts, self.units)
        else:
            from lm.ngram.arpa_writer import write_arpa
            from lm.ngram.packing import unpack

            write_arpa(path, self.spellings, list(unpack(self.table, self.bounds)), self.units)

    def check_pieces(self, path: str | Path) -> None:
        """Refuse a model, read from `path`, whose units are not those of its tokenizer."""
        try:
            pieces = {*self.units.pieces, START, END, UNKNOWN}
        except (RuntimeError, UnicodeError):
            raise InputError(f"{path}: the tokenizer in it is damaged. Copy the file again.") from None
        if foreign := [unit for unit in self.spellings if unit not in pieces]:
            raise InputError(
                f"{path}: has units that are not pieces of the tokenizer: {abbreviated_list(foreign)}. "
                "Build it again with `e2e lm ngram --tokenizer MODEL`."
            )

    @property
    def order(self) -> int:
        return len(self.counts)

    @cached_property
    def vocabulary(self) -> Sequence[str]:
        """The units in the order of their ids, after `normalize`."""
        return (
            normalize_vocabulary(self.spellings, self.unigrams, self.normalize)
            if self.normalize
            else self.spellings
        )

    @cached_property
    def unigrams(self) -> np.ndarray:
        """The unigram log-probability of each unit id."""
        log_probs = self.table.rows[1 : self.bounds[1], SCORE].view(np.float32)
        return np.where(np.isfinite(log_probs), log_probs, np.float32(IMPOSSIBLE))

    @cached_property
    def _ids(self) -> dict[str, int]:
        return {unit: number for number, unit in enumerate(self.vocabulary)}

    @cached_property
    def unknown(self) -> int:
        """The id of ``<unk>``."""
        return self.spellings.index(UNKNOWN)

    @cached_property
    def end(self) -> int:
        """The id of ``</s>``."""
        return self.spellings.index(END)

    @cached_property
    def start_state(self) -> int:
        """The LM state after ``<s>``."""
        if START not in self.spellings:
            return ROOT
        return int(self.table.rows[1 + self.spellings.index(START), TARGET])

    def index(self, unit: str) -> int:
        """Return the id of a unit, or that of ``<unk>`` if it is out of the vocabulary."""
        return self._ids.get(unit, self.unknown)

    def __contains__(self, unit: str) -> bool:
        return unit in self._ids and unit not in (START, END, UNKNOWN)

    def _sentence_ids(self, units: Sequence[str]) -> list[int]:
        """Return the ids of a sentence and of ``</s>``. A marker inside the sentence counts as ``<unk>``."""
        if isinstance(units, str):
            raise TypeError("A sentence is a sequence of units, not a string: split it first.")
        return [*(self._ids[unit] if unit in self else self.unknown for unit in units), self.end]

    def unit_scores(self, units: Sequence[str]) -> list[float]:
        from lm.ngram.lookup import walk

        return walk(self.table, self.start_state, np.array(self._sentence_ids(units), np.int64)).tolist()

    def has_seen(self, units: Sequence[str]) -> bool:
        """Whether the model scores the whole sentence without backing off, as it does its training text.

        N-grams that span less than two words are present for most sentences, so they prove nothing.
        """
        from lm.ngram.lookup import advance, find_arc

        words = len(units) if self.units.are_words else sum(unit.startswith("▁") for unit in units)
        if self.order * words < 2 * len(units) or self.order == 1 or not all(unit in self for unit in units):
            return False
        state = self.start_state
        for history_length, unit in enumerate(self._sentence_ids(units), 1):
            has_full_context = self.bounds[min(history_length, self.order - 1)] <= state < self.bounds[-1]
            if not (has_full_context and find_arc(self.table.rows, state, unit)):
                return False
            _, state = advance(self.table, state, unit)
        return True
