"""Interpolated modified Kneser-Ney (Chen and Goodman, 1998), with the conventions of KenLM's lmplz."""

import logging
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count, pairwise

import numpy as np

from lm.ngram.table import END, IMPOSSIBLE, MAX_ORDER, START, UNKNOWN, Level, contexts_of, encode, units_of
from lm.support.errors import InputError, some

log = logging.getLogger(__name__)

FALLBACK_DISCOUNTS = (0.0, 0.5, 1.0, 1.5)
_MARKERS = (UNKNOWN, START, END)
_START_ID, _END_ID = 1, 2


@dataclass(frozen=True)
class _Counts:
    """The distinct n-grams of one order."""

    codes: np.ndarray
    raw: np.ndarray  # how often each occurs
    suffixes: np.ndarray  # the index of each, less its first unit, in the order below


def estimate(
    sentences: Iterable[Sequence[str]], order: int, prune: Sequence[int] = ()
) -> tuple[list[str], list[Level]]:
    """The vocabulary and the n-grams. Those of order n seen at most prune[n - 1] times are left out."""
    thresholds = _thresholds(order, prune)
    vocabulary, text = _number(sentences)
    counts = _count(text, len(vocabulary), order)
    kept = [level.raw > threshold for level, threshold in zip(counts, thresholds, strict=True)]
    kept[0][: len(_MARKERS)] = True
    levels = _interpolate(counts, kept)
    if any(thresholds):
        return [vocabulary[unit] for unit in np.flatnonzero(kept[0])], _without_pruned(levels, kept)
    return vocabulary, levels


def _thresholds(order: int, prune: Sequence[int]) -> list[int]:
    if not 1 <= order <= MAX_ORDER:
        raise InputError(f"The order must be from 1 to {MAX_ORDER}, not {order}.")
    if len(prune) > order or any(lower > higher for lower, higher in pairwise([0, *prune])):
        raise InputError(
            f"Pruning takes at most {order} counts, one for each order, from 0 up and never falling, "
            f"such as 0 0 1; not {' '.join(map(str, prune))}."
        )
    return [*prune, *[max(prune, default=0)] * (order - len(prune))]


def _number(sentences: Iterable[Sequence[str]]) -> tuple[list[str], np.ndarray]:
    """The vocabulary, and the text as one run of ids with each sentence between its markers."""
    ids: dict[str, int] = defaultdict(count(len(_MARKERS)).__next__, zip(_MARKERS, count()))
    text = array("i")
    for sentence in sentences:
        if isinstance(sentence, str):
            raise TypeError("A sentence is a sequence of units, not a string: split it first.")
        if START in sentence or END in sentence:
            sentence = [unit for unit in sentence if unit not in (START, END)]
        text.fromlist([_START_ID, *map(ids.__getitem__, sentence), _END_ID])
    if len(text) == 2 * text.count(_START_ID):
        raise InputError("The text has no words to estimate a language model from.")
    if spaced := [repr(unit) for unit in ids if unit.encode().split() != [unit.encode()]]:
        raise InputError(f"A unit cannot be empty or hold white space: {some(spaced)}.")
    return list(ids), np.frombuffer(text, np.int32)


def _count(text: np.ndarray, units: int, order: int) -> list[_Counts]:
    raw = np.bincount(text, minlength=units)
    raw[_START_ID] = 0  # it is never predicted
    counts = [_Counts(encode(0, np.arange(units)), raw, np.zeros(units, np.int32))]
    ngram_at = text  # the index of the n-gram that starts at each position; -1 if the sentence ends first
    for n in range(2, order + 1):
        starts = np.flatnonzero((ngram_at[: 1 - n] >= 0) & (text[n - 1 :] != _START_ID)).astype(np.int32)
        codes = encode(ngram_at[starts], text[starts + (n - 1)])
        ranking = np.argsort(codes)
        codes, starts = codes[ranking], starts[ranking]
        is_new = np.diff(codes, prepend=-1) != 0
        firsts = np.flatnonzero(is_new)
        raw = np.diff(firsts, append=len(codes)).astype(np.int32)
        counts.append(_Counts(codes[firsts], raw, ngram_at[starts[firsts] + 1]))
        ngram_at = np.full(len(text), -1, np.int32)
        ngram_at[starts] = np.cumsum(is_new, dtype=np.int32) - 1
    return counts


