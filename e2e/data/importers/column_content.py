"""Heuristics that tell from its content whether a column, or a set of files, holds transcripts."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

from e2e.formats import SUFFIXES, structure_in
from e2e.text.normalizer import Normalizer, is_spaceless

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

_JSON = re.compile(
    r"""\s*(?:\[\s*)?\{\s*(["'])[^"']+\1\s*:.*[}\]]\s*|\s*\[\s*["'].*["']\s*\]\s*""", re.DOTALL
)
# The words of isolated-word corpora, which recur as class labels do.
_COMMAND_WORD = re.compile(
    "(?i)zero|oh|one|two|three|four|five|six|seven|eight|nine|yes|no|up|down|left|right|on|off|stop|go"
)
# Pinyin and Jyutping number their tones, as in `ma3`.
_TONED_SYLLABLE = re.compile(r"(?:[zcs]h|[gk]w|ng|[^aeiou\W\d])?[aeiouv]{1,3}(?:ng|[nmrptk])?[1-6]")
_MAX_NAME_WORDS = 3
_MAX_SPACELESS_NAME_CHARACTERS = 4
_MIN_FRAME_LABELS = 20
"""More numbers than this in a row are labels of frames, and not digits that someone read out."""
_normalize = Normalizer()


def non_speech_kind(texts: Iterable[str]) -> str | None:
    """Return what the texts hold if that cannot be speech, such as ``JSON``. Empty ones do not count."""
    texts = [text.strip() for text in texts if text.strip()]
    if not texts:
        return None
    if 2 * sum(bool(_JSON.fullmatch(text)) for text in texts) > len(texts):
        return "JSON"
    if all(map(_NUMBER.fullmatch, texts)) and 2 * sum(map(_are_positions, texts)) > len(texts):
        return "frame numbers or times"
    are_syllables = all(map(_TONED_SYLLABLE.fullmatch, texts))
    return "labels or ids" if len(texts) > 1 and are_labels(texts) and not are_syllables else None


def _are_positions(text: str) -> bool:
    """Whether a text of numbers has pairs of a start and an end, or a value for each frame."""
    numbers = [float(number) for number in re.findall(r"\d+(?:\.\d+)?", text)]
    are_digits = all(number < 10 and number.is_integer() for number in numbers)
    are_spans = len(numbers) % 2 == 0 and all(start <= end for start, end in pairwise(numbers))
    return len(numbers) > _MIN_FRAME_LABELS or (are_spans and not are_digits)


def are_names(cells: Sequence[str]) -> bool:
    """Whether each cell could name a speaker or a class, as ``Ann Lee`` and ``angry`` could."""
    return all(map(_is_name, cells)) and not all(map(_COMMAND_WORD.fullmatch, cells))


def _is_name(cell: str) -> bool:
    if is_spaceless(cell):
        return len(cell) <= _MAX_SPACELESS_NAME_CHARACTERS
    words = cell.split()
    is_short = len(words) <= 1 or (len(words) <= _MAX_NAME_WORDS and cell.istitle())
    return is_short and not cell.endswith((".", "!", "?", *SUFFIXES))


def are_recurring_names(cells: Sequence[str]) -> bool:
    """Whether the cells are names of which some recur, as in a list of each recording's speaker."""
    return are_names(cells) and 3 * len(set(cells)) <= 2 * len(cells)


def have_same_words(first: Iterable[str], second: Iterable[str]) -> bool:
    """Whether two lists of texts are forms of the same transcripts, and not, say, a text and its translation.

    Pairs with an empty text do not count. Of the other texts' words, at least half must be shared.
    """
    shared = 0
    total = 0
    for pair in zip(first, second, strict=True):
        one, other = (Counter(_words(text)) for text in pair)
        if one and other:
            shared += (one & other).total()
            total += min(one.total(), other.total())
    return 2 * shared >= total


def _words(text: str) -> list[str]:
    """Return the normalised words without numerals, or the characters in a script without spaces."""
    words = [word for word in _normalize(text).split() if not word.isdigit()]
    return list("".join(words)) if is_spaceless(text) else words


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


def transcript_columns(columns: Mapping[int, Sequence[str]]) -> list[int]:
    """Return the indices of the columns of a text-to-speech file list that may be the transcript, best first.

    Phonemes, names, romanisations and English translations are skipped. The best column has the most words.
    A tie goes to the last, since LJ Speech has the printed text and then the spoken form.
    """
    candidates = list(columns)
    for is_preferred in (has_sentences, is_orthographic, _is_non_latin, lambda cells: not are_names(cells)):
        candidates = [index for index in candidates if is_preferred(columns[index])] or candidates
    return sorted(candidates, key=lambda index: (_word_count(columns[index]), index), reverse=True)


def _word_count(cells: Sequence[str]) -> int:
    """Return the number of words, or of characters in a script that is written without spaces."""
    text = " ".join(cells)
    words = text.split()
    return sum(map(len, words)) if is_spaceless(text) else len(words)


def is_orthographic(cells: Sequence[str]) -> bool:
    """Whether the cells hold ordinary spelling, and not phonemes in IPA or ARPAbet."""
    text = " ".join(cells)
    symbols = re.findall(r"\w+", text)
    return not (_IPA.search(text) or (len(symbols) > 3 and all(map(_PHONE.fullmatch, symbols))))


def _is_non_latin(cells: Sequence[str]) -> bool:
    """Whether most letters are not Latin, and the cells are not recurring names of speakers."""
    text = "".join(cells)
    are_speakers = may_be_speakers(cells) and 2 * len(set(cells)) <= len(cells)
    return not are_speakers and 2 * len(_NOT_LATIN.findall(text)) > sum(map(str.isalpha, text))
