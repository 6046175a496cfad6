"""The compiled prefix beam search.

A prefix has a score for the paths that end in a blank and one for those that end in its last token.
Both include the score of its text. With ⊕ for log_add, a frame with log-probabilities x gives

    blank'(p)   = (blank(p) ⊕ token(p)) + x[blank]
    token'(p)  ⊕= token(p) + x[last(p)]
    token'(pc) ⊕= (blank(p) if c == last(p) else blank(p) ⊕ token(p)) + x[c] + text(c | p)

That is CTC. A transducer has its own x for each prefix, and no repeats: all its paths count as `blank`.

Until the prefixes first outnumber the beam, nothing is pruned and the search is exact. From then on
a prefix must stay within a margin of the best, and of prefixes with the same future only the best is kept.
"""

from typing import Any, NamedTuple

import numpy as np

from e2e.search.arithmetic import log_add
from e2e.search.frames import FLOOR
from e2e.search.inlining import borrowing_kernel, inlined, widen
from e2e.search.prefixes.beam import BINS, NONE, WANTED, Beam
from e2e.search.text_score import State, Text, Weights, read_end, read_token, weigh

Record = Any
_SCATTER = np.uint64(0x9E3779B97F4A7C15)
_ALL_BUT_IMPOSSIBLE = -FLOOR / 2


class Rules(NamedTuple):
    blank: int
    text: Text
    weights: Weights
    margin: float
    """How far a prefix may fall behind the best."""
    shift: int
    """Prefixes have the same future if their text's state and their last 64 / shift tokens agree."""
    hope: np.ndarray
    """How much the text's score can be expected to rise with each label; -inf if that writes nothing."""


@borrowing_kernel
def search_ctc(beam: Beam, rules: Rules, log_probs: np.ndarray, rows: np.ndarray) -> bool:
    """Go on to the last frame and return True, or pause where prefixes want a row of neural scores.

    `rows` [prefixes, labels] are the weighted scores of the next token; with no columns, none are used.
    """
    progress = beam.progress[0]
    while progress.frame < len(log_probs):
        x = log_probs[progress.frame]
        margin = rules.margin if progress.pruning else _ALL_BUT_IMPOSSIBLE
        cutoff = _best_without_new_token(beam, x, rules.blank) - margin
        tried = _shortlist(beam, x, rules.hope, cutoff - beam.prefixes[0].score)
        if rows.shape[1] and tried and _want_rows(beam, cutoff - beam.promise[0]):
            return False
        count = 0
        for prefix in beam.prefixes[: progress.prefixes]:
            count += _carry_over(beam, prefix, count, x[rules.blank], x[prefix.last], cutoff)
        for prefix in beam.prefixes[: progress.prefixes]:
            count, cutoff = _extend(beam, rules, prefix, x, rows, tried, count, cutoff, margin)
        _select(beam, count, margin, rules.margin)
    return True


@borrowing_kernel
def step_transducer(
    beam: Beam, rules: Rules, log_probs: np.ndarray, rows: np.ndarray, seats: np.ndarray, moves: np.ndarray
) -> bool:
    """Go on by one frame, whose `log_probs` are [prefixes, labels], unless prefixes want `rows`.

    `moves` [2, width] gets where in the old beam each prefix comes from, and its new token or NONE.
    `seats` is scratch space, as long as the beam's steps.
    """
    progress, cutoff, promise = beam.progress[0], -np.inf, -np.inf
    old_steps, old = progress.steps, beam.prefixes[: progress.prefixes]
    margin = rules.margin if progress.pruning else _ALL_BUT_IMPOSSIBLE
    for index, prefix in enumerate(old):
        prefix.blank, seats[prefix.step] = prefix.score, index
        cutoff = max(cutoff, prefix.score + log_probs[index, rules.blank] - margin)
    if rows.shape[1]:
        for index in range(len(old)):
            if _shortlist(beam, log_probs[index], rules.hope, cutoff - old[index].score):
                promise = max(promise, beam.promise[0])
        if _want_rows(beam, cutoff - promise):
            return False
    count = 0
    for index, prefix in enumerate(old):
        count += _carry_over(beam, prefix, count, log_probs[index, rules.blank], -np.inf, cutoff)
    for index, prefix in enumerate(old):
        tried = _shortlist(beam, log_probs[index], rules.hope, cutoff - prefix.score)
        count, cutoff = _extend(beam, rules, prefix, log_probs[index], rows, tried, count, cutoff, margin)
    _select(beam, count, margin, rules.margin)
    for index, prefix in enumerate(beam.prefixes[: progress.prefixes]):
        is_new = prefix.step >= old_steps
        moves[0, index] = seats[prefix.parent if is_new else prefix.step]
        moves[1, index] = prefix.last if is_new else NONE
    return True


