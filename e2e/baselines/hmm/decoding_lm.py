"""The first-pass language model of the HMM decoder: a word n-gram or a grammar, as one kind of automaton."""

import logging
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from e2e.baselines.hmm.lexicon import Lexicon
from e2e.search.jsgf import Grammar
from lm.ngram.lookup import advance
from lm.ngram.model import NgramModel
from lm.ngram.table import Table
from lm.support.errors import InputError, abbreviated_list
from lm.support.jit import kernel

log = logging.getLogger(__name__)
_NO_ARCS = np.zeros(0, np.int64), np.zeros(0, np.int64)


class LmAutomaton(NamedTuple):
    """An n-gram or a grammar as a deterministic weighted automaton, in the form that the kernels take.

    Words are numbered from 0, and the next number, `end`, is the end of the sentence.

    For an n-gram, word w has the id ids[w] in `table`, and log_probs[w] is added to that id's score. For a
    grammar `ids` is empty, and arc i has the key keys[i] = state * (end + 1) + word, the next state
    targets[i] and the weight log_probs[i]. Keys are sorted.
    """

    start: int
    end: int
    table: Table
    ids: np.ndarray
    keys: np.ndarray
    targets: np.ndarray
    log_probs: np.ndarray


@kernel
def lm_step(automaton: LmAutomaton, state: int, word: int) -> tuple[float, int]:
    """Return log P(word | state) and the next LM state. The score is -inf if a grammar forbids the word."""
    if len(automaton.ids):
        log_prob, target = advance(automaton.table, state, automaton.ids[word])
        return float(log_prob) + automaton.log_probs[word], target
    key = state * (automaton.end + 1) + word
    low = 0
    high = len(automaton.keys) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if automaton.keys[middle] < key else (low, middle)
    return (automaton.log_probs[low] if automaton.keys[low] == key else -np.inf), automaton.targets[low]


@dataclass(frozen=True)
class DecodingLm:
    """The decoding vocabulary with its n-gram or grammar.

    Attributes:
        unigrams: Each word's unigram log-probability, for LM look-ahead.
        unknown: Whether each word is out of the n-gram's vocabulary (OOV).
        boosts: What is added to each word's log-probability, to boost keywords.
    """

    words: Sequence[str]
    automaton: LmAutomaton
    unigrams: np.ndarray
    unknown: np.ndarray
    ngram: NgramModel | None = None
    boosts: np.ndarray | float = 0.0

    @classmethod
    def from_ngram(
        cls, model: NgramModel, vocabulary: Iterable[str], oov_words: Mapping[str, float] | None = None
    ) -> "DecodingLm":
        """Decode `vocabulary` with an n-gram. Words that the n-gram lacks are scored as ``<unk>``.

        `oov_words` are more such words, each with an offset to the log-probability of ``<unk>``.
        """
        offsets = {**(oov_words or {}), **dict.fromkeys(vocabulary, 0.0)}
        words = sorted(offsets)
        log_probs = np.array([*map(offsets.get, words), 0.0])
        ids = np.array([*map(model.index, words), model.end], np.int64)
        automaton = LmAutomaton(model.start_state, len(words), model.table, ids, *_NO_ARCS, log_probs)
        return cls(words, automaton, (model.unigrams[ids] + log_probs)[:-1], ids[:-1] == model.unknown, model)

    @classmethod
    def from_grammar(cls, grammar: Grammar, lexicon: Lexicon, unused_table: Table, name: str) -> "DecodingLm":
        """Decode with the grammar from the file `name`. An utterance of silence alone is allowed too.

        `unused_table` is never read. It gives the automaton the same type as an n-gram's, so that numba
        compiles the search only once.
        """
        words = sorted({word for arcs in grammar.arcs for word in arcs})
        if missing := [word for word in words if not lexicon.pronounce(word)]:
            raise InputError(
                f"{name}: {len(missing)} of its words cannot be spelled with the model's {lexicon.kind}: "
                f"{abbreviated_list(missing)}. Remove them, or train with a lexicon that has them."
            )
        # Start in a copy of the start state, to which no arc returns. The copy can be made final, which
        # allows the empty sentence and no other new one.
        start = len(grammar.arcs)
        word_ids = {word: number for number, word in enumerate(words)}
        stride = len(words) + 1
        arcs = {
            state * stride + word_ids[word]: arc
            for state, outgoing in enumerate([*grammar.arcs, grammar.arcs[grammar.start]])
            for word, arc in outgoing.items()
        }
        for state, log_prob in (grammar.finals | {start: grammar.finals.get(grammar.start, 0.0)}).items():
            arcs[state * stride + len(words)] = (state, log_prob)  # the end-of-sentence arc
        keys = sorted(arcs)
        targets, log_probs = zip(*(arcs[key] for key in keys), strict=True)
        arrays = np.array(keys, np.int64), np.array(targets, np.int64), np.array(log_probs, np.float64)
        automaton = LmAutomaton(start, len(words), unused_table, np.zeros(0, np.int64), *arrays)
        return cls(words, automaton, np.zeros(len(words)), np.zeros(len(words), bool))

    @cached_property
    def oov_offsets(self) -> dict[str, float]:
        """What is added to the log-probability of ``<unk>`` for each word that the n-gram lacks."""
        return {
            self.words[word]: float(self.automaton.log_probs[word])
            for word in np.flatnonzero(self.unknown).tolist()
        }

    def with_boosted_words(self, words: Set[str], min_log_prob: float) -> "DecodingLm":
        """Return a copy that includes `words`, each boosted to a unigram score of at least `min_log_prob`.

        A grammar is returned unchanged.
        """
        if self.ngram is None:
            return self
        extended = DecodingLm.from_ngram(self.ngram, words, dict.fromkeys(self.words, 0.0) | self.oov_offsets)
        is_boosted = np.array([word in words for word in extended.words])
        return replace(
            extended, boosts=np.where(is_boosted, np.maximum(min_log_prob - extended.unigrams, 0), 0)
        )

    def log_prob(self, words: Iterable[int]) -> float:
        """Return the log-probability of a sentence of word ids, including its end."""
        total = 0.0
        state = self.automaton.start
        for word in [*words, self.automaton.end]:
            log_prob, state = lm_step(self.automaton, state, word)
            total += log_prob
        return total


def words_of(model: NgramModel) -> set[str]:
    """Return an n-gram's vocabulary, without markers such as ``<s>``."""
    return {word for word in model.vocabulary if word in model and word and " " not in word}


def spellable_words(model: NgramModel, lexicon: Lexicon, name: str) -> set[str]:
    """Return the words of the LM file `name` that have a pronunciation, and warn about the others."""
    known = words_of(model)
    pronounceable = set(filter(lexicon.pronounce, known))
    if not pronounceable:
        raise InputError(f"{name}: the model can spell none of its words. Is it for another language?")
    if missing := sorted(known - pronounceable, key=lambda word: (-model.unigrams[model.index(word)], word)):
        log.warning(
            f"{name}: {len(missing)} of its {len(known)} words cannot be spelled with the model's "
            f"{lexicon.kind} and are left out: {abbreviated_list(missing)}."
        )
    return pronounceable
