"""Sanity checks on transcripts, whatever their layout: could these texts be what the recordings say?"""

import re
import statistics
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from e2e.data.importers.column_content import non_speech_kind
from e2e.data.importers.corpus import CorpusEntry
from e2e.formats.data_detection import find_number_column, structure_in
from lm.support.errors import InputError, abbreviated_list

_MAX_LETTERS_PER_SECOND = 35
"""Fast English has about 20."""
_SPARE_LETTERS = 2
"""A clip may have this many letters more than its duration allows."""
_MAX_SECONDS_PER_LETTER = 1.0
_SPARE_SILENCE_SECONDS = 5.0
"""Any clip may be this much longer than its transcript suggests."""
_MIN_LENGTH_CORRELATION = 0.2
"""The least correlation between transcript length and duration. Real corpora have 0.7 and more."""
_MIN_UTTERANCES_TO_CORRELATE = 100
_MIN_MEDIAN_LETTERS_TO_CORRELATE = 10
_MIN_RELATIVE_SPREAD = 0.15
"""Lengths are only correlated if their mean absolute deviation is above this fraction of their mean."""
_SAMPLED_UTTERANCES = 2000
_MAX_WORDS_PER_APOSTROPHE = 200
"""Apostrophes at the edge of a word are taken for letters if they occur this often."""
_TAG = re.compile(r"<[^<>]{1,40}>|\[[^\[\]]{1,40}\]|\{[^{}]{1,40}\}|&\w{2,8};")
_LEADING_APOSTROPHE = re.compile(r"(?<![\w'’‘`])['’‘`][^\W\d_]+")
_TRAILING_APOSTROPHE = re.compile(r"\b[^\W\d_]+[.,!?]?['’‘`](?![\w'’‘`])")
_CORRUPTION = re.compile(
    r"(?P<mojibake>[ÃÐÑ][\x80-\xbf]|â€|\ufffd)|(?P<subwords>▁|\w@@ |\w \| \w )"
    r"|(?P<escapes>\\(?:u[0-9a-f]{4}|x[0-9a-f]{2}|[nt])|^b['\"].*['\"]$)"
)


class _Finding(NamedTuple):
    """Something in a transcript that is probably not what was said, and what to do about it."""

    description: str
    advice: str = "Check that this is what is said."


_DIGITS = _Finding("digits", "Write numbers as they are spoken.")
# By the names of the groups in `_CORRUPTION`.
_CORRUPTION_FINDINGS = {
    "mojibake": _Finding(
        "garbled letters", "The file was once read in the wrong encoding. Export it again, as UTF-8."
    ),
    "subwords": _Finding("subword tokens", "Join them into words: the model has its own tokenizer."),
    "escapes": _Finding("escape sequences", "Write the characters themselves."),
}


def _location(entry: CorpusEntry) -> str:
    return entry.where or entry.audio


def _quote(entry: CorpusEntry) -> str:
    return f"{_location(entry)} has {entry.text[:80]!r}"


