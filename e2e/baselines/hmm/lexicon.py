"""How words are spelled in HMM units: phones from a dictionary, letters, or one unit a word."""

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
"""The number of the silence unit. It is also the context at both ends of an utterance."""
Spelling = tuple[int, ...]
Kind = Literal["phones", "letters", "words", "characters"]
"""Characters, for scripts without spaces, are letters that the search treats as words."""

_ANY_WORD = "<any word>"  # the unit that stands in for the words that the lexicon lacks
_VARIANT = re.compile(r"\(\d+\)$")
_COMMENT = re.compile(r"^\s*(;;;|#+(\s|$)).*|\s#(\s.*|$)")
_PROBABILITY = re.compile(r"\d*\.\d+(e-?\d+)?|[01]")
_STRESSED = re.compile(r"(A[AEHOWXY]|E[HRY]|I[HXY]|O[WY]|U[HWX])[012]")
_FILLER = re.compile(r"<.*>|\[.*\]|\+\+.*\+\+|!sil", re.IGNORECASE)
_ENGLISH_LINE = re.compile(
    rb"(;;;.*|(?=\S*[A-Za-z])\S+(?=.*[012])([ \t]+([AEIOU][A-Z][012]|[A-Z][GH]?))+)\s*"
)


def read_lexicon(path: str | Path, normalize: Callable[[str], str]) -> dict[str, list[str]]:
    """Each word's pronunciations, as phones joined by spaces, from a CMUdict or Kaldi dictionary.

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
    """Whether all words with accents have CMUdict's phones. Its one ``DÉJÀ`` could be in many code pages."""
    if not Path(path).is_file():
        return False
    with open_bytes(path) as file:
        lines = [line for line in iter(lambda: file.readline(1000), b"") if not line.isascii()]
    return bool(lines) and all(map(_ENGLISH_LINE.fullmatch, lines))


def _read_entries(path: str | Path, normalize: Callable[[str], str]) -> dict[str, list[str]]:
    plain: dict[str, list[str]] = {}
    punctuated: dict[str, list[str]] = {}
    for number, line in numbered_lines(path):
        if not (fields := _COMMENT.sub("", line).split()):
            continue
        written, phones = _VARIANT.sub("", fields[0]), fields[1:]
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
            spoken = " ".join(phone[:-1] if _STRESSED.fullmatch(phone) else phone for phone in phones)
            if spoken not in variants:
                variants.append(spoken)
    if not plain and not punctuated:
        raise InputError(f"{path}: has no entries. Write a word and its phones on each line.")
    return punctuated | plain


@dataclass(frozen=True)
class Lexicon:
    """`units` are those that have an HMM, in order from 1; `entries` is the dictionary of `read_lexicon`.

    If it `guesses`, other words get their phones from the `pronouncer`, or from one learnt at the first need.
    """

    kind: Kind
    units: Sequence[str]
    entries: Mapping[str, list[str]]
    guesses: bool = False
    pronouncer: Pronouncer | None = None

    @classmethod
    def covering(
        cls,
        words: Collection[str],
        kind: Kind,
        entries: Mapping[str, list[str]],
        guesses: bool = False,
    ) -> "Lexicon":
        """The lexicon that has the units of `words` and no others."""
        is_needed = guesses and not entries.keys() >= set(words)
        bare = cls(kind, (), entries, guesses, Pronouncer.learn(entries) if is_needed else None)
        units = {
            unit for word in words for variant in bare._variants(word) or [[_ANY_WORD]] for unit in variant
        }
        return replace(bare, units=sorted(units))

    def with_guesses(self, words: Iterable[str]) -> "Lexicon":
        """With entries for these `words` too, so that recognising them needs no guessing."""
        new = sorted(set(words) - self.entries.keys())
        guesses = {word: spoken for word in new if (spoken := self._guess(word))}
        return replace(self, entries={**self.entries, **guesses})

    def split(self, text: str) -> list[str]:
        return list(text.replace(" ", "")) if self.kind == "characters" else text.split()

    def join(self, words: Iterable[str]) -> str:
        return ("" if self.kind == "characters" else " ").join(words)

    def spell(self, word: str) -> list[Spelling]:
        """The ways to say `word` in units that have an HMM; none if it is unknown."""
        return [
            tuple(self._numbers[unit] for unit in variant)
            for variant in self._variants(word)
            if all(unit in self._numbers for unit in variant)
        ]

    def spell_or_stand_in(self, word: str) -> list[Spelling]:
        """For alignment. There is a stand-in only if the training data had words without a spelling."""
        return self.spell(word) or ([(self._numbers[_ANY_WORD],)] if _ANY_WORD in self._numbers else [])

    def _variants(self, word: str) -> list[list[str]]:
        if self.kind == "phones":
            return [variant.split() for variant in self.entries.get(word) or self._guess(word)]
        return [[word] if self.kind == "words" else list(word.replace("'", "") or word)]

    @cached_property
    def _guess(self) -> Callable[[str], list[str]]:
        if not (self.guesses or self.pronouncer):
            return lambda _: []
        return cache((self.pronouncer or Pronouncer.learn(self.entries)).guess)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {unit: number for number, unit in enumerate(self.units, SILENCE + 1)}