def _adjusted(level: _Counts, above: _Counts) -> np.ndarray:
    """How many different units precede each n-gram; the raw count for those that begin with <s>."""
    preceding = np.bincount(above.suffixes, minlength=len(level.raw))
    return np.where(preceding > 0, preceding, level.raw)


def _discounts(adjusted: np.ndarray) -> tuple[float, ...] | None:
    """What is taken from counts of 0, 1, 2, and 3 or more; None if the text is too small to tell.

    D(k) = k - (k + 1) Y t(k + 1) / t(k), with Y = t(1) / (t(1) + 2 t(2)) and t(k) n-grams of count k.
    """
    t = np.bincount(np.minimum(adjusted, 5), minlength=5).tolist()
    if not all(t[1:4]):
        return None
    y = t[1] / (t[1] + 2 * t[2])
    discounts = [k - (k + 1) * y * t[k + 1] / t[k] for k in (1, 2, 3)]
    return (0.0, *discounts) if min(discounts) > 1e-9 else None


def _interpolate(counts: Sequence[_Counts], kept: Sequence[np.ndarray]) -> list[Level]:
    """P(u | c) = (a(cu) - D(a(cu))) / a(c.) + backoff(c) P(u | c less its first unit).

    `a` is the adjusted count, and backoff(c) the share of a(c.) that discounts and pruning took.
    Below the unigrams lies the uniform distribution over all units but <s>.
    """
    levels: list[Level] = []
    fallen_back = []
    probs = np.array([1 / (kept[0].sum() - 1)])
    for n, level in enumerate(counts, 1):
        adjusted = _adjusted(level, counts[n]) if n < len(counts) else level.raw
        discounts = _discounts(adjusted)
        if discounts is None:
            fallen_back.append(n)
        left = (adjusted - np.array(discounts or FALLBACK_DISCOUNTS)[np.minimum(adjusted, 3)]) * kept[n - 1]
        contexts = contexts_of(level.codes)
        totals = np.maximum(np.bincount(contexts, adjusted, len(probs)), 1)
        backoffs = 1 - np.bincount(contexts, left, len(probs)) / totals
        probs = left / totals[contexts] + backoffs[contexts] * probs[level.suffixes]
        if levels:
            levels[-1].backoffs[:] = np.log(backoffs)
        levels.append(Level(level.codes, np.log(probs).astype(np.float32), np.zeros(len(probs), np.float32)))
    levels[0].log_probs[_START_ID] = IMPOSSIBLE
    if fallen_back:
        log.warning(
            f"The text is too small or too regular to estimate discounts for order {some(fallen_back)}. "
            "Using the fallback discounts 0.5, 1 and 1.5 there."
        )
    return levels


def _without_pruned(levels: Sequence[Level], kept: Sequence[np.ndarray]) -> list[Level]:
    """Thresholds never fall, so the context and the units of a kept n-gram are kept too."""
    new_unit, new_context = np.cumsum(kept[0]) - 1, np.zeros(1, np.int64)
    pruned: list[Level] = []
    for level, keep in zip(levels, kept, strict=True):
        rows = np.flatnonzero(keep)
        codes = encode(new_context[contexts_of(level.codes[rows])], new_unit[units_of(level.codes[rows])])
        if pruned:
            ranking = np.argsort(codes)
            codes, rows = codes[ranking], rows[ranking]
        pruned.append(Level(codes, level.log_probs[rows], level.backoffs[rows]))
        new_context = np.zeros(len(keep), np.int64)
        new_context[rows] = np.arange(len(rows))
    return pruned
