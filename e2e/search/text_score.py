"""The compiled scoring of text, a token at a time: n-gram, length, unknown words and hotwords.

A state is (the LM's state, a node of the lexicon, a node of the hotwords). A step yields unweighted
terms (LM log-probability, units, letters of unknown words, hotwords). Inside a word the terms are
estimates, and its end corrects them, so that over a whole sentence each adds up to its true value.
"""

from typing import NamedTuple

import numpy as np

from e2e.search.hotwords import Hotwords, follow
from e2e.search.inlining import borrowing_kernel, inlined, widen
from e2e.search.labels import SPACE, Spellings
from e2e.search.lexicon import NO_WORD, Lexicon, spell_on
from e2e.search.trie import OUTSIDE, ROOT
from lm.ngram.lookup import advance
from lm.ngram.table import Table

State = tuple[int, int, int]
Terms = tuple[float, float, float, float]


class Text(NamedTuple):
    """All that scores a text but the weights."""

    table: Table
    end: int
    unknown: int
    unknown_relief: float
    """Added to the LM's score of an unknown word."""
    by_words: bool
    units: np.ndarray
    """The LM's id of each label, unless `by_words`."""
    spellings: Spellings
    lexicon: Lexicon
    hotwords: Hotwords


class Weights(NamedTuple):
    lm: float
    length: float
    unknown: float
    hotwords: float
    closed: bool


@inlined
def weigh(weights: Weights, terms: Terms) -> float:
    lm, units, unknown, hotwords = terms
    if weights.closed and unknown:
        return -np.inf
    return weights.lm * lm + weights.length * units + weights.unknown * unknown + weights.hotwords * hotwords


@inlined
def read_token(text: Text, state: State, token: int) -> tuple[Terms, State]:
    first, last = text.spellings.starts[token], text.spellings.starts[token + 1]
    terms = (0.0, 0.0, 0.0, 0.0)
    if first < last and not text.by_words:
        log_prob, context = advance(text.table, state[0], widen(text.units[token]))
        terms, state = (np.float64(log_prob), 1.0, 0.0, 0.0), (context, state[1], state[2])
    for index in range(first, last):
        terms, state = _read_letter(text, terms, state, widen(text.spellings.letters[index]))
    return terms, state


@inlined
def read_end(text: Text, state: State) -> Terms:
    """End the last word and the sentence, and take back what was lent to an unfinished hotword."""
    (lm, units, unknown, hotwords), state = _read_letter(text, (0.0, 0.0, 0.0, 0.0), state, widen(SPACE))
    log_prob, _ = advance(text.table, state[0], text.end)
    return lm + log_prob, units, unknown, hotwords - text.hotwords.advance[state[2]]


@inlined
def _read_letter(text: Text, terms: Terms, state: State, letter: int) -> tuple[Terms, State]:
    lm, units, unknown, hotwords = terms
    context, node, spotted = state
    if letter == SPACE and node == ROOT:
        return terms, state
    if text.by_words:
        here = text.lexicon.nodes[node]
        if letter == SPACE:
            word = widen(here.word)
            if word == NO_WORD:
                word, unknown = text.unknown, unknown + here.depth
            log_prob, context = advance(text.table, context, word)
            lm += log_prob - here.lookahead + (text.unknown_relief if word == text.unknown else 0.0)
            node = ROOT
        else:
            units += node == ROOT
            node = spell_on(text.lexicon, node, letter)
            lm += np.float64(text.lexicon.nodes[node].lookahead) - here.lookahead
            unknown += here.depth + 1 if node == OUTSIDE else 0
    else:
        node = ROOT if letter == SPACE else OUTSIDE
    spotter = text.hotwords
    if len(spotter.fallback) > 1:
        lent = spotter.advance[spotted]
        spotted = follow(spotter.trie, spotter.fallback, spotted, letter)
        hotwords += spotter.completed[spotted] + spotter.advance[spotted] - lent
    return (lm, units, unknown, hotwords), (context, node, spotted)


@borrowing_kernel
def read_sentence(text: Text, state: State, tokens: np.ndarray) -> Terms:
    lm = units = unknown = hotwords = 0.0
    for position in range(len(tokens) + 1):
        if position < len(tokens):
            terms, state = read_token(text, state, widen(tokens[position]))
        else:
            terms = read_end(text, state)
        lm, units, unknown, hotwords = (
            lm + terms[0],
            units + terms[1],
            unknown + terms[2],
            hotwords + terms[3],
        )
    return lm, units, unknown, hotwords


@borrowing_kernel
def extend_all(
    text: Text,
    weights: Weights,
    states: np.ndarray,
    tokens: np.ndarray,
    scores: np.ndarray,
    after: np.ndarray,
) -> None:
    for row in range(len(states)):
        before = states[row, 0], states[row, 1], states[row, 2]
        for column in range(tokens.shape[1]):
            terms, state = read_token(text, before, tokens[row, column])
            scores[row, column] = weigh(weights, terms)
            after[row, column, 0], after[row, column, 1], after[row, column, 2] = state


@borrowing_kernel
def finish_all(text: Text, weights: Weights, states: np.ndarray, scores: np.ndarray) -> None:
    for row in range(len(states)):
        scores[row] = weigh(weights, read_end(text, (states[row, 0], states[row, 1], states[row, 2])))


@borrowing_kernel
def read_all(
    text: Text,
    weights: Weights,
    states: np.ndarray,
    starts: np.ndarray,
    tokens: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Move each of `states` on by its ``tokens[starts[row] : starts[row + 1]]``."""
    for row in range(len(states)):
        state, score = (states[row, 0], states[row, 1], states[row, 2]), 0.0
        for position in range(starts[row], starts[row + 1]):
            terms, state = read_token(text, state, tokens[position])
            score += weigh(weights, terms)
        scores[row] = score
        states[row, 0], states[row, 1], states[row, 2] = state
