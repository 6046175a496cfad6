"""Viterbi beam search by token passing (Young, Russell and Thornton, 1989) over a lexicon tree.

Tokens recombine when they agree in node, LM state and word label. A token keeps the LM state from before
its word until it reaches a junction, which is a non-emitting node between words. So different word histories
recombine only there. Every arrival at a junction, whether it wins or not, becomes a lattice edge.
"""

from typing import NamedTuple

import numpy as np

from e2e.baselines.hmm.decoding_lm import LmAutomaton, lm_step
from e2e.baselines.hmm.gmm import SenoneScorer, emission
from e2e.baselines.hmm.graph import NO_WORD
from e2e.baselines.hmm.lattice import EDGE, END, ORIGIN
from e2e.baselines.hmm.lexicon_tree import AFTER_SILENCE, BEFORE_SILENCE, JUNCTION, START, LexiconTree
from e2e.baselines.hmm.trellis import enlarged
from e2e.search.inlining import inlined
from lm.support.jit import kernel

# A token's fields are its tree `node`, its LM `state`, the `word` label that it has passed (or NO_WORD), the
# LM state `after` that word, the lattice node `origin` where the word began, and its hash table `slot`.
_TOKEN = np.dtype(
    [*((name, "i4") for name in ("node", "state", "word", "after", "origin", "slot")), ("score", "f8")], True
)
_HISTOGRAM_BINS = 256
_WORD_END_BEAM_FRACTION = 0.7  # tokens that reach a junction are pruned with this share of the score beam


class SearchWeights(NamedTuple):
    """The weights of the search.

    `acoustic` is the acoustic scale. Passing the label of word w adds lm * log P(w | history) + words[w].
    look_ahead[n] is the weighted LM look-ahead score of node n, which is used only for pruning.
    """

    acoustic: float
    lm: float
    words: np.ndarray
    look_ahead: np.ndarray


@kernel
def search(
    tree: LexiconTree,
    automaton: LmAutomaton,
    weights: SearchWeights,
    scorer: SenoneScorer,
    inputs: np.ndarray,
    score_beam: float,
    max_active: int,
) -> np.ndarray:
    """Decode one clip, and return the edges of its word lattice in order of time.

    There are two pools of tokens, for the current frame and the next. Step t passes the tokens that have
    consumed t frames along their arcs. A token that reaches an emitting node consumes frame t and goes into
    the next pool. One that reaches a non-emitting node is appended to the current pool.
    """
    capacity = 8 * max_active + 4096
    tokens = np.empty((2, capacity), _TOKEN)
    counts = np.zeros(2, np.int64)
    slots = np.full((2, 1 << int(np.log2(capacity) + 2)), -1, np.int32)
    # Each senone's scaled emission score is computed once for each frame.
    emissions = np.empty(len(scorer.stay))
    emission_frames = np.full(len(scorer.stay), -1)
    edges = np.empty(capacity, EDGE)
    edge_count = 0
    lattice_nodes = END + 1
    start_token = _find_or_add_token(tokens, slots, counts, 0, START, automaton.start, NO_WORD)
    start_token["score"] = 0.0
    start_token["origin"] = ORIGIN
    start_token["after"] = automaton.start

    for t in range(len(inputs) + 1):
        now = t % 2
        following = (t + 1) % 2
        ended = t == len(inputs)
        if edge_count + capacity > len(edges):
            edges = enlarged(edges, edge_count + capacity)
        best, threshold = _pruning_threshold(
            tokens[now, : counts[now]], weights.look_ahead, score_beam, max_active
        )
        threshold = -np.inf if ended else threshold
        word_end_threshold = -np.inf if ended else max(threshold, best - _WORD_END_BEAM_FRACTION * score_beam)
        next_threshold = -np.inf
        index = 0
        while index < counts[now]:
            token = tokens[now, index]
            node = token["node"]
            state = int(token["state"])
            senone = tree.senones[token["node"]]
            index += 1
            if token["score"] + weights.look_ahead[node] < threshold:
                continue
            # After the last frame, tokens at a word boundary end the sentence.
            if ended and node in (BEFORE_SILENCE, AFTER_SILENCE) and edge_count < len(edges):
                log_prob, _ = lm_step(automaton, state, automaton.end)
                if log_prob > -np.inf:
                    _write_edge(edges, edge_count, token, END, t, token["score"] + weights.lm * log_prob)
                    edge_count += 1

            # An emitting node gets one extra iteration, before its first arc, for its self-loop.
            for arc in range(tree.offsets[node] - (senone >= 0), tree.offsets[node + 1]):
                is_self_loop = arc < tree.offsets[node]
                target = node if is_self_loop else tree.targets[arc]
                score = token["score"]
                word = int(token["word"])
                after = int(token["after"])
                if senone >= 0:
                    score += weights.acoustic * (
                        scorer.stay[senone] if is_self_loop else scorer.leave[senone]
                    )
                if not is_self_loop and tree.words[arc] != NO_WORD:
                    word = int(tree.words[arc])
                    log_prob, after = lm_step(automaton, state, word)
                    if log_prob == -np.inf:
                        continue
                    score += weights.lm * log_prob + weights.words[word]

                target_senone = tree.senones[target]
                look_ahead = weights.look_ahead[target]
                pool = following if target_senone >= 0 else now
                # A full pool takes no further token, whatever its score.
                if counts[pool] == capacity or (not is_self_loop and score + look_ahead < threshold):
                    continue
                if target_senone >= 0:
                    if ended:
                        continue
                    if emission_frames[target_senone] != t:
                        emissions[target_senone] = weights.acoustic * emission(
                            scorer, target_senone, inputs, t
                        )
                        emission_frames[target_senone] = t
                    score += emissions[target_senone]
                    if score + look_ahead < next_threshold:
                        continue
                    next_threshold = max(next_threshold, score + look_ahead - score_beam)
                # Recombine. At a junction the token takes its new LM state, and adds a lattice edge.
                if target_senone != JUNCTION:
                    merged = _find_or_add_token(tokens, slots, counts, pool, target, state, word)
                    if score > merged["score"]:
                        merged["score"] = score
                        merged["origin"] = token["origin"]
                        merged["after"] = after
                elif score + look_ahead >= word_end_threshold and edge_count < len(edges):
                    merged = _find_or_add_token(tokens, slots, counts, pool, target, after, NO_WORD)
                    if merged["score"] == -np.inf:
                        merged["origin"] = lattice_nodes
                        merged["after"] = after
                        lattice_nodes += 1
                    merged["score"] = max(merged["score"], score)
                    _write_edge(edges, edge_count, token, merged["origin"], t, score)
                    edge_count += 1

        for index in range(counts[now]):
            slots[now, tokens[now, index]["slot"]] = -1
        counts[now] = 0
    return edges[:edge_count]


