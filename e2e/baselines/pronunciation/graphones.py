"""Letter-to-phone alignment of a lexicon by EM. A graphone is one letter with its phones, perhaps none."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import count

import numpy as np

from lm.support.errors import InputError

Entry = tuple[str, Sequence[str]]
Graphone = tuple[str, str]
"""A letter, and its phones joined by spaces."""

_EM_ITERATIONS = 8
_MAX_EM_ENTRIES = 20_000  # more hardly change the probabilities
# A letter may have as many phones as this fraction of entries needs. The rest are abbreviations, such as "w".
_ALIGNABLE_FRACTION = 0.98
_MAX_PHONES_PER_LETTER = 5
_MAX_WORD_LETTERS = 40
_LENGTH_PRIOR = 0.5  # the factor on a graphone's weight for each phone more or fewer than one
_SMOOTHING_COUNT = 1e-3


def align(entries: Sequence[Entry]) -> tuple[list[Graphone], list[list[int]]]:
    """Return the graphone inventory, and the best graphone id for each letter of each entry.

    The graphones' probabilities are estimated by expectation maximisation over all alignments. Entries that
    cannot be aligned are left out, and the others are not in their original order.
    """
    graphones, groups = _candidates(entries)
    prior = _LENGTH_PRIOR ** np.array([abs(len(phones.split()) - 1) for _, phones in graphones])
    weights = prior
    stride = 1 + len(entries) // _MAX_EM_ENTRIES
    for _ in range(_EM_ITERATIONS):
        counts = np.full(len(graphones), _SMOOTHING_COUNT)
        for cells in (group[::stride] for group in groups):
            counts += np.bincount(cells.ravel(), posteriors(weights[cells]).ravel(), len(counts))
        weights = prior * counts / counts.sum()
    paths = [_best_paths(cells, weights[cells]) for cells in groups]
    used = np.unique(np.concatenate([path.ravel() for path in paths]))
    alignments = [row for path in paths for row in np.searchsorted(used, path).tolist()]
    return [graphones[n] for n in used], alignments


def _candidates(entries: Sequence[Entry]) -> tuple[list[Graphone], list[np.ndarray]]:
    """Return all possible graphones, and arrays of their ids for groups of entries with equal lengths.

    In a group, [entry, i, j, n] is the graphone of letter i with the run of n phones from phone j on. A run
    is cut short at the end of the pronunciation.
    """
    phones_per_letter = [-(-len(phones) // len(word)) for word, phones in entries]
    max_phones = int(
        np.clip(
            np.quantile(phones_per_letter, _ALIGNABLE_FRACTION, method="higher"), 2, _MAX_PHONES_PER_LETTER
        )
    )
    letter_ids: dict[str, int] = defaultdict(count().__next__)
    run_ids: dict[tuple[str, ...], int] = defaultdict(count().__next__)
    rows_by_shape = defaultdict(list)
    for (word, phones), ratio in zip(entries, phones_per_letter, strict=True):
        if ratio <= max_phones and len(word) <= _MAX_WORD_LETTERS:
            phone_tuple = tuple(phones)
            runs = [
                run_ids[phone_tuple[j : j + n]]
                for j in range(len(phone_tuple) + 1)
                for n in range(max_phones + 1)
            ]
            rows_by_shape[len(word), len(phone_tuple)].append([letter_ids[letter] for letter in word] + runs)
    if not rows_by_shape:
        raise InputError("The lexicon has no word whose letters could stand for its phones.")
    groups = []
    for (length, _), rows in rows_by_shape.items():
        word_letters, word_runs = np.hsplit(np.array(rows, np.int64), [length])
        groups.append(
            word_letters[:, :, None, None] * len(run_ids)
            + word_runs.reshape(len(rows), 1, -1, max_phones + 1)
        )
    codes = np.unique(np.concatenate([np.unique(group) for group in groups]))
    letter_names = list(letter_ids)
    run_phones = list(run_ids)
    graphones = [
        (letter_names[code // len(run_ids)], " ".join(run_phones[code % len(run_ids)]))
        for code in codes.tolist()
    ]
    return graphones, [np.searchsorted(codes, group).astype(np.int32) for group in groups]


def _forward(weights: np.ndarray, add: Callable[..., np.ndarray]) -> np.ndarray:
    """Return the forward scores: summed if `add` is np.add, or Viterbi scores if it is np.maximum.

    alpha[entry, i + 1, j + n] = Σ_n alpha[entry, i, j] weights[entry, i, j, n], with `add` for Σ.
    """
    entries, letters, positions, runs = weights.shape
    alpha = np.zeros((entries, letters + 1, positions + runs))
    alpha[:, 0, 0] = 1
    for i in range(letters):
        for n in range(runs):
            reached = alpha[:, i + 1, n : n + positions]
            add(reached, alpha[:, i, :positions] * weights[:, i, :, n], out=reached)
    return alpha[:, :, :positions]


def posteriors(weights: np.ndarray) -> np.ndarray:
    """Return the posterior of each [entry, i, j, n] cell, by forward-backward."""
    entries, letters, positions, runs = weights.shape
    alpha = _forward(weights, np.add)
    gamma = np.empty_like(weights)
    beta = np.zeros((entries, positions + runs))
    beta[:, positions - 1] = 1 / alpha[:, -1, -1]
    for i in reversed(range(letters)):
        weighted_beta = weights[:, i] * beta[:, np.arange(positions)[:, None] + np.arange(runs)]
        gamma[:, i] = alpha[:, i, :, None] * weighted_beta
        beta[:, :positions] = weighted_beta.sum(axis=2)
    return gamma


def _best_paths(cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the graphone ids [entries, letters] of each entry's Viterbi alignment."""
    entries, letters, positions, runs = weights.shape
    alpha = _forward(weights, np.maximum)
    paths = np.empty((entries, letters), np.int32)
    rows = np.arange(entries)
    position = np.full(entries, positions - 1)
    n = np.arange(runs)[:, None]
    for i in reversed(range(letters)):
        before = np.maximum(position - n, 0)
        taken = np.where(position >= n, alpha[rows, i, before] * weights[rows, i, before, n], -1).argmax(
            axis=0
        )
        position -= taken
        paths[:, i] = cells[rows, i, position, taken]
    return paths
