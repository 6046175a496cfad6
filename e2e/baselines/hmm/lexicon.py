"""The pronunciation lexicon: words as sequences of HMM units, which are phones, letters or whole words."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Literal

from e2e.baselines.pronunciation import Pronouncer
from lm.support.errors import InputError
from lm.support.textfile import fallback_encoding, numbered_lines, open_bytes

SILENCE = 0
"""The id of the silence unit. It is also the context at both ends of an utterance."""
Pronunciation = tuple[int, ...]
"""One pronunciation of a word, as unit ids."""
UnitKind = Literal["phones", "letters", "words", "characters"]
"""Characters, for scripts without spaces, are letters that the search treats as words."""

_GARBAGE_UNIT = "<any word>"  # the garbage model, for training words that have no pronunciation
_VARIANT_SUFFIX = re.compile(r"\(\d+\)$")
_COMMENT = re.compile(r"^\s*(;;;|#+(\s|$)).*|\s#(\s.*|$)")
_PROBABILITY = re.compile(r"\d*\.\d+(e-?\d+)?|[01]")
_STRESSED_VOWEL = re.compile(r"(A[AEHOWXY]|E[HRY]|I[HXY]|O[WY]|U[HWX])[012]")
_FILLER = re.compile(r"<.*>|\[.*\]|\+\+.*\+\+|!sil", re.IGNORECASE)
_MAX_LINE_BYTES = 1000
_CMUDICT_LINE = re.compile(
    rb"(;;;.*|(?=\S*[A-Za-z])\S+(?=.*[012])([ \t]+([AEIOU][A-Z][012]|[A-Z][GH]?))+)\s*"
)


def read_lexicon(path: str | Path, normalize: Callable[[str], str]) -> dict[str, list[str]]:
    """Read a CMUdict or Kaldi dictionary: each word's pronunciations, as phones joined by spaces.

    An entry that loses punctuation to `normalize` (``a.``, ``'em``) counts only if the plain word has none.
    """
    try:
        return _read_entries(path, normalize)
    except InputError:
        if not _has_english_loanwords(path):
            raise
    with fallback_encoding("cp1252"):
        return _read_entries(path, normalize)


def _has_english_loanwords(path: str | Path) -> bool:
    """Return whether every non-ASCII line looks like CMUdict's, so that the file can be read as cp1252.

    CMUdict has one accented word, ``DÉJÀ``, which is too little to detect a code page from.
    """
    if not Path(path).is_file():
        return False
    with open_bytes(path) as file:
        lines = [line for line in iter(lambda: file.readline(_MAX_LINE_BYTES), b"") if not line.isascii()]
    return bool(lines) and all(map(_CMUDICT_LINE.fullmatch, lines))


def _read_entries(path: str | Path, normalize: Callable[[str], str]) -> dict[str, list[str]]:
    plain: dict[str, list[str]] = {}
    punctuated: dict[str, list[str]] = {}
    for number, line in numbered_lines(path):
        if not (fields := _COMMENT.sub("", line).split()):
            continue
        written = _VARIANT_SUFFIX.sub("", fields[0])
        phones = fields[1:]
        while len(phones) > 1 and _PROBABILITY.fullmatch(phones[0]):
            del phones[0]
        if not phones:
            raise InputError(
                f"{path}:{number}: {fields[0][:40]!r} has no phones. Write a word, then its phones, "
                "all separated by spaces or tabs."
            )
        word = normalize(written)
        if word and " " not in word and not _FILLER.fullmatch(written):
            entries = plain if written[0].isalnum() and written[-1] not in ".'" else punctuated
            variants = entries.setdefault(word, [])
            pronunciation = " ".join(
                phone[:-1] if _STRESSED_VOWEL.fullmatch(phone) else phone for phone in phones
            )
            if pronunciation not in variants:
                variants.append(pronunciation)
    if not plain and not punctuated:
        raise InputError(f"{path}: has no entries. Write a word and its phones on each line.")
    return punctuated | plain


@dataclass(frozen=True)
class Lexicon:
    """The unit inventory, and the pronunciations of words in those units.

    Attributes:
        units: The names of the units that have an HMM. Their ids count from 1, since 0 is silence.
        entries: The dictionary from `read_lexicon`, if the units are phones.
        guesses: Whether other words are pronounced by grapheme-to-phoneme (G2P) conversion.
        pronouncer: The G2P model. If there is none, it is trained on `entries` when first needed.
    """

    kind: UnitKind
    units: Sequence[str]
    entries: Mapping[str, list[str]]
    guesses: bool = False
    pronouncer: Pronouncer | None = None

    @classmethod
    def covering(
        cls,
        words: Collection[str],
        kind: UnitKind,
        entries: Mapping[str, list[str]],
        guesses: bool = False,
    ) -> "Lexicon":
        """Return the lexicon whose inventory is exactly the units that `words` need."""
        needs_g2p = guesses and not entries.keys() >= set(words)
        without_units = cls(kind, (), entries, guesses, Pronouncer.learn(entries) if needs_g2p else None)
        units = {
            unit
            for word in words
            for variant in without_units._variants(word) or [[_GARBAGE_UNIT]]
            for unit in variant
        }
        return replace(without_units, units=sorted(units))

    def with_g2p_entries(self, words: Iterable[str]) -> "Lexicon":
        """Return a copy with G2P pronunciations of `words` as entries, so that decoding needs no G2P."""
        new = sorted(set(words) - self.entries.keys())
        guesses = {word: pronunciation for word in new if (pronunciation := self._g2p(word))}
        return replace(self, entries={**self.entries, **guesses})

    def split(self, text: str) -> list[str]:
        """Split a text into the decoder's words, which are single characters in scripts without spaces."""
        return list(text.replace(" ", "")) if self.kind == "characters" else text.split()

    def join(self, words: Iterable[str]) -> str:
        return ("" if self.kind == "characters" else " ").join(words)

    def pronounce(self, word: str) -> list[Pronunciation]:
        """Return the pronunciations of `word` whose units all have an HMM. The list may be empty."""
        return [
            tuple(self._unit_ids[unit] for unit in variant)
            for variant in self._variants(word)
            if all(unit in self._unit_ids for unit in variant)
        ]

    def pronounce_or_garbage(self, word: str) -> list[Pronunciation]:
        """Return the pronunciations of `word`, or else the garbage model, for forced alignment.

        There is a garbage model only if the training data had words without a pronunciation.
        """
        return self.pronounce(word) or (
            [(self._unit_ids[_GARBAGE_UNIT],)] if _GARBAGE_UNIT in self._unit_ids else []
        )

    def _variants(self, word: str) -> list[list[str]]:
        """Return the pronunciation variants of `word`, as lists of unit names."""
        if self.kind == "phones":
            return [variant.split() for variant in self.entries.get(word) or self._g2p(word)]
        return [[word] if self.kind == "words" else list(word.replace("'", "") or word)]

    @cached_property
    def _g2p(self) -> Callable[[str], list[str]]:
        if not (self.guesses or self.pronouncer):
            return lambda _: []
        return cache((self.pronouncer or Pronouncer.learn(self.entries)).guess)

    @cached_property
    def _unit_ids(self) -> dict[str, int]:
        return {unit: number for number, unit in enumerate(self.units, SILENCE + 1)}
