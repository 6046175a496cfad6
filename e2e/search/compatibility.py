"""Checks that a language model fits a recogniser's labels, and matches the LM's units to those labels."""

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
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

# Coverage is the share of the LM's running text that the labels can spell.
_REFUSE_BELOW_COVERAGE = 0.1
_WARN_BELOW_COVERAGE = 0.9
_NEARLY_ALL = 0.95  # the share of an LM's units that must be letters, or labels, for it to be over those
_MIN_CHARACTER_LM_LETTERS = 5  # an LM with fewer one-letter units and no word boundary is taken for a word LM
_BOUNDARY_SIGNS = ("|", "▁", "<space>", "<SPACE>", "<sp>", "<spc>", "<w>", "</w>", "_", "#", "@")
_unit_kind_cache: WeakKeyDictionary[LanguageModel, dict[tuple[str, ...], "UnitKind"]] = WeakKeyDictionary()


class UnitKind(Enum):
    """The kind of unit that an LM predicts. A third party's ARPA file does not say, so it is inferred."""

    WORDS = auto()
    LABELS = auto()
    """The recogniser's own labels: its pieces, or its characters and the word boundary."""
    LETTERS = auto()
    """The characters of a text without its spaces."""


def check_language_model(model: LanguageModel, labels: Sequence[str] | Labels) -> None:
    """Raise InputError for an LM over another tokenizer's pieces, or over words of another alphabet.

    `labels` are the recogniser's output units: characters, pieces, or the words of a lexicon.
    """
    if not isinstance(model, LanguageModel):
        raise InputError(f"lm must be a language model, not {model!r}. Open a file with lm.load(path).")
    lm_unit_kind(model, labels if isinstance(labels, Labels) else Labels(("", *labels), 0))


def lm_unit_kind(model: LanguageModel, labels: Labels) -> UnitKind:
    """Return the kind of the LM's units. Raises InputError if they do not fit the labels."""
    known = _unit_kind_cache.setdefault(model, {})
    if labels.written not in known:
        if isinstance(model, NgramModel) and model.units.are_words:
            known[labels.written] = _infer_units(model, labels)
        else:
            match_pieces(model.units.pieces, labels.written)
            known[labels.written] = UnitKind.LABELS
    return known[labels.written]


def unit_ids(model: NgramModel, labels: Labels) -> list[int]:
    """Return each label's id in an n-gram whose units are `UnitKind.LABELS`."""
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


def _infer_units(model: NgramModel, labels: Labels) -> UnitKind:
    """Infer from an n-gram's vocabulary whether it is over words, the labels, or letters without spaces."""
    boundary = _boundary_unit(model, labels)
    words = {word: unit for word, unit in known_words(model).items() if word != boundary}
    units = [word for word in words if not is_special(word)]
    if _are_pieces(units, labels):
        return UnitKind.LABELS
    if not labels.has_bytes:
        _check_alphabet(model, words, labels.alphabet)
    if not units or sum(len(unit) == 1 for unit in units) < _NEARLY_ALL * len(units):
        return UnitKind.WORDS
    if boundary and " " in labels.written and max(map(len, labels.written)) == 1:
        return UnitKind.LABELS
    if is_spaceless("".join(units)) or " " not in "".join(labels.written):
        return UnitKind.LETTERS
    if boundary:
        raise InputError(
            "The LM is over characters, but the model writes longer pieces. "
            "Build the LM with this model's tokenizer, or use a word LM."
        )
    if sum(map(str.isalpha, units)) < _MIN_CHARACTER_LM_LETTERS:
        return UnitKind.WORDS
    log.warning(
        "The LM's units are single letters with no word boundary among them, so it is used as a character LM "
        "that ignores spaces. If each letter is a word, close the vocabulary."
    )
    return UnitKind.LETTERS


def _boundary_unit(model: NgramModel, labels: Labels) -> str | None:
    """Return the unit with which a character LM marks word boundaries, if it has one."""
    return next((sign for sign in _BOUNDARY_SIGNS if sign in model and sign not in labels.alphabet), None)


def _are_pieces(units: Sequence[str], labels: Labels) -> bool:
    """Whether the units are the labels' own pieces, with their boundary marks.

    Raises InputError if they are another tokenizer's pieces.
    """
    names = {name.casefold(): text for name, text in zip(labels.names, labels.written, strict=True)}
    foreign = [unit for unit in units if unit.casefold() not in names]
    if len(foreign) <= (1 - _NEARLY_ALL) * len(units):
        return any(names.get(name, name).strip().casefold() != name for name in map(str.casefold, units))
    if 10 * sum(unit.startswith("▁") for unit in units) > len(units):
        raise InputError(
            f"The LM is over another tokenizer's pieces: the model lacks {abbreviated_list(foreign)}. "
            "Build the LM with this model's tokenizer, or use a word LM."
        )
    return False


def match_pieces(pieces: Sequence[str], written: Sequence[str]) -> list[int | None]:
    """Return the id of the LM's piece for each label's text, or None for a label without text."""
    piece_texts = spell(pieces)
    fold = case_folding("".join(written), "".join(piece_texts))
    ids = {fold(text): number for number, text in enumerate(piece_texts) if text}
    label_texts = [fold(text) for text in written]
    if unmatched := ids.keys() ^ (set(label_texts) - {""}):
        raise InputError(
            f"The LM is over another tokenizer's pieces: it has {len(ids)}, the model has "
            f"{sum(map(bool, label_texts))}, and only one of the two has "
            f"{abbreviated_list(repr(text.replace(' ', '▁')) for text in sorted(unmatched))}. "
            "Build the LM with this model's tokenizer, or use a word LM."
        )
    return [ids.get(text) for text in label_texts]


def case_folding(first: str, second: str) -> Callable[[str], str]:
    """Return the function that makes two alphabets comparable. Case is kept only if both have both cases."""
    return str if all(text.lower() != text != text.upper() for text in (first, second)) else str.casefold


def known_words(model: NgramModel) -> dict[str, int]:
    """Return the LM's id of each of its words, the most frequent first."""
    words = (model.vocabulary[number] for number in np.argsort(-model.unigrams, kind="stable").tolist())
    return {word: model.index(word) for word in words if word in model and word.split() == [word]}


def _check_alphabet(model: NgramModel, words: dict[str, int], alphabet: str) -> None:
    """Warn, or raise InputError, if the labels' `alphabet` spells too little of the LM's running text."""
    fold = case_folding(alphabet, "".join(words))
    letters = set(fold(alphabet))
    frequency = np.exp(model.unigrams[list(words.values())].astype(np.float64))
    is_unspellable = np.array([not letters.issuperset(fold(word)) for word in words], bool)
    coverage = 1 - frequency[is_unspellable].sum() / frequency.sum() if words else 0.0
    if coverage >= _WARN_BELOW_COVERAGE:
        return
    examples = abbreviated_list(compress(words, is_unspellable))
    finding = (
        f"The model's letters spell only {coverage:.0%} of the LM's text, and not {examples or 'one word'}."
    )
    if coverage < _REFUSE_BELOW_COVERAGE:
        raise InputError(
            f"The LM seems to be for another language. {finding} Use an LM in the model's language."
        )
    log.warning(f"{finding} Is the LM in the model's language, and its text normalised?")
