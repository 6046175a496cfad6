"""The compiled kernels of CTC prefix beam search (Hannun et al., 2014) and RNN-T beam search.

A prefix p has one score for its paths that end in a blank, and one for those that end in its last token. Both
include its shallow fusion score. With ⊕ for log_add, a frame with log-probabilities x gives::

    blank'(p)   = (blank(p) ⊕ token(p)) + x[blank]
    token'(p)  ⊕= token(p) + x[last(p)]
    token'(pc) ⊕= (blank(p) if c == last(p) else blank(p) ⊕ token(p)) + x[c] + fusion(c | p)

That is CTC. In a transducer each prefix has its own x, and tokens do not repeat over frames, so all paths
count as ending in a blank.

Until the prefixes first outnumber the beam, nothing is pruned and the search is exact. From then on there is
threshold pruning by a margin, histogram pruning to the beam's width, and hypothesis recombination: of the
prefixes with the same fusion state and the same last few tokens, only the best is kept.
"""

from typing import Any, NamedTuple

import numpy as np

from e2e.search.fusion_kernels import (
    FusionState,
    FusionTables,
    FusionWeights,
    score_end,
    score_token,
    weighted_sum,
)
from e2e.search.inlining import as_int64, borrowing_kernel, inlined
from e2e.search.log_math import log_add
from e2e.search.log_probs import LOG_PROB_FLOOR
from e2e.search.prefixes.beam import BINS, NONE, WANTED, Beam

Record = Any
"""One `PREFIX` record. In a kernel it is a view, so assigning to a field changes its array."""
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2 ** 64 over the golden ratio
_EXACT_SEARCH_MARGIN = -LOG_PROB_FLOOR / 2  # prunes only the paths through a label of probability zero


class KernelConfig(NamedTuple):
    """The constants of a search, which all its utterances share."""

    blank: int
    tables: FusionTables
    weights: FusionWeights
    margin: float
    """The pruning threshold: how many nats a prefix may fall behind the best."""
    suffix_shift: int
    """The bits by which each token shifts the suffix hash, so that it covers 64 / that many tokens."""
    expected_bonus: np.ndarray
    """An optimistic estimate of each label's fusion score, for pruning. It is -inf if a label has no text."""


@borrowing_kernel
def search_ctc(beam: Beam, config: KernelConfig, log_probs: np.ndarray, lm_scores: np.ndarray) -> bool:
    """Run CTC prefix beam search from the beam's next frame to the end of `log_probs`, and return True.

    `lm_scores` [rows, labels] are the neural LM's weighted scores of the next token, and have no columns if
    there is no such LM. If a prefix needs a row that it lacks, the search pauses and returns False.
    """
    progress = beam.progress[0]
    while progress.frame < len(log_probs):
        x = log_probs[progress.frame]
        margin = config.margin if progress.pruning else _EXACT_SEARCH_MARGIN
        cutoff = _best_without_new_token(beam, x, config.blank) - margin
        shortlist_size = _fill_shortlist(beam, x, config.expected_bonus, cutoff - beam.prefixes[0].score)
        if (
            lm_scores.shape[1]
            and shortlist_size
            and _request_lm_scores(beam, cutoff - beam.shortlist_scores[0])
        ):
            return False
        count = 0
        for prefix in beam.prefixes[: progress.beam_size]:
            count += _add_unextended(beam, prefix, count, x[config.blank], x[prefix.last_token], cutoff)
        for prefix in beam.prefixes[: progress.beam_size]:
            count, cutoff = _add_extensions(
                beam, config, prefix, x, lm_scores, shortlist_size, count, cutoff, margin
            )
        _prune(beam, count, margin, config.margin)
    return True


