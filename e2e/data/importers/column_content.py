"""Heuristics that tell what a table's column holds from its cells, for tables without a known header."""

import re
from collections.abc import Iterable, Mapping, Sequence

from e2e.formats import SUFFIXES, structure_in
from e2e.text.normalizer import is_spaceless

_NUMBER = re.compile(r"[-\d.,:\s]*")
# VITS names a speaker by a number, Piper by a word.
_SPEAKER = re.compile(r"\d{1,4}|(?=.*[^\W\d])[\w-]{1,40}")
# Metadata: a name with a number (spk1), a hash, a gender, or a language code.
_LABEL = re.compile(
    r"(?a:[A-Za-z]+[_-]?\d[\w-]*)|[0-9a-f]{16,}|(?i:(?:fe)?male|[mf]|eng?|fr|zh|ru|pt)|[a-z]{2}[_-][A-Z]{2}"
)
_PHONE = re.compile(r"(?a:\w{1,2}\d?)|sil|spn")
_IPA = re.compile("[ˈˌːɹɪʊɐɚɾ]")
_NOT_LATIN = re.compile(r"[^\W\d_\0-\u02ff\u1e00-\u1eff]")


def are_labels(cells: Iterable[str]) -> bool:
    """Whether every cell is a metadata label, such as ``spk1``, ``female`` or ``en``."""
    return all(map(_LABEL.fullmatch, cells))


def may_be_speakers(cells: Sequence[str]) -> bool:
    return all(map(_SPEAKER.fullmatch, cells))


def may_be_text(cells: Sequence[str]) -> bool:
    """Whether the cells may be transcripts or transcript files, and not numbers, labels, URLs or audio."""
    non_text = [cell for cell in cells if structure_in(cell) and not cell.lower().endswith(SUFFIXES)]
    return (
        2 * len(non_text) <= len(cells) and not all(map(_NUMBER.fullmatch, cells)) and not are_labels(cells)
    )


def has_sentences(cells: Sequence[str]) -> bool:
    """Whether the cells average more than one word."""
    return _word_count(cells) > len(cells)


def transcript_column(columns: Mapping[int, Sequence[str]]) -> int:
    """Return the index of the transcript among the text columns of a text-to-speech file list.

    Phonemes, romanisations and English translations are skipped. Of the other columns, the one with the most
    words is taken. A tie goes to the last, since LJ Speech has the printed text and then the spoken form.
    """
    candidates = list(columns)
    for is_preferred in (has_sentences, _is_orthographic, _is_non_latin):
        candidates = [index for index in candidates if is_preferred(columns[index])] or candidates
    return max(candidates, key=lambda index: (_word_count(columns[index]), index))


def _word_count(cells: Sequence[str]) -> int:
    """Return the number of words, or of characters in a script that is written without spaces."""
    text = " ".join(cells)
    words = text.split()
    return sum(map(len, words)) if is_spaceless(text) else len(words)


def _is_orthographic(cells: Sequence[str]) -> bool:
    """Whether the cells hold ordinary spelling, and not phonemes in IPA or ARPAbet."""
    text = " ".join(cells)
    symbols = re.findall(r"\w+", text)
    return not (_IPA.search(text) or (len(symbols) > 3 and all(map(_PHONE.fullmatch, symbols))))


def _is_non_latin(cells: Sequence[str]) -> bool:
    """Whether most letters are not Latin, and the cells are not recurring names of speakers."""
    text = "".join(cells)
    are_names = may_be_speakers(cells) and 2 * len(set(cells)) <= len(cells)
    return not are_names and 2 * len(_NOT_LATIN.findall(text)) > sum(map(str.isalpha, text))
