"""Viterbi beam search by token passing over a lexicon tree.

Tokens merge when they agree in node, LM state and the word just named. A token keeps the LM state from
before that word until it reaches a junction, so that different histories meet only there. Every arrival
at a junction, the losers too, is kept as an edge of a word lattice.
"""

from typing import NamedTuple

import numpy as np

from e2e.baselines.hmm.gmm import Scorer, emission
from e2e.baselines.hmm.graph import NO_WORD
from e2e.baselines.hmm.language import Automaton, follow
from e2e.baselines.hmm.lattice import EDGE, END, ORIGIN
from e2e.baselines.hmm.lexicon_tree import AFTER_PAUSE, BEFORE_PAUSE, JUNCTION, START, LexiconTree
from e2e.baselines.hmm.trellis import grown
from e2e.search.inlining import inlined
from lm.support.jit import kernel

# `after` is the LM state after the token's word, `origin` the lattice node where that word began, and
# `slot` the token's place in the index of its pool.
_TOKEN = np.dtype(
    [*((name, "i4") for name in ("node", "state", "word", "after", "origin", "slot")), ("score", "f8")], True
)
_BINS = 256
_WORD_END_SHARE = 0.7  # of the margin, for tokens that reach a junction


class Weights(NamedTuple):
    """Naming word w adds lm * log P(w) + words[w]. Pruning expects a token in node n to add ahead[n]."""

    acoustic: float
    lm: float
    words: np.ndarray
    ahead: np.ndarray


@kernel
def search(
    tree: LexiconTree,
    automaton: Automaton,
    weights: Weights,
    scorer: Scorer,
    inputs: np.ndarray,
    margin: float,
    most_tokens: int,
) -> np.ndarray:
    """The lattice's edges in order of time. Tokens more than `margin` below the best are dropped.

    Step t passes the tokens that have taken t frames along their arcs. One that reaches a state takes
    frame t and goes into the next pool. One that reaches another node joins the end of its own pool.
    """
    capacity = 8 * most_tokens + 4096
    tokens, counts = np.empty((2, capacity), _TOKEN), np.zeros(2, np.int64)
    slots = np.full((2, 1 << int(np.log2(capacity) + 2)), -1, np.int32)
    emitted, emitted_at = np.empty(len(scorer.stay)), np.full(len(scorer.stay), -1)
    edges, edge_count, lattice_nodes = np.empty(capacity, EDGE), 0, END + 1
    first = _token(tokens, slots, counts, 0, START, automaton.start, NO_WORD)
    first["score"], first["origin"], first["after"] = 0.0, ORIGIN, automaton.start

    for t in range(len(inputs) + 1):
        now, following, ended = t % 2, (t + 1) % 2, t == len(inputs)
        if edge_count + capacity > len(edges):
            edges = grown(edges, edge_count + capacity)
        top, floor = _prune(tokens[now, : counts[now]], weights.ahead, margin, most_tokens)
        floor = -np.inf if ended else floor
        junction_floor = -np.inf if ended else max(floor, top - _WORD_END_SHARE * margin)
        next_floor, index = -np.inf, 0
        while index < counts[now]:
            token = tokens[now, index]
            node, state, senone = token["node"], int(token["state"]), tree.senones[token["node"]]
            index += 1
            if token["score"] + weights.ahead[node] < floor:
                continue
            if ended and node in (BEFORE_PAUSE, AFTER_PAUSE) and edge_count < len(edges):
                log_prob, _ = follow(automaton, state, automaton.end)
                if log_prob > -np.inf:
                    _record(edges, edge_count, token, END, t, token["score"] + weights.lm * log_prob)
                    edge_count += 1

            # The arc before a state's first stands for its self-loop.
            for arc in range(tree.offsets[node] - (senone >= 0), tree.offsets[node + 1]):
                loops = arc < tree.offsets[node]
                target = node if loops else tree.targets[arc]
                score, word, after = token["score"], int(token["word"]), int(token["after"])
                if senone >= 0:
                    score += weights.acoustic * (scorer.stay[senone] if loops else scorer.leave[senone])
                if not loops and tree.words[arc] != NO_WORD:
                    word = int(tree.words[arc])
                    log_prob, after = follow(automaton, state, word)
                    if log_prob == -np.inf:
                        continue
                    score += weights.lm * log_prob + weights.words[word]

                kind, ahead = tree.senones[target], weights.ahead[target]
                pool = following if kind >= 0 else now
                if counts[pool] == capacity or (not loops and score + ahead < floor):
                    continue
                if kind >= 0:
                    if ended:
                        continue
                    if emitted_at[kind] != t:
                        emitted[kind], emitted_at[kind] = (
                            weights.acoustic * emission(scorer, kind, inputs, t),
                            t,
                        )
                    score += emitted[kind]
                    if score + ahead < next_floor:
                        continue
                    next_floor = max(next_floor, score + ahead - margin)
                if kind != JUNCTION:
                    rival = _token(tokens, slots, counts, pool, target, state, word)
                    if score > rival["score"]:
                        rival["score"], rival["origin"], rival["after"] = score, token["origin"], after
                elif score + ahead >= junction_floor and edge_count < len(edges):
                    rival = _token(tokens, slots, counts, pool, target, after, NO_WORD)
                    if rival["score"] == -np.inf:
                        rival["origin"], rival["after"] = lattice_nodes, after
                        lattice_nodes += 1
                    rival["score"] = max(rival["score"], score)
                    _record(edges, edge_count, token, rival["origin"], t, score)
                    edge_count += 1

        for index in range(counts[now]):
            slots[now, tokens[now, index]["slot"]] = -1
        counts[now] = 0
    return edges[:edge_count]


@inlined
def _token(
    tokens: np.ndarray, slots: np.ndarray, counts: np.ndarray, pool: int, node: int, state: int, word: int
) -> np.void:
    """The pool's token with this key, which is new and scores -inf if there was none."""
    mask = slots.shape[1] - 1
    slot = (node + 40503 * state + 7919 * word) * 2654435761 >> 12 & mask
    while slots[pool, slot] >= 0:
        token = tokens[pool, slots[pool, slot]]
        if token["node"] == node and token["state"] == state and token["word"] == word:
            return token
        slot = (slot + 1) & mask
    token = tokens[pool, counts[pool]]
    token["node"], token["state"], token["word"], token["slot"], token["score"] = (
        node,
        state,
        word,
        slot,
        -np.inf,
    )
    slots[pool, slot] = counts[pool]
    counts[pool] += 1
    return token


@inlined
def _record(edges: np.ndarray, index: int, token: np.void, target: int, frame: int, score: float) -> None:
    edge = edges[index]
    edge["source"], edge["target"], edge["word"] = token["origin"], target, token["word"]
    edge["frame"], edge["score"] = frame, score


@kernel
def _prune(tokens: np.ndarray, ahead: np.ndarray, margin: float, most_tokens: int) -> tuple[float, float]:
    """The best expected score, and the lowest that is within `margin` and among about `most_tokens`."""
    top = -np.inf
    for index in range(len(tokens)):
        top = max(top, tokens[index]["score"] + ahead[tokens[index]["node"]])
    if len(tokens) <= most_tokens:
        return top, top - margin
    histogram = np.zeros(_BINS, np.int64)
    for index in range(len(tokens)):
        below = (top - tokens[index]["score"] - ahead[tokens[index]["node"]]) / margin
        if 0 <= below < 1:
            histogram[int(below * _BINS)] += 1
    kept = bins = 0
    while bins < _BINS and kept < most_tokens:
        kept += histogram[bins]
        bins += 1
    return top, top - margin * bins / _BINS
