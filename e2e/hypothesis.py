"""The result that every search and every recogniser returns, and how its text is divided into words."""

import re
import unicodedata
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise

# Han, kana, and their punctuation. Not even a foreign word is set off from these by spaces.
_CJK = re.compile("[\u3001-\u30ff\u3400-\u9fff\uf900-\ufaff\uff01-\uff9f\U00020000-\U0003ffff]")
# Thai, Lao, Tibetan, Burmese and Khmer, which put spaces only between phrases.
_SOUTHEAST_ASIAN = re.compile("[\u0e00-\u109f\u1780-\u17ff]")
# The positions inside a syllable of those scripts, apart from those before a combining mark.
_INSIDE_SYLLABLE = re.compile(
    "(?=[ぁぃぅぇぉゃゅょゎァィゥェォャュョヮー々ゝゞ])"  # before small kana, and marks that extend one
    "|(?<=[เ-ไເ-ໄ\u0e31\u0eb1])|(?=[ะาำๅๆະາຳຽໆ])"  # between a Thai or Lao vowel and its consonant
    "|(?<=[\u17d2\u1039])|(?=.\u1037?[\u103a\u1039\u0e4c\u17cb])"  # at a stacked or a final consonant
    "|(?<=[\u0f40-\u0fbc])"  # before the dot that ends a Tibetan syllable
)
_OPENING_PUNCTUATION = ("Ps", "Pi")  # Unicode categories


@dataclass(frozen=True)
class Word:
    """A recognised word. Its times are seconds from the start of the audio, and its confidence is 0 to 1."""

    text: str
    start: float
    end: float
    confidence: float


@dataclass(frozen=True)
class Diagnostics:
    """The three signs by which Whisper's failures are told (Radford et al., 2022, section 4.5).

    Args:
        no_speech_prob: The probability that nobody speaks. It is 0 for a Whisper that was adapted to a short
            padding, which can no longer tell.
        mean_log_prob: The decoder's mean log-probability of the text's tokens and of the end token.
        compression_ratio: How many times smaller zlib makes the text. Above 2.4, the text is repetitive.
    """

    no_speech_prob: float
    mean_log_prob: float
    compression_ratio: float


@dataclass(frozen=True)
class Hypothesis:
    """A recognised text with its score and its words.

    Args:
        text: The text as it is written, with spaces between its words if its script has them.
        score: The natural-log score that the search gave the text.
        parts: The weighted terms that add up to `score`: ``ctc``, ``attention``, ``lm``, ``length``, ...
        words: Each word with its times and its confidence. `join_words` makes a text of some of them.
        tokens: The ids of the text's tokens, in the vocabulary of the head that was searched.
        nbest: The n-best list, with this hypothesis first, if more than one was asked for.
        language: The code of the language, if the model was told it or detected it.
        diagnostics: Whisper's diagnostics, or None for other models. If the text was dropped as a
            hallucination, they are those of the dropped text.
    """

    text: str
    score: float = 0.0
    parts: Mapping[str, float] = field(default_factory=dict)
    words: tuple[Word, ...] = ()
    tokens: tuple[int, ...] = ()
    nbest: tuple["Hypothesis", ...] = ()
    language: str | None = None
    diagnostics: Diagnostics | None = None


def join_words(words: Iterable[Word | str], text: str = "") -> str:
    """Return consecutive words as one text, without adding spaces to a script that has none.

    If the words were taken from `text`, they are spaced exactly as there. That keeps the spaces between the
    phrases of Thai, for example, which the words alone do not show.
    """
    texts = [word if isinstance(word, str) else word.text for word in words]
    parts = texts[:1]
    for before, after in pairwise(texts):
        parts += [after] if _needs_no_space(before[-1:], after[:1]) else [" ", after]
    joined = "".join(parts)
    if joined not in text and (found := text and re.search(r"\s*".join(map(re.escape, texts)), text)):
        return found[0]
    return joined


def word_spans(text: str, boundaries: Container[int] | None = None) -> list[tuple[int, int]]:
    """Return the start and the end of each word of `text`.

    A script without spaces is divided into characters or syllables, with their punctuation. If `boundaries`
    are given, such as those of a model's tokens, it is divided only at these positions.
    """
    spans = []
    for run in re.finditer(r"\S+", text):
        start = run.start()
        if not run[0].isascii():
            for position in range(start + 1, run.end()):
                if (boundaries is None or position in boundaries) and _begins_word(text, start, position):
                    spans.append((start, position))
                    start = position
        spans.append((start, run.end()))
    return spans


def split_words(text: str) -> list[str]:
    """Return the words of `text`, as `word_spans` finds them."""
    return [text[start:end] for start, end in word_spans(text)]


def _needs_no_space(before: str, after: str) -> bool:
    """Whether two words that end and begin with these characters are written without a space."""
    return bool(_CJK.search(before + after)) or len(_SOUTHEAST_ASIAN.findall(before + after)) == 2


def _begins_word(text: str, word_start: int, position: int) -> bool:
    """Whether a new word begins at `position`, after the one that began at `word_start`."""
    before, after = text[position - 1], text[position]
    return (
        _needs_no_space(before, after)
        and (after.isalnum() or unicodedata.category(after) in _OPENING_PUNCTUATION)
        and not (before + after).isdigit()
        and not _INSIDE_SYLLABLE.match(text, position)
        and any(map(str.isalnum, text[word_start:position]))
    )