@borrowing_kernel
def step_transducer(
    beam: Beam,
    config: KernelConfig,
    log_probs: np.ndarray,
    lm_scores: np.ndarray,
    rank_of_node: np.ndarray,
    backpointers: np.ndarray,
) -> bool:
    """Advance an RNN-T beam search by one frame, whose `log_probs` are [prefixes, labels], and return True.

    Like `search_ctc`, it returns False instead if a prefix lacks its row of `lm_scores`.

    `backpointers` [2, width] is filled with each new prefix's rank in the old beam, and with its new token
    or NONE. Where two paths to a prefix were summed, they follow the likelier. `rank_of_node` is scratch
    space, as long as the beam's tree.
    """
    progress = beam.progress[0]
    cutoff = -np.inf
    best_token_score = -np.inf
    old = beam.prefixes[: progress.beam_size]
    margin = config.margin if progress.pruning else _EXACT_SEARCH_MARGIN
    for index, prefix in enumerate(old):
        prefix.blank_score = prefix.score
        rank_of_node[prefix.node] = index
        cutoff = max(cutoff, prefix.score + log_probs[index, config.blank] - margin)
    if lm_scores.shape[1]:
        for index in range(len(old)):
            if _fill_shortlist(beam, log_probs[index], config.expected_bonus, cutoff - old[index].score):
                best_token_score = max(best_token_score, beam.shortlist_scores[0])
        if _request_lm_scores(beam, cutoff - best_token_score):
            return False
    count = 0
    for index, prefix in enumerate(old):
        count += _add_unextended(beam, prefix, count, log_probs[index, config.blank], -np.inf, cutoff)
    for index, prefix in enumerate(old):
        shortlist_size = _fill_shortlist(beam, log_probs[index], config.expected_bonus, cutoff - prefix.score)
        count, cutoff = _add_extensions(
            beam, config, prefix, log_probs[index], lm_scores, shortlist_size, count, cutoff, margin
        )
    _prune(beam, count, margin, config.margin)
    for index, prefix in enumerate(beam.prefixes[: progress.beam_size]):
        was_extended = prefix.token_score > prefix.blank_score
        backpointers[0, index] = rank_of_node[prefix.parent if was_extended else prefix.node]
        backpointers[1, index] = prefix.last_token if was_extended else NONE
    return True


@inlined
def _add_unextended(
    beam: Beam, prefix: Record, count: int, blank: float, repeat: float, cutoff: float
) -> bool:
    """Make the unextended prefix candidate number `count`. Return whether it takes a new place.

    `blank` and `repeat` are the frame's log-probabilities of the blank and of the prefix's last token.
    """
    new = beam.candidates[count]
    beam.candidates[count] = prefix
    new.blank_score = prefix.score + blank
    new.token_score = prefix.token_score + repeat
    new.score = log_add(new.blank_score, new.token_score)
    return new.score >= cutoff and _insert_or_merge(beam, count)


@inlined
def _add_extensions(
    beam: Beam,
    config: KernelConfig,
    prefix: Record,
    x: np.ndarray,
    lm_scores: np.ndarray,
    shortlist_size: int,
    count: int,
    cutoff: float,
    margin: float,
) -> tuple[int, float]:
    """Add the prefix's extensions by the shortlisted tokens to the candidates. Return their count and cutoff.

    `cutoff` is the lowest score that survives pruning. It rises as better candidates are found.
    """
    for rank in range(shortlist_size):
        if prefix.score + beam.shortlist_scores[rank] < cutoff or count == len(beam.candidates):
            break
        token = as_int64(beam.shortlist[rank])
        score = (prefix.blank_score if token == prefix.last_token else prefix.score) + x[token]
        if lm_scores.shape[1]:
            score += lm_scores[prefix.lm_row, token]
        if score + config.expected_bonus[token] < cutoff:
            continue
        terms, state = score_token(config.tables, _fusion_state(prefix), token)
        score += weighted_sum(config.weights, terms)
        if score >= cutoff:
            cutoff = max(cutoff, score - margin)
            _fill_extension(beam.candidates[count], prefix, token, score, state, config.suffix_shift)
            count += _insert_or_merge(beam, count)
    return count, cutoff


