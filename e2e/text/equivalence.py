"""Rewriting a hypothesis in its reference's form, wherever the two say the same in different ways.

That covers numbers ("$5" and "five dollars"), titles, and the spellings that a language treats as one. The
reference never changes, so neither does its length, and what is wrong stays wrong.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import pairwise
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from e2e.text.anchors import opcodes
from e2e.text.languages import base_language, language_with_region
from e2e.text.normalizer import SPACELESS_SCRIPTS, Normalizer
from e2e.text.numerals import Numeral, numeral_pattern
from e2e.text.spelling import fold_spelling, words_in_capitals
from e2e.text.unit_names import TITLES

_UNIT = re.compile(rf"(?:\d|[^\s{SPACELESS_SCRIPTS}])+|\S")
"""A word or, in a script without spaces, a character."""
_DIGIT = re.compile(r"\d")
_SIGNIFICANT = re.compile(r"[^\s-]|-(?![^\W\d])|(?<=\d)\s(?=\d)")
"""All but the spaces and hyphens of a number in words, on which writers differ."""
_MAX_UNCUT_CHARACTERS = 400
_MIN_PIECE_UNITS = 16
_MAX_PIECE_UNITS = 120  # then a piece ends even though the texts disagree there
_CACHE_ENTRIES = 1 << 14


def match_reference(hypothesis: str, reference: str, normalize: Normalizer, language: str | None) -> str:
    """Return the normalised `hypothesis`, written as `normalize(reference)` is wherever they agree.

    >>> match_reference("It cost $5 million.", "it cost five million dollars", Normalizer(), "en")
    'it cost five million dollars'
    """
    if normalize.version == 1:
        # It drops the signs that tell how a numeral is said, so they are dropped only after the matching.
        lower = replace(normalize, strip_punctuation=False)
        later = replace(normalize, version=2)
        matched = match_reference(lower(hypothesis), lower(reference), later, language)
        return normalize(hypothesis if matched == later(lower(hypothesis)) else matched)
    base = base_language(language)
    lower = normalize.for_language(language)
    own_hypothesis, own_reference = lower(hypothesis), normalize(reference)
    in_capitals = words_in_capitals(hypothesis, base) | words_in_capitals(reference, base)
    folded_hypothesis = fold_spelling(own_hypothesis, base, in_capitals)
    folded_reference = fold_spelling(
        own_reference if lower is normalize else lower(reference), base, in_capitals
    )
    if folded_hypothesis == folded_reference:
        return own_reference
    matcher = _number_matcher(lower, language_with_region(language))
    matched = matcher.rewrite(folded_hypothesis, folded_reference)
    if folded_reference == own_reference:
        return matched
    spellings = dict(zip(_UNIT.findall(folded_hypothesis), _UNIT.findall(own_hypothesis), strict=True))
    return _unfold(matched, folded_reference, own_reference, spellings)


def _unfold(hypothesis: str, reference: str, own_reference: str, spellings: dict[str, str]) -> str:
    """Give each right word of a folded hypothesis the reference's spelling, and each other one its own."""
    units = _UNIT.findall(hypothesis)
    spelled = [spellings.get(unit, unit) for unit in units]
    own_units = _UNIT.findall(own_reference)
    for block in opcodes(_UNIT.findall(reference), units):
        if block.tag == "equal":
            spelled[block.dest_start : block.dest_end] = own_units[block.src_start : block.src_end]
    remaining = iter(spelled)
    return _UNIT.sub(lambda _: next(remaining), hypothesis)


class _Rewrite(NamedTuple):
    """A replacement for the characters of a hypothesis from `start` up to `stop`."""

    start: int
    stop: int
    text: str


class _Phrases:
    """A text in which phrases are found however they are spaced: "yirmibir" finds "yirmi bir"."""

    def __init__(self, text: str) -> None:
        self._offsets = [character.start() for character in _SIGNIFICANT.finditer(text)]
        self._compact = "".join(text[offset] for offset in self._offsets)

    def find(self, compact_phrases: Iterable[str]) -> Iterator[tuple[int, int]]:
        """Yield the start and the stop in the text of each occurrence."""
        for phrase in compact_phrases:
            at = -1
            while (at := self._compact.find(phrase, at + 1)) >= 0:
                yield self._offsets[at], self._offsets[at + len(phrase) - 1] + 1