@inlined
def _find_or_add_token(
    tokens: np.ndarray, slots: np.ndarray, counts: np.ndarray, pool: int, node: int, state: int, word: int
) -> np.void:
    """Return the pool's token with this node, LM state and word. A new token has the score -inf."""
    mask = slots.shape[1] - 1
    # This is multiplicative hashing (Knuth), whose constants only need to scatter the keys.
    slot = (node + 40503 * state + 7919 * word) * 2654435761 >> 12 & mask
    while slots[pool, slot] >= 0:
        token = tokens[pool, slots[pool, slot]]
        if token["node"] == node and token["state"] == state and token["word"] == word:
            return token
        slot = (slot + 1) & mask
    token = tokens[pool, counts[pool]]
    token["node"] = node
    token["state"] = state
    token["word"] = word
    token["slot"] = slot
    token["score"] = -np.inf
    slots[pool, slot] = counts[pool]
    counts[pool] += 1
    return token


@inlined
def _write_edge(edges: np.ndarray, index: int, token: np.void, target: int, frame: int, score: float) -> None:
    """Write the lattice edge of the word or silence that `token` has just ended."""
    edge = edges[index]
    edge["source"] = token["origin"]
    edge["target"] = target
    edge["word"] = token["word"]
    edge["frame"] = frame
    edge["score"] = score


@kernel
def _pruning_threshold(
    tokens: np.ndarray, look_ahead: np.ndarray, score_beam: float, max_active: int
) -> tuple[float, float]:
    """Return the best score with look-ahead, and the threshold for beam and histogram pruning.

    The threshold is `score_beam` below the best, or higher if more than about `max_active` tokens would
    pass.
    """
    best = -np.inf
    for index in range(len(tokens)):
        best = max(best, tokens[index]["score"] + look_ahead[tokens[index]["node"]])
    if len(tokens) <= max_active:
        return best, best - score_beam
    histogram = np.zeros(_HISTOGRAM_BINS, np.int64)
    for index in range(len(tokens)):
        below = (best - tokens[index]["score"] - look_ahead[tokens[index]["node"]]) / score_beam
        if 0 <= below < 1:
            histogram[int(below * _HISTOGRAM_BINS)] += 1
    kept = bins = 0
    while bins < _HISTOGRAM_BINS and kept < max_active:
        kept += histogram[bins]
        bins += 1
    return best, best - score_beam * bins / _HISTOGRAM_BINS
