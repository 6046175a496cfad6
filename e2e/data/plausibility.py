"""The last check, which knows no format: are these texts what is said in these recordings?"""

import re
import statistics
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from e2e.data.importers.corpus import Entry
from e2e.formats.structure import numbers_beside, structure_in
from lm.support.errors import InputError, some

_MOST_LETTERS_A_SECOND = 35
"""Fast English has about 20."""
_MOST_SECONDS_A_LETTER = 1.0
_PAUSES = 5.0
"""Seconds of silence that any clip may hold."""
_LEAST_CORRELATION = 0.2
"""Between the lengths of texts and of recordings. Real corpora have 0.7 and more."""
_ENOUGH_TO_CORRELATE = 100
_SAMPLE = 2000
_TAG = re.compile(r"<[^<>]{1,40}>|\[[^\[\]]{1,40}\]|\{[^{}]{1,40}\}|&\w{2,8};")
# A sign or a capital where only a letter would stand, as in Buckwalter's `>aHad` and `Al$ms`.
_SIGN_AS_LETTER = re.compile(r"(?<=[A-Za-z])[$*>|<&}{~^@](?=[A-Za-z])|(?<!\S)[$*>|<{](?=[A-Za-z]+(?!\S))")
_INNER_CAPITAL = re.compile(r"(?<!\S)(?!Ma?c[A-Z])\S*?[a-z]([A-Z])")
_WELL_FORMED = re.compile(r"</?(?:[a-z_]+|[A-Z_]+)(?: [^<>=]+=[^<>]+| ?/)?>|&#?\w+;|\{\\[^{}]*\}")
_DAMAGE = re.compile(
    r"(?P<garbled_letters>[ÃÐÑ][\x80-\xbf]|â€|\ufffd)|(?P<pieces_of_words>▁|\w@@ |\w \| \w )"
    r"|(?P<escapes>\\(?:u[0-9a-f]{4}|x[0-9a-f]{2}|[nt])|^b['\"].*['\"]$)"
)
_ADVICE = {
    "digits": "Write numbers as they are spoken.",
    "garbled letters": "The file was once read in the wrong encoding. Export it again, as UTF-8.",
    "pieces of words": "Join them: the model learns pieces of its own.",
    "escapes": "Write the characters themselves.",
}


def _place(entry: Entry) -> str:
    return entry.where or entry.audio


def _shown(entry: Entry) -> str:
    return f"{_place(entry)} has {entry.text[:80]!r}"


