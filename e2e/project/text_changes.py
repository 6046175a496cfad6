"""Changes to a segment's text: timing its new words, and finding and replacing a phrase."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace

from rapidfuzz.distance import Levenshtein

from e2e.hypothesis import Word, join_words, split_words

# Either side of the apostrophe in "don't". A name before 's, or after an elision such as l', is a word.
_INSIDE_CONTRACTION = re.compile(r"(?<=\w)(?=['’](?!s\b)\w)|(?<=\w\w\w['’])(?=\w)", re.IGNORECASE)


def timed_words(
    text: str, known: Sequence[Word], start: float, end: float, new_confidence: float = 1.0
) -> tuple[Word, ...]:
    """Return the words of `text`, timed by a Levenshtein alignment with the `known` words of the same audio.

    A word that is the same but for case and punctuation keeps its times and its confidence. The others
    share the time of the words that they replace, or of the pause that they were put into.
    """
    texts = split_words(text)
    words: list[Word] = []
    for step in Levenshtein.opcodes([_spelling(word.text) for word in known], list(map(_spelling, texts))):
        old, new = known[step.src_start : step.src_end], texts[step.dest_start : step.dest_end]
        if step.tag == "equal":
            words += [replace(word, text=each) for word, each in zip(old, new, strict=True)]
        elif new:
            first = old[0].start if old else words[-1].end if words else start
            last = old[-1].end if old else known[step.src_end].start if step.src_end < len(known) else end
            seconds = max(0.0, last - first) / len(new)
            words += [
                Word(each, first + n * seconds, first + (n + 1) * seconds, new_confidence)
                for n, each in enumerate(new)
            ]
    return tuple(
        replace(word, start=min(max(start, word.start), end), end=min(max(start, word.end), end))
        for word in words
    )


def _spelling(word: str) -> str:
    return "".join(filter(_is_in_word, unicodedata.normalize("NFC", word).casefold()))


def _is_in_word(character: str) -> bool:
    """Whether it is a letter, a digit or a combining mark. A regular expression's ``\\w`` lacks the marks."""
    return unicodedata.category(character)[0] in "LNM"


def phrase_pattern(phrase: str) -> re.Pattern[str]:
    """Return a pattern for the phrase in any case, whether its accents are composed or not."""
    forms = dict.fromkeys([phrase, *(unicodedata.normalize(form, phrase) for form in ("NFC", "NFD"))])
    return re.compile("|".join(map(re.escape, forms)), re.IGNORECASE)


def whole_word_matches(pattern: re.Pattern[str], text: str) -> Iterator[re.Match[str]]:
    """Yield the matches that neither begin nor end inside a word."""
    return (
        match
        for match in pattern.finditer(text)
        if _is_word_boundary(text, match.start()) and _is_word_boundary(text, match.end())
    )


def _is_word_boundary(text: str, position: int) -> bool:
    if position in (0, len(text)):
        return True
    before, after = text[position - 1], text[position]
    if unicodedata.category(after)[0] == "M":
        return False
    if _INSIDE_CONTRACTION.match(text, position):
        return False
    has_no_spaces = join_words([before, after]) == before + after
    return has_no_spaces or not (_is_in_word(before) and _is_in_word(after))


def replace_phrase(text: str, phrase: str, replacement: str) -> str:
    """Replace the phrase wherever it stands as whole words."""
    for match in reversed(list(whole_word_matches(phrase_pattern(phrase), text))):
        text = text[: match.start()] + replacement + text[match.end() :]
    return single_spaced(text)


def single_spaced(text: str) -> str:
    """Put one space in place of line ends, control characters and runs of spaces. Other spaces are text."""
    return re.sub(r"[\x00-\x20\x85\u2028\u2029]+", " ", text).strip(" ")