@inlined
def _fusion_state(prefix: Record) -> FusionState:
    """Return the prefix's shallow fusion state."""
    return as_int64(prefix.lm_state), as_int64(prefix.lookahead_node), as_int64(prefix.hotword_node)


@inlined
def _best_without_new_token(beam: Beam, x: np.ndarray, blank: int) -> float:
    """Return a lower bound on the best score after this frame, from the prefixes that add no token."""
    best = -np.inf
    for index in range(beam.progress[0].beam_size):
        prefix = beam.prefixes[index]
        best = max(best, prefix.score + x[blank], prefix.token_score + x[prefix.last_token])
    return best


@inlined
def _fill_shortlist(beam: Beam, x: np.ndarray, expected_bonus: np.ndarray, min_score: float) -> int:
    """Fill the shortlist with the best tokens that reach `min_score`, in order. Return their number."""
    shortlist_size = 0
    capacity = len(beam.shortlist) - 1
    for token in range(len(x)):
        estimate = x[token] + expected_bonus[token]
        if estimate >= min_score:
            rank = shortlist_size
            while rank > 0 and beam.shortlist_scores[rank - 1] < estimate:
                beam.shortlist_scores[rank] = beam.shortlist_scores[rank - 1]
                beam.shortlist[rank] = beam.shortlist[rank - 1]
                rank -= 1
            beam.shortlist_scores[rank] = estimate
            beam.shortlist[rank] = token
            shortlist_size = min(shortlist_size + 1, capacity)
            if shortlist_size == capacity:
                min_score = beam.shortlist_scores[capacity - 1]
    return shortlist_size


@inlined
def _request_lm_scores(beam: Beam, min_score: float) -> bool:
    """Mark the prefixes that reach `min_score` and lack neural LM scores. Return whether there are any.

    The scores are computed lazily, because many prefixes are pruned before they could be extended.
    """
    waiting = False
    for index in range(beam.progress[0].beam_size):
        prefix = beam.prefixes[index]
        if prefix.lm_row < 0 and prefix.score >= min_score:
            prefix.lm_row = WANTED
            waiting = True
    return waiting


@inlined
def _fill_extension(
    new: Record, prefix: Record, token: int, score: float, state: FusionState, suffix_shift: int
) -> None:
    """Fill the record `new` with `prefix` extended by `token`."""
    code = hash_mix(np.uint64(token + 1))
    new.score = new.token_score = score
    new.blank_score = -np.inf
    new.key = hash_mix(prefix.key + code)
    new.suffix_hash = (prefix.suffix_hash << np.uint64(suffix_shift)) + code
    new.lm_state, new.lookahead_node, new.hotword_node = state
    new.recombination_key = hash_mix(
        hash_mix(new.suffix_hash + np.uint64(state[0])) + np.uint64((state[1] << 32) + state[2])
    )
    new.last_token = token
    new.parent = prefix.node
    new.node = NONE
    new.lm_row = NONE


@inlined
def hash_mix(value: np.uint64) -> np.uint64:
    """Return a multiplicative hash of a 64-bit value."""
    value *= _HASH_MULTIPLIER
    return value ^ (value >> np.uint64(32))


@inlined
def _insert_or_merge(beam: Beam, index: int) -> bool:
    """Put candidate `index` into the hash table. Return True if it is new, and False if it was merged.

    The paths of equal prefixes are summed. Different prefixes with the same recombination key are recombined:
    the better one stays, and the other goes into the lattice.
    """
    new = beam.candidates[index]
    progress = beam.progress[0]
    mask = np.uint64(len(beam.slots) - 1)
    slot = (new.recombination_key if progress.pruning else new.key) & mask
    while beam.slots[slot] != NONE:
        old = beam.candidates[beam.slots[slot]]
        if old.key == new.key:
            old.token_score = log_add(old.token_score, new.token_score)
            old.score = log_add(old.score, new.token_score)
            old.parent = new.parent  # the parent may have left the beam and come back as another node
            return False
        if old.recombination_key == new.recombination_key and progress.pruning:
            new.slot = old.slot
            winner, loser = (new, old) if new.score > old.score else (old, new)
            # `finish` needs room for one more entry for each prefix of the beam.
            if progress.recombination_count < len(beam.recombinations) - len(beam.prefixes):
                _record_recombination(beam, winner, loser)
            beam.candidates[beam.slots[slot]] = winner
            return False
        slot = (slot + np.uint64(1)) & mask
    beam.slots[slot] = index
    new.slot = slot
    return True