def letters_in_disguise(entries: Sequence[Entry]) -> str:
    """The signs and capitals that this corpus spells with, as a transliteration does. Mostly none."""
    texts = [_WELL_FORMED.sub(" ", e.text) for e in entries[:: max(1, len(entries) // _SAMPLE)]]
    found = [_SIGN_AS_LETTER.findall(text) + _INNER_CAPITAL.findall(text) for text in texts]
    if sum(map(len, found)) * 8 < sum(len(text.split()) for text in texts):
        return ""
    signs = {sign for text in texts for sign in re.findall(r"[$*>|<&}{~^@]", text)}
    return "".join(sorted(signs.union(*found))) if any(found) else ""


def disguise_warning(letters: str, normalize: Callable[[str], str]) -> list[str]:
    if not (lost := [letter for letter in letters if normalize(f"a{letter}a") != f"a{letter}a"]):
        return []
    return [
        f"The text seems to use {' '.join(lost)} as letters, as Buckwalter's and other transliterations do. "
        "The normaliser drops signs and lowers capitals. To keep them, use e2e prepare --keep-text, and a "
        "model whose normaliser has `lowercase` and `strip_punctuation` off."
    ]


def refuse_what_is_not_speech(entries: Sequence[Entry]) -> None:
    """Raise where the corpus as a whole has no text, or has data in its place."""
    if not any(character.isalnum() for entry in entries for character in entry.text):
        raise InputError(
            f"there is no text: all {len(entries):,} transcripts are without words "
            f"({_shown(entries[0])}). Fill them in, or name the file that holds them."
        )
    sample = entries[:: max(1, len(entries) // _SAMPLE)]
    kinds = Counter(structure_in(entry.text) for entry in sample if _is_mostly_data(entry.text))
    if 2 * kinds.total() > len(sample):
        kind = kinds.most_common(1)[0][0]
        example = next(entry for entry in sample if structure_in(entry.text) == kind)
    elif (first := numbers_beside([entry.text for entry in sample])) is not None:
        kind, example = "a column of numbers", sample[first]
    else:
        return
    raise InputError(
        f"most transcripts hold {kind}, and are not speech: {_shown(example)}. "
        "Name the file that holds the words, or give them a column of their own, headed `text`."
    )


def _is_mostly_data(text: str) -> bool:
    """A sentence may mention a URL or a time, but then most of its words are words."""
    if not structure_in(text):
        return False
    words = [word.strip(".,?!'\"") for word in text.split()]
    return 2 * sum(map(str.isalpha, words)) < len(words)


def doubts(entries: Sequence[Entry]) -> Iterator[str]:
    """Warnings about texts, as they are before the normaliser hides what they were."""
    signs: dict[str, list[Entry]] = {}
    for entry in entries:
        if sign := _sign_in(entry.text):
            signs.setdefault(sign, []).append(entry)
    for sign, holders in signs.items():
        advice = _ADVICE.get(sign, "Check that this is what is said.")
        yield f"Transcripts that hold {sign} ({len(holders):,}): {_shown(holders[0])}. {advice}"
    yield from _misfits([entry for entry in entries if entry.text.strip()])


def _sign_in(text: str) -> str | None:
    if damage := _DAMAGE.search(text):
        return str(damage.lastgroup).replace("_", " ")
    has_digits = re.search(r"\d", text) is not None
    if (has_digits or "/" in text or re.search(r"\.\w", text)) and (structure := structure_in(text)):
        return structure
    if re.search(r"\w[/\\]\w+[/\\]\w", text):
        return "a path"
    return "tags" if _TAG.search(text) else "digits" if has_digits else None


def _letters(text: str) -> int:
    """A character of Chinese, Japanese or Korean is a syllable, and counts as two letters."""
    count = sum(map(str.isalnum, text))
    if text.isascii():
        return count
    wide = sum(unicodedata.east_asian_width(character) == "W" for character in text if character.isalnum())
    return count + wide


def _misfits(entries: Sequence[Entry]) -> Iterator[str]:
    letters, seconds = [_letters(entry.text) for entry in entries], [e.duration or 0.0 for e in entries]
    rows = list(zip(entries, letters, seconds, strict=True))
    misfits = {
        "long": [row for row in rows if row[1] > _MOST_LETTERS_A_SECOND * row[2] + 2],
        "short": [row for row in rows if row[2] > _MOST_SECONDS_A_LETTER * row[1] + _PAUSES],
    }
    for fault, found in misfits.items():
        if found:
            listed = some((f"{_place(e)} ({count:,} letters in {time:.1f} s)" for e, count, time in found), 3)
            yield f"The text does not fit the audio's length, being too {fault} ({len(found):,}): {listed}."
    if len(rows) >= _ENOUGH_TO_CORRELATE and _varies(letters) and _varies(seconds):
        correlation = statistics.correlation(letters, seconds)
        if correlation < _LEAST_CORRELATION and statistics.median(letters) > 10:
            yield (
                f"Longer recordings do not have longer texts (correlation {correlation:.2f}). "
                "Check that the transcripts are not shifted or sorted apart from their recordings."
            )


def _varies(values: Sequence[float]) -> bool:
    mean = statistics.fmean(values)
    return statistics.fmean(abs(value - mean) for value in values) > 0.15 * mean