@inlined
def _carry_over(beam: Beam, prefix: Record, count: int, blank: float, repeat: float, cutoff: float) -> bool:
    """Make a candidate of the prefix as it is. Returns whether that adds to their `count`."""
    new = beam.candidates[count]
    beam.candidates[count] = prefix
    new.blank = prefix.score + blank
    new.token = prefix.token + repeat
    new.score = log_add(new.blank, new.token)
    return new.score >= cutoff and _enter(beam, count)


@inlined
def _extend(
    beam: Beam,
    rules: Rules,
    prefix: Record,
    x: np.ndarray,
    rows: np.ndarray,
    tried: int,
    count: int,
    cutoff: float,
    margin: float,
) -> tuple[int, float]:
    """Add the prefix with each of the `tried` tokens to the candidates. Returns the new count and cutoff."""
    for rank in range(tried):
        if prefix.score + beam.promise[rank] < cutoff or count == len(beam.candidates):
            break
        token = widen(beam.shortlist[rank])
        score = (prefix.blank if token == prefix.last else prefix.score) + x[token]
        if rows.shape[1]:
            score += rows[prefix.row, token]
        if score + rules.hope[token] < cutoff:
            continue
        terms, state = read_token(rules.text, _state(prefix), token)
        score += weigh(rules.weights, terms)
        if score >= cutoff:
            cutoff = max(cutoff, score - margin)
            _spawn(beam.candidates[count], prefix, token, score, state, rules.shift)
            count += _enter(beam, count)
    return count, cutoff


@inlined
def _state(prefix: Record) -> State:
    return widen(prefix.context), widen(prefix.node), widen(prefix.spotted)


@inlined
def _best_without_new_token(beam: Beam, x: np.ndarray, blank: int) -> float:
    """A score that the frame's best prefix is sure to reach."""
    best = -np.inf
    for index in range(beam.progress[0].prefixes):
        prefix = beam.prefixes[index]
        best = max(best, prefix.score + x[blank], prefix.token + x[prefix.last])
    return best


@inlined
def _shortlist(beam: Beam, x: np.ndarray, hope: np.ndarray, least: float) -> int:
    """Sort the most promising tokens into the shortlist, and return their number."""
    tried, room = 0, len(beam.shortlist) - 1
    for token in range(len(x)):
        promise = x[token] + hope[token]
        if promise >= least:
            rank = tried
            while rank > 0 and beam.promise[rank - 1] < promise:
                beam.promise[rank], beam.shortlist[rank] = beam.promise[rank - 1], beam.shortlist[rank - 1]
                rank -= 1
            beam.promise[rank], beam.shortlist[rank] = promise, token
            tried = min(tried + 1, room)
            if tried == room:
                least = beam.promise[room - 1]
    return tried


@inlined
def _want_rows(beam: Beam, least: float) -> bool:
    """Mark the prefixes that may be extended but have no row. Many die before they need one."""
    waiting = False
    for index in range(beam.progress[0].prefixes):
        prefix = beam.prefixes[index]
        if prefix.row < 0 and prefix.score >= least:
            prefix.row, waiting = WANTED, True
    return waiting


@inlined
def _spawn(new: Record, prefix: Record, token: int, score: float, state: State, shift: int) -> None:
    code = mix(np.uint64(token + 1))
    new.score = new.token = score
    new.blank = -np.inf
    new.key = mix(prefix.key + code)
    new.recent = (prefix.recent << np.uint64(shift)) + code
    new.context, new.node, new.spotted = state
    new.future = mix(mix(new.recent + np.uint64(state[0])) + np.uint64((state[1] << 32) + state[2]))
    new.last, new.parent, new.step, new.row = token, prefix.step, NONE, NONE


