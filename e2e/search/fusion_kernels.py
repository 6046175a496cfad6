"""The compiled kernels of shallow fusion, which score a text one token at a time.

A state is (the n-gram's state, a node of the look-ahead tree, a node of the hotword automaton). Each token
yields four unweighted terms: (LM log-probability, LM units, letters of OOV words, hotwords).

Inside a word the terms are estimates: the LM look-ahead, and a hotword's partial bonus. The end of the word
corrects them, so that over a whole sentence each term adds up to its exact value.
"""

from typing import NamedTuple

import numpy as np

from e2e.search.hotwords import HotwordAutomaton, next_hotword_node
from e2e.search.inlining import as_int64, borrowing_kernel, inlined
from e2e.search.labels import SPACE, PackedStrings
from e2e.search.lookahead import NO_WORD, LookaheadTree, next_lookahead_node
from e2e.search.trie import OUTSIDE, ROOT
from lm.ngram.lookup import advance
from lm.ngram.table import Table

FusionState = tuple[int, int, int]
FusionTerms = tuple[float, float, float, float]


class FusionTables(NamedTuple):
    """The arrays that shallow fusion reads. They do not depend on the weights."""

    table: Table
    """The n-gram."""
    end: int
    """The LM's id of the end of a sentence."""
    unknown: int
    """The LM's id of ``<unk>``."""
    unknown_offset: float
    """Added to the score of an OOV word, so that it is finite in an LM without ``<unk>``."""
    is_word_lm: bool
    """Whether the LM's units are words, and not the labels."""
    label_ids: np.ndarray
    """The LM's id of each label, unless `is_word_lm`."""
    spellings: PackedStrings
    """Each label's text, in the letter codes of the two trees."""
    lookahead_tree: LookaheadTree
    hotwords: HotwordAutomaton


class FusionWeights(NamedTuple):
    """The weight of each of the four terms, and whether OOV words are forbidden."""

    lm: float
    length: float
    unknown: float
    hotwords: float
    closed_vocabulary: bool


@inlined
def weighted_sum(weights: FusionWeights, terms: FusionTerms) -> float:
    """Return the weighted sum of the terms, or minus infinity for an OOV word in a closed vocabulary."""
    lm, units, unknown, hotwords = terms
    if weights.closed_vocabulary and unknown:
        return -np.inf
    return weights.lm * lm + weights.length * units + weights.unknown * unknown + weights.hotwords * hotwords


@inlined
def score_token(tables: FusionTables, state: FusionState, token: int) -> tuple[FusionTerms, FusionState]:
    """Return the terms of `token` after `state`, and the next state."""
    first, last = tables.spellings.starts[token], tables.spellings.starts[token + 1]
    terms = (0.0, 0.0, 0.0, 0.0)
    if first < last and not tables.is_word_lm:
        log_prob, lm_state = advance(tables.table, state[0], as_int64(tables.label_ids[token]))
        terms = (np.float64(log_prob), 1.0, 0.0, 0.0)
        state = (lm_state, state[1], state[2])
    for index in range(first, last):
        terms, state = _score_letter(tables, terms, state, as_int64(tables.spellings.letters[index]))
    return terms, state


@inlined
def score_end(tables: FusionTables, state: FusionState) -> FusionTerms:
    """Return the terms of ending the sentence. An unfinished hotword loses its partial bonus."""
    (lm, units, unknown, hotwords), state = _score_letter(
        tables, (0.0, 0.0, 0.0, 0.0), state, as_int64(SPACE)
    )
    log_prob, _ = advance(tables.table, state[0], tables.end)
    return lm + log_prob, units, unknown, hotwords - tables.hotwords.partial_bonus[state[2]]


