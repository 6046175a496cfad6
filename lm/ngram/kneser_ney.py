"""Interpolated modified Kneser-Ney (Chen and Goodman, 1998), with the conventions of KenLM's lmplz."""

import logging
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count, pairwise

import numpy as np

from lm.ngram.table import (
    END,
    IMPOSSIBLE,
    MAX_ORDER,
    START,
    UNKNOWN,
    NgramLevel,
    contexts_of,
    encode,
    units_of,
)
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

FALLBACK_DISCOUNTS = (0.0, 0.5, 1.0, 1.5)
_MAX_SMALL_VOCABULARY = 256
_MARKERS = (UNKNOWN, START, END)
_START_ID = 1
_END_ID = 2


@dataclass(frozen=True)
class _Counts:
    """The distinct n-grams of one order."""

    codes: np.ndarray
    raw: np.ndarray  # how often each occurs
    suffixes: np.ndarray  # the index, among the (n-1)-grams, of each n-gram without its first unit


def estimate(
    sentences: Iterable[Sequence[str]], order: int, prune: Sequence[int] = ()
) -> tuple[list[str], list[NgramLevel]]:
    """Return the vocabulary and the n-grams of each order, without those seen at most prune[n - 1] times."""
    thresholds = _thresholds(order, prune)
    vocabulary, text = _to_ids(sentences)
    counts = _count_ngrams(text, len(vocabulary), order)
    kept = [level.raw > threshold for level, threshold in zip(counts, thresholds, strict=True)]
    kept[0][: len(_MARKERS)] = True
    levels = _interpolate(counts, kept)
    if any(thresholds):
        return [vocabulary[unit] for unit in np.flatnonzero(kept[0])], _without_pruned(levels, kept)
    return vocabulary, levels


def _thresholds(order: int, prune: Sequence[int]) -> list[int]:
    """Return the count cut-off of each order. The last one given holds for the higher orders."""
    if not 1 <= order <= MAX_ORDER:
        raise InputError(f"The order must be from 1 to {MAX_ORDER}, not {order}.")
    if len(prune) > order or any(lower > higher for lower, higher in pairwise([0, *prune])):
        raise InputError(
            f"Pruning takes at most {order} counts, one for each order, from 0 up and never falling, "
            f"such as 0 0 1; not {' '.join(map(str, prune))}."
        )
    return [*prune, *[max(prune, default=0)] * (order - len(prune))]


def _to_ids(sentences: Iterable[Sequence[str]]) -> tuple[list[str], np.ndarray]:
    """Return the vocabulary, and the text as one array of ids with each sentence between <s> and </s>."""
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
    if invalid := [repr(unit) for unit in ids if unit.encode().split() != [unit.encode()]]:
        raise InputError(f"A unit cannot be empty or hold white space: {abbreviated_list(invalid)}.")
    return list(ids), np.frombuffer(text, np.int32)


def _count_ngrams(text: np.ndarray, units: int, order: int) -> list[_Counts]:
    """Count the n-grams of each order by sorting. `units` is the size of the vocabulary."""
    raw = np.bincount(text, minlength=units)
    raw[_START_ID] = 0  # it is never predicted
    counts = [_Counts(encode(0, np.arange(units)), raw, np.zeros(units, np.int32))]
    ngram_at = text  # the index of the n-gram that starts at each position; -1 if the sentence ends first
    for n in range(2, order + 1):
        starts = np.flatnonzero((ngram_at[: 1 - n] >= 0) & (text[n - 1 :] != _START_ID)).astype(np.int32)
        codes = encode(ngram_at[starts], text[starts + (n - 1)])
        sort_order = np.argsort(codes)
        codes = codes[sort_order]
        starts = starts[sort_order]
        is_new = np.diff(codes, prepend=-1) != 0
        firsts = np.flatnonzero(is_new)
        raw = np.diff(firsts, append=len(codes)).astype(np.int32)
        counts.append(_Counts(codes[firsts], raw, ngram_at[starts[firsts] + 1]))
        ngram_at = np.full(len(text), -1, np.int32)
        ngram_at[starts] = np.cumsum(is_new, dtype=np.int32) - 1
    return counts