def _sample(entries: Sequence[CorpusEntry]) -> Sequence[CorpusEntry]:
    """Return evenly spaced entries, few enough to check quickly."""
    return entries[:: max(1, len(entries) // _SAMPLED_UTTERANCES)]


def sampled_texts(entries: Sequence[CorpusEntry]) -> list[str]:
    return [entry.text for entry in _sample(entries)]


def apostrophe_warnings(entries: Sequence[CorpusEntry], normalize: Callable[[str], str]) -> Iterator[str]:
    """Yield a warning if many words start or end with an apostrophe that the normaliser removes.

    As many at the start of words as at their end are quotation marks, and do not count.
    """
    if "'" in normalize("'a"):
        return
    words: Counter[str] = Counter()
    texts = sampled_texts(entries)
    for text in texts:
        leading = _LEADING_APOSTROPHE.findall(text)
        trailing = _TRAILING_APOSTROPHE.findall(text)
        if len(leading) != len(trailing) or _closes_before_opening(text):
            words.update(leading + trailing)
    if words and words.total() * _MAX_WORDS_PER_APOSTROPHE >= sum(len(text.split()) for text in texts):
        examples = abbreviated_list(word for word, _ in words.most_common())
        yield (
            f"Text normalisation removes the apostrophe at the start or end of words such as {examples}. "
            'If it is a letter in this language, add --letters "\'".'
        )


def _closes_before_opening(text: str) -> bool:
    leading = _LEADING_APOSTROPHE.search(text)
    trailing = _TRAILING_APOSTROPHE.search(text)
    return bool(leading and trailing and trailing.end() <= leading.start())


def transliteration_warnings(symbols: str, normalize: Callable[[str], str]) -> Iterator[str]:
    """Yield a warning if the normaliser would change any of a transliteration's `symbols`."""
    if lost := [symbol for symbol in symbols if normalize(f"a{symbol}a") != f"a{symbol}a"]:
        yield (
            f"The text seems to use {' '.join(lost)} as letters, as Buckwalter's and other transliterations "
            "do. Text normalisation removes symbols and capitals. To keep them, use e2e prepare --keep-text, "
            "and a model whose normaliser has `lowercase` and `strip_punctuation` off."
        )


def require_speech(entries: Sequence[CorpusEntry]) -> None:
    """Raise InputError if the corpus has no text at all, or mostly data, such as URLs, in its place."""
    if not any(character.isalnum() for entry in entries for character in entry.text):
        raise InputError(
            f"there is no text: all {len(entries):,} transcripts are without words "
            f"({_quote(entries[0])}). Fill them in, or name the file that holds them."
        )
    sample = _sample(entries)
    kinds = Counter(structure_in(entry.text) for entry in sample if _is_mostly_data(entry.text))
    if kind := non_speech_kind(entry.text for entry in sample):
        example = next(entry for entry in sample if entry.text.strip())
    elif 2 * kinds.total() > len(sample):
        kind = kinds.most_common(1)[0][0]
        example = next(entry for entry in sample if structure_in(entry.text) == kind)
    elif (first := find_number_column([entry.text for entry in sample])) is not None:
        kind = "a column of numbers"
        example = sample[first]
    else:
        return
    raise InputError(
        f"most transcripts hold {kind}, and are not speech: {_quote(example)}. "
        "Choose the files or the column that hold the words with --text, or head their column `text`."
    )


def _is_mostly_data(text: str) -> bool:
    """Whether a text holds data, such as a URL or a time, and is not just a sentence that mentions one."""
    if not structure_in(text):
        return False
    words = [word.strip(".,?!'\"") for word in text.split()]
    return 2 * sum(map(str.isalpha, words)) < len(words)


def transcript_warnings(entries: Sequence[CorpusEntry]) -> Iterator[str]:
    """Yield warnings about suspicious transcripts. Call it before normalisation removes the evidence."""
    affected: dict[_Finding, list[CorpusEntry]] = {}
    for entry in entries:
        if finding := _inspect(entry.text):
            affected.setdefault(finding, []).append(entry)
    for finding, group in affected.items():
        yield (
            f"Transcripts that hold {finding.description} ({len(group):,}): "
            f"{_quote(group[0])}. {finding.advice}"
        )
    yield from _length_warnings([entry for entry in entries if entry.text.strip()])


def _inspect(text: str) -> _Finding | None:
    """Return the most serious finding in a transcript, or None."""
    if corruption := _CORRUPTION.search(text):
        return _CORRUPTION_FINDINGS[str(corruption.lastgroup)]
    has_digits = re.search(r"\d", text) is not None
    if (has_digits or "/" in text or re.search(r"\.\w", text)) and (structure := structure_in(text)):
        return _Finding(structure)
    if re.search(r"\w[/\\]\w+[/\\]\w", text):
        return _Finding("a path")
    if _TAG.search(text):
        return _Finding("tags")
    return _DIGITS if has_digits else None


def _letter_count(text: str) -> int:
    """Count letters and digits. A Chinese, Japanese or Korean character is a syllable, and counts as two."""
    count = sum(map(str.isalnum, text))
    if text.isascii():
        return count
    wide = sum(unicodedata.east_asian_width(character) == "W" for character in text if character.isalnum())
    return count + wide


def _length_warnings(entries: Sequence[CorpusEntry]) -> Iterator[str]:
    """Yield warnings about impossible speaking rates, and about transcripts that seem to be shuffled."""
    letter_counts = [_letter_count(entry.text) for entry in entries]
    durations = [entry.duration or 0.0 for entry in entries]
    too_long = []
    too_short = []
    for entry, letters, seconds in zip(entries, letter_counts, durations, strict=True):
        if letters > _MAX_LETTERS_PER_SECOND * seconds + _SPARE_LETTERS:
            too_long.append(_describe_rate(entry, letters, seconds))
        if seconds > _MAX_SECONDS_PER_LETTER * letters + _SPARE_SILENCE_SECONDS:
            too_short.append(_describe_rate(entry, letters, seconds))
    if too_long:
        yield (
            f"Transcripts that are too long for their audio ({len(too_long):,}): "
            f"{abbreviated_list(too_long, 3)}."
        )
    if too_short:
        yield (
            f"Transcripts that are too short for their audio ({len(too_short):,}): "
            f"{abbreviated_list(too_short, 3)}."
        )
    if len(entries) >= _MIN_UTTERANCES_TO_CORRELATE and _varies(letter_counts) and _varies(durations):
        correlation = statistics.correlation(letter_counts, durations)
        has_sentences = statistics.median(letter_counts) > _MIN_MEDIAN_LETTERS_TO_CORRELATE
        if has_sentences and correlation < _MIN_LENGTH_CORRELATION:
            yield (
                f"Longer recordings do not have longer transcripts (correlation {correlation:.2f}). "
                "Check that the transcripts were not shifted, or sorted separately from their recordings."
            )


def _describe_rate(entry: CorpusEntry, letters: int, seconds: float) -> str:
    return f"{_location(entry)} ({letters:,} letters in {seconds:.1f} s)"


def _varies(values: Sequence[float]) -> bool:
    """Whether the values are spread widely enough for a correlation to mean anything."""
    mean = statistics.fmean(values)
    return statistics.fmean(abs(value - mean) for value in values) > _MIN_RELATIVE_SPREAD * mean