@inlined
def _score_letter(
    tables: FusionTables, terms: FusionTerms, state: FusionState, letter: int
) -> tuple[FusionTerms, FusionState]:
    """Add one letter's terms to `terms`, and return them with the next state."""
    lm, units, unknown, hotwords = terms
    lm_state, node, hotword_node = state
    if letter == SPACE and node == ROOT:  # a space that ends no word
        return terms, state
    if tables.is_word_lm:
        here = tables.lookahead_tree.nodes[node]
        if letter == SPACE:  # the word's n-gram score replaces its look-ahead score
            word = as_int64(here.word)
            if word == NO_WORD:
                word = tables.unknown
                unknown = unknown + here.depth
            log_prob, lm_state = advance(tables.table, lm_state, word)
            lm += log_prob - here.lookahead + (tables.unknown_offset if word == tables.unknown else 0.0)
            node = ROOT
        else:
            units += node == ROOT
            node = next_lookahead_node(tables.lookahead_tree, node, letter)
            lm += np.float64(tables.lookahead_tree.nodes[node].lookahead) - here.lookahead
            unknown += here.depth + 1 if node == OUTSIDE else 0
    else:
        # Without a word LM, the node only records whether a word has begun.
        node = ROOT if letter == SPACE else OUTSIDE
    automaton = tables.hotwords
    if len(automaton.failure) > 1:  # there are hotwords
        previous_bonus = automaton.partial_bonus[hotword_node]
        hotword_node = next_hotword_node(automaton.trie, automaton.failure, hotword_node, letter)
        hotwords += automaton.completed[hotword_node] + automaton.partial_bonus[hotword_node] - previous_bonus
    return (lm, units, unknown, hotwords), (lm_state, node, hotword_node)


@borrowing_kernel
def score_sentence(tables: FusionTables, state: FusionState, tokens: np.ndarray) -> FusionTerms:
    """Return the terms of a whole sentence, its end included."""
    lm = units = unknown = hotwords = 0.0
    for position in range(len(tokens) + 1):
        if position < len(tokens):
            terms, state = score_token(tables, state, as_int64(tokens[position]))
        else:
            terms = score_end(tables, state)
        lm = lm + terms[0]
        units = units + terms[1]
        unknown = unknown + terms[2]
        hotwords = hotwords + terms[3]
    return lm, units, unknown, hotwords


@borrowing_kernel
def extend_all(
    tables: FusionTables,
    weights: FusionWeights,
    states: np.ndarray,
    tokens: np.ndarray,
    scores: np.ndarray,
    next_states: np.ndarray,
) -> None:
    """Fill `scores` [n, k] and `next_states` [n, k, 3] for each of `tokens` [n, k] after `states` [n, 3]."""
    for row in range(len(states)):
        before = states[row, 0], states[row, 1], states[row, 2]
        for column in range(tokens.shape[1]):
            terms, state = score_token(tables, before, tokens[row, column])
            scores[row, column] = weighted_sum(weights, terms)
            next_states[row, column, 0], next_states[row, column, 1], next_states[row, column, 2] = state


@borrowing_kernel
def finish_all(tables: FusionTables, weights: FusionWeights, states: np.ndarray, scores: np.ndarray) -> None:
    """Fill `scores` [n] with the score of ending the sentence in each of `states` [n, 3]."""
    for row in range(len(states)):
        scores[row] = weighted_sum(
            weights, score_end(tables, (states[row, 0], states[row, 1], states[row, 2]))
        )


@borrowing_kernel
def score_sequences(
    tables: FusionTables,
    weights: FusionWeights,
    states: np.ndarray,
    starts: np.ndarray,
    tokens: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Advance each of `states` in place by ``tokens[starts[row] : starts[row + 1]]``, and fill `scores`."""
    for row in range(len(states)):
        state = (states[row, 0], states[row, 1], states[row, 2])
        score = 0.0
        for position in range(starts[row], starts[row + 1]):
            terms, state = score_token(tables, state, tokens[position])
            score += weighted_sum(weights, terms)
        scores[row] = score
        states[row, 0], states[row, 1], states[row, 2] = state
