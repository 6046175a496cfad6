"""Builds the arrays that the shallow fusion kernels read, from the labels, an n-gram and the hotwords."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import count
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from e2e.search.compatibility import UnitKind, case_folding, known_words, lm_unit_kind, unit_ids
from e2e.search.fusion_kernels import FusionTables
from e2e.search.hotword_list import brief
from e2e.search.hotwords import build_hotword_automaton
from e2e.search.labels import Labels, PackedStrings, utf8
from e2e.search.lookahead import FIRST_LETTER, build_lookahead_tree
from e2e.text.normalizer import is_spaceless
from lm.ngram.model import NgramModel
from lm.ngram.table import IMPOSSIBLE, Table
from lm.support.errors import InputError, abbreviated_list


class ScaledHotwords(NamedTuple):
    """The hotwords, and the multiple of the bonus that each gets. Without `scales`, each gets it once."""

    phrases: tuple[str, ...]
    scales: tuple[float, ...] = ()


_cached_tables: WeakKeyDictionary[NgramModel, tuple[Labels, ScaledHotwords, UnitKind, FusionTables]] = (
    WeakKeyDictionary()
)


def fusion_tables(
    labels: Labels, lm: NgramModel | None, hotwords: ScaledHotwords, closed_vocabulary: bool
) -> FusionTables:
    """Return the fusion tables. Each LM's last tables are cached, since tuning reuses them often."""
    if lm is None:
        return _tables_without_lm(labels, hotwords)
    unit_kind = lm_unit_kind(lm, labels)
    if closed_vocabulary and " " in "".join(labels.written) and not is_spaceless(labels.alphabet):
        unit_kind = UnitKind.WORDS  # even if each is one letter
    cached = _cached_tables.get(lm)
    if cached is None or cached[:3] != (labels, hotwords, unit_kind):
        cached = _cached_tables[lm] = labels, hotwords, unit_kind, _build(labels, lm, hotwords, unit_kind)
    return cached[3]


@lru_cache(maxsize=4)
def _tables_without_lm(labels: Labels, hotwords: ScaledHotwords) -> FusionTables:
    return _build(labels, None, hotwords, UnitKind.LABELS)


class _Alphabet:
    """Encodes text with dense codes for the labels' letters, after folding its case with `fold`."""

    def __init__(self, letters: str, fold: Callable[[str], str]) -> None:
        self.fold = fold
        self.letters = {*fold(letters), " "}
        self._codes = dict(zip(map(ord, sorted(self.letters - {" "})), count(FIRST_LETTER)))

    def can_spell(self, text: str) -> bool:
        return self.letters.issuperset(self.fold(text))

    def encode(self, text: str) -> str:
        return self.fold(text).translate(self._codes)

    def spellings(self, text: str) -> list[str]:
        """Return the encodings with which the labels can spell a word or a phrase. There may be none."""
        return [self.encode(text)] if self.can_spell(text) else []


class _ByteAlphabet(_Alphabet):
    """Encodes text as UTF-8 bytes, for byte-level labels.

    Partial characters cannot be case-folded, so a word that is not ASCII gets a spelling for each case.
    """

    def can_spell(self, text: str) -> bool:
        return True

    def encode(self, text: str) -> str:
        return self._bytes(self.fold(text))

    def spellings(self, text: str) -> list[str]:
        if self.fold is str or text.isascii():
            return [self.encode(text)]
        cases = (text, text.lower(), text.title(), text.upper())
        found = [self.encode(text), *(self._bytes("".join(map(self._folded, case))) for case in cases)]
        return list(dict.fromkeys(found))

    def _folded(self, letter: str) -> str:
        return self.fold(letter) if self.fold(letter) in self.letters else letter

    @staticmethod
    def _bytes(text: str) -> str:
        return "".join(" " if byte == ord(" ") else chr(FIRST_LETTER + byte) for byte in utf8(text))


def _build(
    labels: Labels, lm: NgramModel | None, hotwords: ScaledHotwords, unit_kind: UnitKind
) -> FusionTables:
    """Build the tables. Without an LM, a table that gives every token a log-probability of 0 stands in."""
    rows = np.asarray(lm.table.rows).view() if lm else np.zeros((2, 3), np.int32)
    rows.flags.writeable = False  # like a memory-mapped LM's, so that one compiled kernel serves both
    unigrams, unknown = (lm.unigrams.copy(), lm.unknown) if lm else (np.zeros(1, np.float32), 0)
    words = known_words(lm) if lm and unit_kind is not UnitKind.LABELS else {}
    fold = case_folding(labels.alphabet, "".join(words))
    alphabet = (_ByteAlphabet if labels.has_bytes else _Alphabet)(labels.alphabet, fold)
    phrases = [" ".join(phrase.split()) for phrase in hotwords.phrases]
    _check_spelling(phrases, alphabet)
    written = labels.written
    if unit_kind is UnitKind.LETTERS:  # each is scored as a word, and spaces cost nothing
        written = tuple(map(_letter_by_letter, written))
        phrases = [" ".join(phrase.replace(" ", "")) for phrase in phrases]

    # An LM without <unk> would forbid all OOV words, hotwords too, so they score as its rarest word.
    unknown_offset = 0.0
    if words and unigrams[unknown] < IMPOSSIBLE / 2:
        unknown_offset = float(unigrams[list(words.values())].min() - unigrams[unknown])
        unigrams[unknown] += unknown_offset
    listed = [*words.items(), *((word, unknown) for phrase in phrases for word in phrase.split())]
    entries = [(spelling, number) for word, number in listed for spelling in alphabet.spellings(word)]
    spelled = [spelling for spelling, _ in entries]
    ids = [number for _, number in entries]
    patterns = {
        spelling: scale
        for phrase, scale in zip(phrases, hotwords.scales or [1.0] * len(phrases), strict=True)
        if phrase
        for spelling in alphabet.spellings(phrase if is_spaceless(phrase) else f" {phrase} ")
    }
    return FusionTables(
        table=Table(rows),
        end=lm.end if lm else 0,
        unknown=unknown,
        unknown_offset=unknown_offset,
        is_word_lm=bool(words),
        label_ids=np.array(
            unit_ids(lm, labels) if lm and unit_kind is UnitKind.LABELS else [0] * len(labels), np.int32
        ),
        spellings=PackedStrings.of([alphabet.encode(text) for text in written]),
        lookahead_tree=build_lookahead_tree(spelled, ids, unigrams, unknown),
        hotwords=build_hotword_automaton(patterns),
    )


def _letter_by_letter(text: str) -> str:
    """Put a space before each character, but not inside its bytes, so that it is scored as a word."""
    return "".join(letter if "\udc80" <= letter <= "\udcbf" else f" {letter}" for letter in text)


def _check_spelling(phrases: Sequence[str], alphabet: _Alphabet) -> None:
    """Raise InputError for a hotword with a letter that the labels lack."""
    for phrase in phrases:
        if not alphabet.can_spell(phrase):
            missing = sorted({letter for letter in phrase if not alphabet.can_spell(letter)})
            raise InputError(
                f"The hotword {brief(phrase)} has {abbreviated_list(map(repr, missing))}, which the "
                "model cannot write. Spell it as the model would."
            )
