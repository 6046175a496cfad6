"""Whether a language model fits a recogniser's labels, and how their spellings are matched."""

import logging
from collections.abc import Callable, Sequence
from enum import Enum, auto
from itertools import compress
from weakref import WeakKeyDictionary

import numpy as np

from e2e.search.labels import Labels
from e2e.search.notations import is_special, spell
from e2e.text.normalizer import is_spaceless
from lm.model import LanguageModel
from lm.ngram.model import NgramModel
from lm.support.errors import InputError, some

log = logging.getLogger(__name__)

# Shares of the LM's running text that the labels can spell.
_REFUSE_BELOW, _WARN_BELOW = 0.1, 0.9
_NEARLY_ALL = 0.95
_FEWEST_LETTERS = 5  # of an LM over characters that has no word boundary to show what it is
_BOUNDARY_SIGNS = ("|", "▁", "<space>", "<SPACE>", "<sp>", "<spc>", "<w>", "</w>", "_", "#", "@")
_accepted: WeakKeyDictionary[LanguageModel, dict[tuple[str, ...], "Counted"]] = WeakKeyDictionary()


class Counted(Enum):
    """What an LM's units are to a recogniser. An ARPA file from elsewhere does not say."""

    WORDS = auto()
    LABELS = auto()
    """Its pieces, or its characters and the word boundary."""
    LETTERS = auto()
    """The characters of a text without its spaces."""


def check_language_model(model: LanguageModel, labels: Sequence[str] | Labels) -> None:
    """Refuse an LM over another tokenizer's pieces, or over words of another alphabet.

    `labels` are whatever the recogniser writes with: characters, pieces, or the words of a lexicon.
    """
    if not isinstance(model, LanguageModel):
        raise InputError(f"lm must be a language model, not {model!r}. Open a file with lm.load(path).")
    counted_units(model, labels if isinstance(labels, Labels) else Labels(("", *labels), 0))


def counted_units(model: LanguageModel, labels: Labels) -> Counted:
    """Raises InputError if they do not fit the labels."""
    known = _accepted.setdefault(model, {})
    if labels.written not in known:
        if isinstance(model, NgramModel) and model.units.are_words:
            known[labels.written] = _infer_units(model, labels)
        else:
            match_pieces(model.units.pieces, labels.written)
            known[labels.written] = Counted.LABELS
    return known[labels.written]


def unit_ids(model: NgramModel, labels: Labels) -> list[int]:
    """The id of each label in an n-gram that counts `Counted.LABELS`."""
    if pieces := model.units.pieces:
        matched = match_pieces(pieces, labels.written)
        return [model.unknown if piece is None else model.index(pieces[piece]) for piece in matched]
    units = known_words(model)
    fold = case_folding(labels.alphabet, "".join(unit for unit in units if not is_special(unit)))
    ids = {fold(unit): number for unit, number in reversed(units.items())}
    boundary = _boundary_unit(model, labels)
    return [
        model.index(boundary) if boundary and text == " " else ids.get(fold(name), model.unknown)
        for name, text in zip(labels.names, labels.written, strict=True)
    ]


def _infer_units(model: NgramModel, labels: Labels) -> Counted:
    boundary = _boundary_unit(model, labels)
    words = {word: unit for word, unit in known_words(model).items() if word != boundary}
    units = [word for word in words if not is_special(word)]
    if _are_pieces(units, labels):
        return Counted.LABELS
    if not labels.has_bytes:
        _check_alphabet(model, words, labels.alphabet)
    if not units or sum(len(unit) == 1 for unit in units) < _NEARLY_ALL * len(units):
        return Counted.WORDS
    if boundary and " " in labels.written and max(map(len, labels.written)) == 1:
        return Counted.LABELS
    if is_spaceless("".join(units)) or " " not in "".join(labels.written):
        return Counted.LETTERS
    if boundary:
        raise InputError(
            "The LM is over characters, but the model writes longer pieces. "
            "Build the LM with this model's tokenizer, or use a word LM."
        )
    if sum(map(str.isalpha, units)) < _FEWEST_LETTERS:
        return Counted.WORDS
    log.warning(
        "The LM's units are single letters with no word boundary among them, so it is used as a character LM "
        "that ignores spaces. If each letter is a word, close the vocabulary."
    )
    return Counted.LETTERS


def _boundary_unit(model: NgramModel, labels: Labels) -> str | None:
    return next((sign for sign in _BOUNDARY_SIGNS if sign in model and sign not in labels.alphabet), None)


def _are_pieces(units: Sequence[str], labels: Labels) -> bool:
    """Whether the units are the labels' own names, marks and all. Another tokenizer's are refused."""
    names = {name.casefold(): text for name, text in zip(labels.names, labels.written, strict=True)}
    foreign = [unit for unit in units if unit.casefold() not in names]
    if len(foreign) <= (1 - _NEARLY_ALL) * len(units):
        return any(names.get(name, name).strip().casefold() != name for name in map(str.casefold, units))
    if 10 * sum(unit.startswith("▁") for unit in units) > len(units):
        raise InputError(
            f"The LM is over another tokenizer's pieces: the model lacks {some(foreign)}. "
            "Build the LM with this model's tokenizer, or use a word LM."
        )
    return False


def match_pieces(pieces: Sequence[str], written: Sequence[str]) -> list[int | None]:
    """The id of the piece for each label's text, or None if it writes nothing."""
    spelled = spell(pieces)
    fold = case_folding("".join(written), "".join(spelled))
    ids = {fold(text): number for number, text in enumerate(spelled) if text}
    wanted = [fold(text) for text in written]
    if odd := ids.keys() ^ (set(wanted) - {""}):
        raise InputError(
            f"The LM is over another tokenizer's pieces: it has {len(ids)}, the model has "
            f"{sum(map(bool, wanted))}, and only one of the two has "
            f"{some(repr(text.replace(' ', '▁')) for text in sorted(odd))}. "
            "Build the LM with this model's tokenizer, or use a word LM."
        )
    return [ids.get(text) for text in wanted]


def case_folding(first: str, second: str) -> Callable[[str], str]:
    """What makes two texts' spellings comparable. Case counts only where both have both cases."""
    return str if all(text.lower() != text != text.upper() for text in (first, second)) else str.casefold


def known_words(model: NgramModel) -> dict[str, int]:
    """The id of each word, the commonest first."""
    words = (model.vocabulary[number] for number in np.argsort(-model.unigrams, kind="stable").tolist())
    return {word: model.index(word) for word in words if word in model and word.split() == [word]}


def _check_alphabet(model: NgramModel, words: dict[str, int], alphabet: str) -> None:
    fold = case_folding(alphabet, "".join(words))
    letters = set(fold(alphabet))
    frequency = np.exp(model.unigrams[list(words.values())].astype(np.float64))
    foreign = np.array([not letters.issuperset(fold(word)) for word in words], bool)
    share = 1 - frequency[foreign].sum() / frequency.sum() if words else 0.0
    if share >= _WARN_BELOW:
        return
    examples = some(compress(words, foreign))
    finding = (
        f"The model's letters spell only {share:.0%} of the LM's text, and not {examples or 'one word'}."
    )
    if share < _REFUSE_BELOW:
        raise InputError(
            f"The LM seems to be for another language. {finding} Use an LM in the model's language."
        )
    log.warning(f"{finding} Is the LM in the model's language, and its text normalised?")
