"""What a column holds, as its cells show it where no header does."""

import re
from collections.abc import Iterable, Mapping, Sequence

from e2e.formats import SUFFIXES, structure_in
from e2e.text.normalizer import is_spaceless

_NUMBER = re.compile(r"[-\d.,:\s]*")
# VITS names a speaker by a number, Piper by a word.
_SPEAKER = re.compile(r"\d{1,4}|(?=.*[^\W\d])[\w-]{1,40}")
# A name with a number (spk1), a hash, a sex, or a language's code.
_LABEL = re.compile(
    r"(?a:[A-Za-z]+[_-]?\d[\w-]*)|[0-9a-f]{16,}|(?i:(?:fe)?male|[mf]|eng?|fr|zh|ru|pt)|[a-z]{2}[_-][A-Z]{2}"
)
_PHONE = re.compile(r"(?a:\w{1,2}\d?)|sil|spn")
_IPA = re.compile("[ˈˌːɹɪʊɐɚɾ]")
_NOT_LATIN = re.compile(r"[^\W\d_\0-\u02ff\u1e00-\u1eff]")


def are_labels(cells: Iterable[str]) -> bool:
    return all(map(_LABEL.fullmatch, cells))


def may_be_speakers(cells: Sequence[str]) -> bool:
    return all(map(_SPEAKER.fullmatch, cells))


def may_be_text(cells: Sequence[str]) -> bool:
    """Not numbers, labels, URLs or other recordings. The name of a transcript's file counts as text."""
    data = [cell for cell in cells if structure_in(cell) and not cell.lower().endswith(SUFFIXES)]
    return 2 * len(data) <= len(cells) and not all(map(_NUMBER.fullmatch, cells)) and not are_labels(cells)


def has_sentences(cells: Sequence[str]) -> bool:
    return _length(cells) > len(cells)


def spoken_column(columns: Mapping[int, Sequence[str]]) -> int:
    """Which of the worded columns of a text-to-speech list is the transcript.

    Phones, romanisations and English translations are passed over. Of the rest it has the most words, or
    else is last: LJ Speech has the text as printed, then as spoken.
    """
    left = list(columns)
    for is_likelier in (has_sentences, _is_spelled, _is_in_another_script):
        left = [at for at in left if is_likelier(columns[at])] or left
    return max(left, key=lambda at: (_length(columns[at]), at))


def _length(cells: Sequence[str]) -> int:
    """In words, or in characters for a script without spaces."""
    words = (text := " ".join(cells)).split()
    return sum(map(len, words)) if is_spaceless(text) else len(words)


def _is_spelled(cells: Sequence[str]) -> bool:
    symbols = re.findall(r"\w+", text := " ".join(cells))
    return not (_IPA.search(text) or (len(symbols) > 3 and all(map(_PHONE.fullmatch, symbols))))


def _is_in_another_script(cells: Sequence[str]) -> bool:
    """Unless the cells are single words that recur, as speakers' names do."""
    text = "".join(cells)
    are_names = may_be_speakers(cells) and 2 * len(set(cells)) <= len(cells)
    return not are_names and 2 * len(_NOT_LATIN.findall(text)) > sum(map(str.isalpha, text))