@inlined
def _record_recombination(beam: Beam, winner: Record, loser: Record) -> None:
    """Record in the lattice that `loser` was recombined into `winner`."""
    progress = beam.progress[0]
    recombination = beam.recombinations[progress.recombination_count]
    recombination.winner = _tree_node(beam, winner)
    recombination.loser = _tree_node(beam, loser)
    recombination.score_gap = winner.score - loser.score
    progress.recombination_count += 1


@inlined
def _tree_node(beam: Beam, prefix: Record) -> int:
    """Return the prefix's node in the traceback tree, adding it if it has none."""
    if prefix.node == NONE:
        progress = beam.progress[0]
        node = beam.tree[progress.tree_size]
        node.key = prefix.key
        node.parent = prefix.parent
        node.token = prefix.last_token
        node.length = beam.tree[prefix.parent].length + 1
        prefix.node = progress.tree_size
        progress.tree_size += 1
    return prefix.node


@inlined
def _prune(beam: Beam, count: int, margin: float, spread: float) -> None:
    """Make the best of `count` candidates the next frame's beam, by histogram pruning.

    This is a counting sort on the distance from the best score. Bin 0 holds the best alone, the bins up to
    BINS cover `spread` nats, and the last holds the candidates that are over `margin` behind.
    """
    progress = beam.progress[0]
    bins = beam.bins
    best = -np.inf
    for index in range(count):
        best = max(best, beam.candidates[index].score)
    for number in range(len(bins)):
        bins[number] = 0
    kept = 0
    scale = (BINS - 1) / spread
    for index in range(count):
        candidate = beam.candidates[index]
        beam.slots[candidate.slot] = NONE
        behind = best - candidate.score
        candidate.slot = BINS + 1 if behind > margin else int(min(behind * scale + (behind > 0), BINS))
        bins[candidate.slot] += 1
    # Turn each bin's count into the rank of its first candidate.
    for number in range(BINS + 1):
        bins[number], kept = kept, kept + bins[number]
    bins[BINS + 1] = len(beam.prefixes)
    progress.beam_size = min(kept, len(beam.prefixes))
    for index in range(count):
        candidate = beam.candidates[index]
        rank = bins[candidate.slot]
        bins[candidate.slot] += 1
        if rank < len(beam.prefixes):
            _tree_node(beam, candidate)
            beam.prefixes[rank] = candidate
    progress.pruning |= count > len(beam.prefixes)
    progress.frame += 1


@borrowing_kernel
def finish(
    beam: Beam, tables: FusionTables, weights: FusionWeights, end_scores: np.ndarray
) -> tuple[int, bool]:
    """Add the end-of-sentence scores, and record every other prefix as recombined into the best.

    Returns the best prefix's tree node, and whether it may end, which a closed vocabulary can forbid.
    """
    prefixes = beam.prefixes[: beam.progress[0].beam_size]
    best = beam.prefixes[0]
    for index in range(len(prefixes)):
        prefix = prefixes[index]
        prefix.score += end_scores[index] + weighted_sum(weights, score_end(tables, _fusion_state(prefix)))
        if prefix.score > best.score:
            best = prefix
    for prefix in prefixes:
        if prefix.key != best.key and prefix.score > -np.inf:
            _record_recombination(beam, best, prefix)
    return best.node, best.score > -np.inf