@inlined
def mix(value: np.uint64) -> np.uint64:
    """One step of a hash."""
    value *= _SCATTER
    return value ^ (value >> np.uint64(32))


@inlined
def _enter(beam: Beam, index: int) -> bool:
    """Whether candidate `index` needs a place of its own. If not, it has been merged into another."""
    new, progress, mask = beam.candidates[index], beam.progress[0], np.uint64(len(beam.slots) - 1)
    slot = (new.future if progress.pruning else new.key) & mask
    while beam.slots[slot] != NONE:
        old = beam.candidates[beam.slots[slot]]
        if old.key == new.key:
            old.token = log_add(old.token, new.token)
            old.score = log_add(old.score, new.token)
            return False
        if old.future == new.future and progress.pruning:
            new.place = old.place
            winner, loser = (new, old) if new.score > old.score else (old, new)
            if progress.rivals < len(beam.rivals) - len(beam.prefixes):  # `finish` needs the rest
                _note_rival(beam, winner, loser)
            beam.candidates[beam.slots[slot]] = winner
            return False
        slot = (slot + np.uint64(1)) & mask
    beam.slots[slot], new.place = index, slot
    return True


@inlined
def _note_rival(beam: Beam, winner: Record, loser: Record) -> None:
    progress = beam.progress[0]
    rival = beam.rivals[progress.rivals]
    rival.winner, rival.loser, rival.loss = (
        _step(beam, winner),
        _step(beam, loser),
        winner.score - loser.score,
    )
    progress.rivals += 1


@inlined
def _step(beam: Beam, prefix: Record) -> int:
    """Enter the prefix in the tree of steps, unless it is there."""
    if prefix.step == NONE:
        progress = beam.progress[0]
        step = beam.steps[progress.steps]
        step.key, step.parent, step.token = prefix.key, prefix.parent, prefix.last
        step.length = beam.steps[prefix.parent].length + 1
        prefix.step = progress.steps
        progress.steps += 1
    return prefix.step


@inlined
def _select(beam: Beam, count: int, margin: float, spread: float) -> None:
    """Make the best candidates the next frame's beam, by a counting sort on how far they are behind."""
    progress, bins, best = beam.progress[0], beam.bins, -np.inf
    for index in range(count):
        best = max(best, beam.candidates[index].score)
    for number in range(len(bins)):
        bins[number] = 0
    kept, scale = 0, (BINS - 1) / spread
    for index in range(count):
        candidate = beam.candidates[index]
        beam.slots[candidate.place] = NONE
        behind = best - candidate.score
        candidate.place = BINS + 1 if behind > margin else int(min(behind * scale + (behind > 0), BINS))
        bins[candidate.place] += 1
    for number in range(BINS + 1):
        bins[number], kept = kept, kept + bins[number]
    bins[BINS + 1] = len(beam.prefixes)
    progress.prefixes = min(kept, len(beam.prefixes))
    for index in range(count):
        candidate = beam.candidates[index]
        rank = bins[candidate.place]
        bins[candidate.place] += 1
        if rank < len(beam.prefixes):
            _step(beam, candidate)
            beam.prefixes[rank] = candidate
    progress.pruning |= count > len(beam.prefixes)
    progress.frame += 1


@borrowing_kernel
def finish(beam: Beam, text: Text, weights: Weights, end_scores: np.ndarray) -> tuple[int, bool]:
    """End the sentences, and make the others rivals of the best. Returns its step, and whether it may end."""
    prefixes, best = beam.prefixes[: beam.progress[0].prefixes], beam.prefixes[0]
    for index in range(len(prefixes)):
        prefix = prefixes[index]
        prefix.score += end_scores[index] + weigh(weights, read_end(text, _state(prefix)))
        if prefix.score > best.score:
            best = prefix
    for prefix in prefixes:
        if prefix.key != best.key and prefix.score > -np.inf:
            _note_rival(beam, best, prefix)
    return best.step, best.score > -np.inf
