"""Which words may follow each other, and how likely they are: an n-gram or a grammar, in one form."""

import logging
from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from e2e.baselines.hmm.lexicon import Lexicon
from e2e.search.jsgf import Grammar
from lm.ngram.lookup import advance
from lm.ngram.model import NgramModel
from lm.ngram.table import Table
from lm.support.errors import InputError, some
from lm.support.jit import kernel

log = logging.getLogger(__name__)
_NO_ARCS = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)


class Automaton(NamedTuple):
    """Words are numbered from 0, and one more number is the end of the sentence.

    An n-gram's `table` knows word w as ids[w]. A grammar has no `ids`: its arcs are sorted by their
    `keys`, state * (end + 1) + word, and have `targets` and `log_probs`.
    """

    start: int
    end: int
    table: Table
    ids: np.ndarray
    keys: np.ndarray
    targets: np.ndarray
    log_probs: np.ndarray


@kernel
def follow(automaton: Automaton, state: int, word: int) -> tuple[float, int]:
    """log P(word | state), which is -inf where a grammar forbids the word, and the next state."""
    if len(automaton.ids):
        log_prob, target = advance(automaton.table, state, automaton.ids[word])
        return float(log_prob), target
    key, low, high = state * (automaton.end + 1) + word, 0, len(automaton.keys) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if automaton.keys[middle] < key else (low, middle)
    return (automaton.log_probs[low] if automaton.keys[low] == key else -np.inf), automaton.targets[low]


@dataclass(frozen=True)
class Language:
    """`unigrams` guide the search inside a word; `unknown` marks the words that the `ngram` lacks.

    `favours` are added to the words' log-probabilities.
    """

    words: Sequence[str]
    automaton: Automaton
    unigrams: np.ndarray
    unknown: np.ndarray
    ngram: NgramModel | None = None
    favours: np.ndarray | float = 0.0

    @classmethod
    def of_ngram(cls, model: NgramModel, vocabulary: Iterable[str]) -> "Language":
        """Words of the `vocabulary` that `model` lacks are scored as its unknown word."""
        words = sorted(set(vocabulary))
        ids = np.array([*map(model.index, words), model.end], np.int64)
        automaton = Automaton(model.start_state, len(words), model.table, ids, *_NO_ARCS)
        return cls(words, automaton, model.unigrams[ids[:-1]], ids[:-1] == model.unknown, model)

    @classmethod
    def of_grammar(cls, grammar: Grammar, lexicon: Lexicon, any_table: Table, name: str) -> "Language":
        """Silence alone is allowed too. `any_table` is never read: it spares compiling the search twice."""
        words = sorted({word for arcs in grammar.arcs for word in arcs})
        if missing := [word for word in words if not lexicon.spell(word)]:
            raise InputError(
                f"{name}: {len(missing)} of its words cannot be spelled with the model's {lexicon.kind}: "
                f"{some(missing)}. Remove them, or train with a lexicon that has them."
            )
        # A copy of the start, to which no arc returns, can be final without ending other sentences.
        start = len(grammar.arcs)
        numbers, stride = {word: number for number, word in enumerate(words)}, len(words) + 1
        arcs = {
            state * stride + numbers[word]: arc
            for state, outgoing in enumerate([*grammar.arcs, grammar.arcs[grammar.start]])
            for word, arc in outgoing.items()
        }
        for state, log_prob in (grammar.finals | {start: grammar.finals.get(grammar.start, 0.0)}).items():
            arcs[state * stride + len(words)] = (state, log_prob)
        keys = sorted(arcs)
        targets, log_probs = zip(*(arcs[key] for key in keys), strict=True)
        arrays = np.array(keys, np.int64), np.array(targets, np.int64), np.array(log_probs, np.float64)
        automaton = Automaton(start, len(words), any_table, np.zeros(0, np.int64), *arrays)
        return cls(words, automaton, np.zeros(len(words)), np.zeros(len(words), bool))

    def favouring(self, words: Set[str], least: float) -> "Language":
        """With these `words` too, each raised to a unigram log-probability of `least`. A grammar stays."""
        if self.ngram is None:
            return self
        wider = Language.of_ngram(self.ngram, {*self.words, *words})
        is_wanted = np.array([word in words for word in wider.words])
        return replace(wider, favours=is_wanted * np.maximum(least - wider.unigrams, 0))

    def log_prob(self, words: Iterable[int]) -> float:
        total, state = 0.0, self.automaton.start
        for word in [*words, self.automaton.end]:
            log_prob, state = follow(self.automaton, state, word)
            total += log_prob
        return total


def words_of(model: NgramModel) -> set[str]:
    return {word for word in model.vocabulary if word in model and word and " " not in word}


def spellable_words(model: NgramModel, lexicon: Lexicon, name: str) -> set[str]:
    """The words of the LM in the file `name` that can be recognised. The others are reported."""
    known = words_of(model)
    spelled = set(filter(lexicon.spell, known))
    if not spelled:
        raise InputError(f"{name}: the model can spell none of its words. Is it for another language?")
    if missing := sorted(known - spelled, key=lambda word: (-model.unigrams[model.index(word)], word)):
        log.warning(
            f"{name}: {len(missing)} of its {len(known)} words cannot be spelled with the model's "
            f"{lexicon.kind} and are left out: {some(missing)}."
        )
    return spelled
