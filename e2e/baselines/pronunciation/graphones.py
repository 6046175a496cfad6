"""Which of a word's phones each letter stands for. A letter with its phones, perhaps none, is a graphone."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import count

import numpy as np

from lm.support.errors import InputError

Entry = tuple[str, Sequence[str]]
Graphone = tuple[str, str]
"""A letter, and its phones joined by spaces."""

_ITERATIONS = 8
_COUNTED_ENTRIES = 20_000  # more hardly change the probabilities
_FITTING_SHARE = 0.98  # of the entries; the others are abbreviations, such as "w"
_MOST_PHONES, _MOST_LETTERS = 5, 40
_UNEVEN = 0.5  # what a graphone pays for each phone more or less than one


def align(entries: Sequence[Entry]) -> tuple[list[Graphone], list[list[int]]]:
    """The graphones, and the likeliest for each letter of each entry that can be aligned, in any order.

    Their probabilities are found by expectation maximisation over all ways to share out the phones.
    """
    graphones, groups = _candidates(entries)
    prior = _UNEVEN ** np.array([abs(len(phones.split()) - 1) for _, phones in graphones])
    weights, stride = prior, 1 + len(entries) // _COUNTED_ENTRIES
    for _ in range(_ITERATIONS):
        counts = np.full(len(graphones), 1e-3)
        for cells in (group[::stride] for group in groups):
            counts += np.bincount(cells.ravel(), posteriors(weights[cells]).ravel(), len(counts))
        weights = prior * counts / counts.sum()
    paths = [_best_paths(cells, weights[cells]) for cells in groups]
    used = np.unique(np.concatenate([path.ravel() for path in paths]))
    return [graphones[n] for n in used], [
        row for path in paths for row in np.searchsorted(used, path).tolist()
    ]


def _candidates(entries: Sequence[Entry]) -> tuple[list[Graphone], list[np.ndarray]]:
    """Entries of equal lengths form a group, in which [entry, i, j, n] is letter i with n phones from j on.

    Where there are fewer than n phones left, it has those.
    """
    needed = [-(-len(phones) // len(word)) for word, phones in entries]
    most = int(np.clip(np.quantile(needed, _FITTING_SHARE, method="higher"), 2, _MOST_PHONES))
    letters: dict[str, int] = defaultdict(count().__next__)
    sounds: dict[tuple[str, ...], int] = defaultdict(count().__next__)
    shapes = defaultdict(list)
    for (word, phones), each in zip(entries, needed, strict=True):
        if each <= most and len(word) <= _MOST_LETTERS:
            said = tuple(phones)
            runs = [sounds[said[j : j + n]] for j in range(len(said) + 1) for n in range(most + 1)]
            shapes[len(word), len(said)].append([letters[letter] for letter in word] + runs)
    if not shapes:
        raise InputError("The lexicon has no word whose letters could stand for its phones.")
    groups = []
    for (length, _), rows in shapes.items():
        written, runs_of = np.hsplit(np.array(rows, np.int64), [length])
        groups.append(written[:, :, None, None] * len(sounds) + runs_of.reshape(len(rows), 1, -1, most + 1))
    codes = np.unique(np.concatenate([np.unique(group) for group in groups]))
    names, runs_named = list(letters), list(sounds)
    graphones = [
        (names[code // len(sounds)], " ".join(runs_named[code % len(sounds)])) for code in codes.tolist()
    ]
    return graphones, [np.searchsorted(codes, group).astype(np.int32) for group in groups]


def _forward(weights: np.ndarray, add: Callable[..., np.ndarray]) -> np.ndarray:
    """alpha[entry, i + 1, j + n] = Σ_n alpha[entry, i, j] weights[entry, i, j, n], with `add` for Σ."""
    entries, letters, places, runs = weights.shape
    alpha = np.zeros((entries, letters + 1, places + runs))
    alpha[:, 0, 0] = 1
    for i in range(letters):
        for n in range(runs):
            reached = alpha[:, i + 1, n : n + places]
            add(reached, alpha[:, i, :places] * weights[:, i, :, n], out=reached)
    return alpha[:, :, :places]


def posteriors(weights: np.ndarray) -> np.ndarray:
    """The share of each entry's paths, by weight, that go through each cell."""
    entries, letters, places, runs = weights.shape
    alpha, shares = _forward(weights, np.add), np.empty_like(weights)
    beta = np.zeros((entries, places + runs))
    beta[:, places - 1] = 1 / alpha[:, -1, -1]
    for i in reversed(range(letters)):
        onwards = weights[:, i] * beta[:, np.arange(places)[:, None] + np.arange(runs)]
        shares[:, i], beta[:, :places] = alpha[:, i, :, None] * onwards, onwards.sum(axis=2)
    return shares


def _best_paths(cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[entries, letters] of `cells`."""
    entries, letters, places, runs = weights.shape
    alpha, paths = _forward(weights, np.maximum), np.empty((entries, letters), np.int32)
    rows, place, n = np.arange(entries), np.full(entries, places - 1), np.arange(runs)[:, None]
    for i in reversed(range(letters)):
        before = np.maximum(place - n, 0)
        taken = np.where(place >= n, alpha[rows, i, before] * weights[rows, i, before, n], -1).argmax(axis=0)
        place -= taken
        paths[:, i] = cells[rows, i, place, taken]
    return paths
