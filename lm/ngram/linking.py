"""From n-grams as an ARPA file lists them, in any order, to levels that point at their contexts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lm.ngram.table import LN10, Level, encode
from lm.support.errors import InputError

_CHUNK = 1 << 19


@dataclass(frozen=True)
class Listing:
    units: np.ndarray  # int32 [n-grams, order]
    values: np.ndarray  # float32 [n-grams, 2]: log10 of the probability and of the back-off weight


def link(listings: list[Listing], vocabulary: Sequence[str]) -> Iterator[Level]:
    """A level for each order, with any contexts that pruning removed. Empties `listings`, to save memory."""
    unigrams = listings.pop(0)
    yield _level(encode(0, unigrams.units[:, 0]), unigrams.values)
    # For each longer n-gram, where its first units are in the last level that was made.
    prefixes = [listing.units[:, 0] for listing in listings]
    while listings:
        n = listings[0].units.shape[1]
        level = _sorted_level(listings.pop(0), prefixes.pop(0), vocabulary)
        coming = [(prefix, later.units[:, n - 1]) for prefix, later in zip(prefixes, listings, strict=True)]
        prefixes = [_locate(level.codes, *pair) for pair in coming]
        if any((found < 0).any() for found in prefixes):
            absent = [encode(*pair)[found < 0] for pair, found in zip(coming, prefixes, strict=True)]
            level = _with_contexts(level, np.unique(np.concatenate(absent)))
            prefixes = [_locate(level.codes, *pair) for pair in coming]
        del coming
        yield level


def _level(codes: np.ndarray, values: np.ndarray) -> Level:
    return Level(codes, values[:, 0] * LN10, values[:, 1] * LN10)


def _sorted_level(listing: Listing, contexts: np.ndarray, vocabulary: Sequence[str]) -> Level:
    codes = encode(contexts, listing.units[:, -1])
    ranking = np.argsort(codes)
    codes = codes[ranking]
    if len(repeats := np.flatnonzero(codes[1:] == codes[:-1])):
        ngram = [vocabulary[unit] for unit in listing.units[ranking[repeats[0]]]]
        raise InputError(f"the {len(ngram)}-gram {' '.join(ngram)[:60]!r} is listed twice. Remove one.")
    return _level(codes, listing.values.take(ranking, axis=0))


def _locate(codes: np.ndarray, contexts: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The index of each n-gram in the sorted `codes`, or -1."""
    found = np.full(len(units), -1, np.int32)
    for first in range(0, len(units) if len(codes) else 0, _CHUNK):
        wanted = encode(contexts[first : first + _CHUNK], units[first : first + _CHUNK])
        ranking = np.argsort(wanted)  # searching in order stays in the cache
        wanted = wanted[ranking]
        places = np.searchsorted(codes, wanted)
        found[first + ranking] = np.where(codes.take(places, mode="clip") == wanted, places, -1)
    return found


def _with_contexts(level: Level, codes: np.ndarray) -> Level:
    places = np.searchsorted(level.codes, codes)
    return Level(
        np.insert(level.codes, places, codes),
        np.insert(level.log_probs, places, np.nan),
        np.insert(level.backoffs, places, 0),
    )