@dataclass(frozen=True)
class _NumberMatcher:
    """Matches the numerals and titles of normalised, folded texts in one language."""

    normalize: Normalizer
    language: str
    titles: dict[str, str]
    title_pattern: re.Pattern[str]

    def __hash__(self) -> int:
        return hash((self.normalize, self.language))

    def rewrite(self, hypothesis: str, reference: str) -> str:
        """Return the hypothesis with its numbers in the forms that leave the fewest errors."""
        both = f"{hypothesis} {reference}"
        if not _DIGIT.search(both) and self.titles.keys().isdisjoint(both.lower().split()):
            return hypothesis
        if len(both) <= _MAX_UNCUT_CHARACTERS:
            return self._rewrite_piece(hypothesis, reference)
        return "".join(
            self._rewrite_piece(hypothesis[start:stop], reference[reference_start:reference_stop])
            for (reference_start, start), (reference_stop, stop) in pairwise(
                self._cuts(reference, hypothesis)
            )
        )

    def _rewrite_piece(self, hypothesis: str, reference: str) -> str:
        """Choose a rewrite for each number in turn, and keep it if the edit distance falls."""
        if hypothesis == reference:
            return hypothesis
        reference_units = _UNIT.findall(reference)

        def errors(rewrites: list[_Rewrite]) -> int:
            return Levenshtein.distance(_UNIT.findall(_apply(rewrites, hypothesis)), reference_units)

        choices = list(self._choices(hypothesis, reference))
        chosen: list[_Rewrite] = []
        least = errors(chosen)
        for candidates in choices * 2:  # twice, since the best choice for a number may depend on a later one
            before = chosen
            for new in candidates:
                if least == 0:
                    break
                apart = [old for old in before if old.stop <= new.start or old.start >= new.stop]
                if (count := errors([*apart, new])) < least:
                    chosen = [*apart, new]
                    least = count
        return _apply(chosen, hypothesis)

    def _choices(self, hypothesis: str, reference: str) -> Iterator[list[_Rewrite]]:
        """Yield the possible rewrites for each number in either text."""
        in_hypothesis, in_reference = _Phrases(hypothesis), _Phrases(reference)
        reference_units = set(_UNIT.findall(reference))
        for start, stop in self._spans(hypothesis):
            forms = self._forms(hypothesis[start:stop])
            whole = [reference[first:last] for first, last in in_reference.find(forms)]
            # If a number is partly right, as 1985 for "nineteen eighty four", only its wrong words count.
            partly = [form for form in forms.values() if not reference_units.isdisjoint(_UNIT.findall(form))]
            yield [_Rewrite(start, stop, text) for text in dict.fromkeys(whole + partly)]
        for start, stop in self._spans(reference):
            written = reference[start:stop]
            yield [_Rewrite(*found, written) for found in in_hypothesis.find(self._forms(written))]

    def _spans(self, text: str) -> Iterable[tuple[int, int]]:
        """Return the places of the titles and numerals. "5 million" and "1 200" also count word by word."""
        pattern = numeral_pattern(self.language)
        spans = [title.span() for title in self.title_pattern.finditer(text)]
        for numeral in pattern.finditer(text):
            spans.append(numeral.span())
            for word in _UNIT.finditer(text, *numeral.span()):
                spans += [part.span() for part in pattern.finditer(text, *word.span())]
        return dict.fromkeys(spans)

    @lru_cache(maxsize=_CACHE_ENTRIES)  # noqa: B019 - the few matchers are cached anyway
    def _forms(self, written: str) -> dict[str, str]:
        """Return the other forms of a title or numeral, by their compact spelling. The usual one is first."""
        if match := numeral_pattern(self.language).fullmatch(written):
            numeral = Numeral.of(match, self.language)
            forms = numeral.spoken_forms() + numeral.written_forms()
        else:
            forms = self.titles.get(written.lower(), "").split("/")
        base = self.language.partition("_")[0]
        by_compact: dict[str, str] = {}
        for form in filter(None, (fold_spelling(self.normalize(form), base) for form in forms)):
            by_compact.setdefault("".join(_SIGNIFICANT.findall(form)), form)
        return by_compact

    def _cuts(self, reference: str, hypothesis: str) -> list[tuple[int, int]]:
        """Return the offsets at which to cut two long texts: where they agree, and never inside a number."""
        reference_units, reference_offsets = self._spelled_out(reference)
        units, offsets = self._spelled_out(hypothesis)
        cuts = [(0, 0)]
        last = 0
        for block in opcodes(reference_units, units):
            aligned = zip(
                range(block.src_start, block.src_end), range(block.dest_start, block.dest_end), strict=False
            )
            for i, j in aligned:
                is_agreed = block.tag == "equal" and i > block.src_start
                if (i + j - last) / 2 >= (_MIN_PIECE_UNITS if is_agreed else _MAX_PIECE_UNITS):
                    reference_offset, offset = reference_offsets[i], offsets[j]
                    if reference_offset is not None and offset is not None:
                        cuts.append((reference_offset, offset))
                        last = i + j
        return [*cuts, (len(reference), len(hypothesis))]

    def _spelled_out(self, text: str) -> tuple[list[str], list[int | None]]:
        """Return a text's units with its numerals in words, and their offsets, or None inside a numeral."""
        units: list[str] = []
        offsets: list[int | None] = []

        def add_words(start: int, stop: int) -> None:
            for unit in _UNIT.finditer(text, start, stop):
                units.append(unit[0])
                offsets.append(unit.start())

        position = 0
        for numeral in numeral_pattern(self.language).finditer(text):
            add_words(position, numeral.start())
            spoken = _UNIT.findall(next(iter(self._forms(numeral[0]).values()), numeral[0]))
            units += spoken
            offsets += [numeral.start(), *[None] * (len(spoken) - 1)]
            position = numeral.end()
        add_words(position, len(text))
        return units, offsets


@cache
def _number_matcher(normalize: Normalizer, language: str) -> _NumberMatcher:
    titles = {title.lower(): said for title, said in TITLES.get(language.partition("_")[0], {}).items()}
    pattern = re.compile(rf"\b(?:{'|'.join(titles) or '(?!)'})\b", re.IGNORECASE)
    return _NumberMatcher(normalize, language, titles, pattern)


def _apply(rewrites: list[_Rewrite], text: str) -> str:
    for start, stop, replacement in sorted(rewrites, reverse=True):
        text = text[:start] + replacement + text[stop:]
    return text
