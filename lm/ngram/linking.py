"""Turning the sections of an ARPA file, in any order, into sorted levels that point at their contexts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lm.ngram.table import LN10, NgramLevel, encode
from lm.support.errors import InputError

_CHUNK_NGRAMS = 1 << 19


@dataclass(frozen=True)
class ArpaSection:
    """The n-grams of one order, as an ARPA file lists them."""

    units: np.ndarray  # int32 [n-grams, order]
    values: np.ndarray  # float32 [n-grams, 2]: log10 of the probability and of the back-off weight


def link(sections: list[ArpaSection], vocabulary: Sequence[str]) -> Iterator[NgramLevel]:
    """Yield a level for each order, restoring pruned contexts. Empties `sections` to save memory."""
    unigrams = sections.pop(0)
    yield _level(encode(0, unigrams.units[:, 0]), unigrams.values)
    # For each n-gram of a higher order, the index of its prefix in the last level that was yielded.
    prefixes = [section.units[:, 0] for section in sections]
    while sections:
        n = sections[0].units.shape[1]
        level = _sorted_level(sections.pop(0), prefixes.pop(0), vocabulary)
        next_prefixes = [
            (prefix, later.units[:, n - 1]) for prefix, later in zip(prefixes, sections, strict=True)
        ]
        prefixes = [_locate(level.codes, *pair) for pair in next_prefixes]
        if any((found < 0).any() for found in prefixes):
            absent = [encode(*pair)[found < 0] for pair, found in zip(next_prefixes, prefixes, strict=True)]
            level = _with_contexts(level, np.unique(np.concatenate(absent)))
            prefixes = [_locate(level.codes, *pair) for pair in next_prefixes]
        del next_prefixes
        yield level


def _level(codes: np.ndarray, values: np.ndarray) -> NgramLevel:
    return NgramLevel(codes, values[:, 0] * LN10, values[:, 1] * LN10)


def _sorted_level(section: ArpaSection, contexts: np.ndarray, vocabulary: Sequence[str]) -> NgramLevel:
    """Sort one order's n-grams by their codes, and refuse duplicates."""
    codes = encode(contexts, section.units[:, -1])
    sort_order = np.argsort(codes)
    codes = codes[sort_order]
    if len(duplicates := np.flatnonzero(codes[1:] == codes[:-1])):
        ngram = [vocabulary[unit] for unit in section.units[sort_order[duplicates[0]]]]
        raise InputError(f"the {len(ngram)}-gram {' '.join(ngram)[:60]!r} is listed twice. Remove one.")
    return _level(codes, section.values.take(sort_order, axis=0))


def _locate(codes: np.ndarray, contexts: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return the index of each n-gram in the sorted `codes`, or -1 if it is absent."""
    found = np.full(len(units), -1, np.int32)
    for first in range(0, len(units) if len(codes) else 0, _CHUNK_NGRAMS):
        queries = encode(contexts[first : first + _CHUNK_NGRAMS], units[first : first + _CHUNK_NGRAMS])
        sort_order = np.argsort(queries)  # searching in order stays in the cache
        queries = queries[sort_order]
        positions = np.searchsorted(codes, queries)
        found[first + sort_order] = np.where(codes.take(positions, mode="clip") == queries, positions, -1)
    return found


def _with_contexts(level: NgramLevel, codes: np.ndarray) -> NgramLevel:
    """Insert n-grams that are needed only as contexts. Packing fills in their NaN scores by backing off."""
    positions = np.searchsorted(level.codes, codes)
    return NgramLevel(
        np.insert(level.codes, positions, codes),
        np.insert(level.log_probs, positions, np.nan),
        np.insert(level.backoffs, positions, 0),
    )