def _continuation_counts(level: _Counts, next_order: _Counts) -> np.ndarray:
    """Return the adjusted counts: how many different units precede each n-gram.

    An n-gram that begins with <s> keeps its raw count.
    """
    preceding = np.bincount(next_order.suffixes, minlength=len(level.raw))
    return np.where(preceding > 0, preceding, level.raw)


def _discounts(adjusted: np.ndarray) -> tuple[float, ...] | None:
    """Return the discounts for counts of 0, 1, 2, and 3 or more, or None if the text is too small.

    D(k) = k - (k + 1) Y t(k + 1) / t(k), with Y = t(1) / (t(1) + 2 t(2)) and t(k) n-grams of count k.
    """
    t = np.bincount(np.minimum(adjusted, 5), minlength=5).tolist()
    if not all(t[1:4]):
        return None
    y = t[1] / (t[1] + 2 * t[2])
    discounts = [k - (k + 1) * y * t[k + 1] / t[k] for k in (1, 2, 3)]
    return (0.0, *discounts) if min(discounts) > 1e-9 else None


def _interpolate(counts: Sequence[_Counts], kept: Sequence[np.ndarray]) -> list[NgramLevel]:
    """Return the interpolated probabilities and back-off weights of each order.

    P(u | c) = (a(cu) - D(a(cu))) / a(c.) + backoff(c) P(u | c less its first unit).

    `a` is the adjusted count, and backoff(c) the share of a(c.) that discounts and pruning took.
    Below the unigrams lies the uniform distribution over all units but <s>.
    """
    levels: list[NgramLevel] = []
    fallback_orders = []
    probs = np.array([1 / (kept[0].sum() - 1)])
    for n, level in enumerate(counts, 1):
        adjusted = _continuation_counts(level, counts[n]) if n < len(counts) else level.raw
        discounts = _discounts(adjusted)
        if discounts is None:
            fallback_orders.append(n)
        discounted = adjusted - np.array(discounts or FALLBACK_DISCOUNTS)[np.minimum(adjusted, 3)]
        discounted[~kept[n - 1]] = 0
        contexts = contexts_of(level.codes)
        totals = np.maximum(np.bincount(contexts, adjusted, len(probs)), 1)
        backoffs = 1 - np.bincount(contexts, discounted, len(probs)) / totals
        probs = discounted / totals[contexts] + backoffs[contexts] * probs[level.suffixes]
        if levels:
            levels[-1].backoffs[:] = np.log(backoffs)
        levels.append(
            NgramLevel(level.codes, np.log(probs).astype(np.float32), np.zeros(len(probs), np.float32))
        )
    levels[0].log_probs[_START_ID] = IMPOSSIBLE
    # Estimating discounts needs low continuation counts, which the unigrams of a small vocabulary, such as
    # an alphabet, lack even in a large text. That fallback deserves no warning.
    is_expected = fallback_orders == [1] and len(counts) > 1 and len(kept[0]) <= _MAX_SMALL_VOCABULARY
    if fallback_orders and not is_expected:
        log.warning(
            "The text is too small or too regular to estimate discounts for order "
            f"{abbreviated_list(fallback_orders)}. Using the fallback discounts 0.5, 1 and 1.5 there."
        )
    return levels


def _without_pruned(levels: Sequence[NgramLevel], kept: Sequence[np.ndarray]) -> list[NgramLevel]:
    """Remove the pruned n-grams and renumber the rest.

    Cut-offs never fall with the order, so the context and the units of a kept n-gram are kept too.
    """
    new_unit = np.cumsum(kept[0]) - 1
    new_context = np.zeros(1, np.int64)
    pruned: list[NgramLevel] = []
    for level, keep in zip(levels, kept, strict=True):
        rows = np.flatnonzero(keep)
        codes = encode(new_context[contexts_of(level.codes[rows])], new_unit[units_of(level.codes[rows])])
        if pruned:
            sort_order = np.argsort(codes)
            codes = codes[sort_order]
            rows = rows[sort_order]
        pruned.append(NgramLevel(codes, level.log_probs[rows], level.backoffs[rows]))
        new_context = np.zeros(len(keep), np.int64)
        new_context[rows] = np.arange(len(rows))
    return pruned
