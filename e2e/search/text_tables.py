"""The arrays that `text_score` reads, built from labels, an n-gram and hotwords."""

from collections.abc import Callable, Sequence
from itertools import count
from weakref import WeakKeyDictionary

import numpy as np

from e2e.search.compatibility import Counted, case_folding, counted_units, known_words, unit_ids
from e2e.search.hotwords import build_hotwords
from e2e.search.labels import Labels, Spellings, utf8
from e2e.search.lexicon import FIRST_LETTER, build_lexicon
from e2e.search.text_score import Text
from e2e.text.normalizer import is_spaceless
from lm.ngram.model import NgramModel
from lm.ngram.table import IMPOSSIBLE, Table
from lm.support.errors import InputError, some

_latest: WeakKeyDictionary[NgramModel, tuple[Labels, tuple[str, ...], Counted, Text]] = WeakKeyDictionary()


def text_tables(labels: Labels, lm: NgramModel | None, hotwords: tuple[str, ...], closed: bool) -> Text:
    """Each LM remembers its last tables, because tuning asks for the same ones again and again."""
    if lm is None:
        return _build(labels, None, hotwords, Counted.LABELS)
    counted = counted_units(lm, labels)
    if closed and " " in "".join(labels.written) and not is_spaceless(labels.alphabet):
        counted = Counted.WORDS  # even if each is one letter
    latest = _latest.get(lm)
    if latest is None or latest[:3] != (labels, hotwords, counted):
        latest = _latest[lm] = labels, hotwords, counted, _build(labels, lm, hotwords, counted)
    return latest[3]


class _Alphabet:
    """Respells text in the labels' letters, numbered densely and without case if that is to be ignored."""

    def __init__(self, letters: str, fold: Callable[[str], str]) -> None:
        self.fold = fold
        self.letters = {*fold(letters), " "}
        self._codes = dict(zip(map(ord, sorted(self.letters - {" "})), count(FIRST_LETTER)))

    def can_spell(self, text: str) -> bool:
        return self.letters.issuperset(self.fold(text))

    def encode(self, text: str) -> str:
        return self.fold(text).translate(self._codes)

    def spellings(self, text: str) -> list[str]:
        """Each way in which the encoded labels may spell a word or a phrase."""
        return [self.encode(text)] if self.can_spell(text) else []


class _ByteAlphabet(_Alphabet):
    """For labels that write parts of characters. Those cannot be folded, so a word is listed in each case."""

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


def _build(labels: Labels, lm: NgramModel | None, hotwords: Sequence[str], counted: Counted) -> Text:
    """Without an LM, a table that gives every token a log-probability of 0 stands in for it."""
    rows = np.asarray(lm.table.rows).view() if lm else np.zeros((2, 3), np.int32)
    rows.flags.writeable = False  # as a mapped file's are, so that one compiled kernel serves both
    unigrams, unknown = (lm.unigrams.copy(), lm.unknown) if lm else (np.zeros(1, np.float32), 0)
    words = known_words(lm) if lm and counted is not Counted.LABELS else {}
    fold = case_folding(labels.alphabet, "".join(words))
    alphabet = (_ByteAlphabet if labels.has_bytes else _Alphabet)(labels.alphabet, fold)
    phrases = [" ".join(phrase.split()) for phrase in hotwords if phrase.strip()]
    _check_spelling(phrases, alphabet)
    written = labels.written
    if counted is Counted.LETTERS:  # each is scored as a word, and spaces cost nothing
        written = tuple(map(_letter_by_letter, written))
        phrases = [" ".join(phrase.replace(" ", "")) for phrase in phrases]

    # An LM without <unk> would shut out all other words, hotwords too: count them as its rarest word.
    relief = 0.0
    if words and unigrams[unknown] < IMPOSSIBLE / 2:
        relief = float(unigrams[list(words.values())].min() - unigrams[unknown])
        unigrams[unknown] += relief
    listed = [*words.items(), *((word, unknown) for phrase in phrases for word in phrase.split())]
    entries = [(spelling, number) for word, number in listed for spelling in alphabet.spellings(word)]
    spelled, ids = [spelling for spelling, _ in entries], [number for _, number in entries]
    patterns = [phrase if is_spaceless(phrase) else f" {phrase} " for phrase in phrases]
    return Text(
        table=Table(rows),
        end=lm.end if lm else 0,
        unknown=unknown,
        unknown_relief=relief,
        by_words=bool(words),
        units=np.array(
            unit_ids(lm, labels) if lm and counted is Counted.LABELS else [0] * len(labels), np.int32
        ),
        spellings=Spellings.of([alphabet.encode(text) for text in written]),
        lexicon=build_lexicon(spelled, ids, unigrams, unknown),
        hotwords=build_hotwords([each for pattern in patterns for each in alphabet.spellings(pattern)]),
    )


def _letter_by_letter(text: str) -> str:
    """The bytes of one character stay together: a new word begins where a character does."""
    return "".join(letter if "\udc80" <= letter <= "\udcbf" else f" {letter}" for letter in text)


def _check_spelling(phrases: Sequence[str], alphabet: _Alphabet) -> None:
    for phrase in phrases:
        if missing := sorted({letter for letter in phrase if not alphabet.can_spell(letter)}):
            raise InputError(
                f"The hotword {phrase!r} has {some(map(repr, missing))}, which the model cannot write. "
                "Spell it as the model would."
            )
