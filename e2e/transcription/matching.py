"""Matching a known text against what a recogniser heard, letter by letter."""

from operator import itemgetter

import numpy as np
from rapidfuzz.distance import Levenshtein

from lm.support.jit import kernel

_MOST_CELLS = 25_000_000
_MATCH, _MISMATCH, _GAP_OPEN, _GAP_EXTEND, _AT_PAUSE = 4, -3, -8, -1, 3
_NEVER = -(1 << 40)
# A cell's trace: how its best path ends, and whether each kind of gap began before it.
_PAIRED, _SKIP_KNOWN, _SKIP_HEARD, _LONG_KNOWN, _LONG_HEARD = 0, 1, 2, 4, 8


def match_letters(known: str, heard: str, pauses: np.ndarray) -> np.ndarray:
    """For each letter of `known`, the place of its counterpart in `heard`, or -1. The places rise.

    `pauses` [len(heard) + 1] marks where speech that the text leaves out is likeliest to begin or end.

    Edit distance takes linear memory, but scatters a text's letters over speech that the text leaves
    out. So it only divides long texts, and in the parts a gap is charged more for opening than for length.
    """
    if len(known) * len(heard) <= _MOST_CELLS:
        known_codes, heard_codes = (np.array(list(map(ord, text)), np.int32) for text in (known, heard))
        return _match_with_gaps(known_codes, heard_codes, _AT_PAUSE * pauses)
    i, j = _anchor(known, heard)
    first = match_letters(known[:i], heard[:j], pauses[: j + 1])
    second = match_letters(known[i:], heard[j:], pauses[j:])
    return np.concatenate([first, np.where(second < 0, -1, second + j)])


def _anchor(known: str, heard: str) -> tuple[int, int]:
    """Places in the two texts that belong together: the centre of a long, equal stretch near the middle."""
    merit, anchor = 0, (len(known) // 2, len(heard) // 2)
    for block in Levenshtein.opcodes(known, heard).as_matching_blocks():
        i, j = block.a + block.size // 2, block.b + block.size // 2
        merit, anchor = max((merit, anchor), (block.size * min(i, len(known) - i), (i, j)), key=itemgetter(0))
    return anchor


@kernel
def _match_with_gaps(known: np.ndarray, heard: np.ndarray, bonus: np.ndarray) -> np.ndarray:
    """Gotoh's global alignment, with the result of `match_letters`.

    down[i, j] = max(best[i-1, j] + open, down[i-1, j] + extend)
    across[i, j] = max(best[i, j-1] + open + bonus[j-1], across[i, j-1] + extend)
    best[i, j] = max(best[i-1, j-1] + match or mismatch, down[i, j], across[i, j] + bonus[j])
    """
    trace = np.zeros((len(known) + 1, len(heard) + 1), np.uint8)
    best, down = np.full(len(heard) + 1, _NEVER), np.full(len(heard) + 1, _NEVER)
    for i in range(len(known) + 1):
        diagonal = left = across = _NEVER
        for j in range(len(heard) + 1):
            opened = left + _GAP_OPEN + bonus[j - 1]
            long_known = down[j] + _GAP_EXTEND >= best[j] + _GAP_OPEN
            long_heard = across + _GAP_EXTEND >= opened
            down[j] = max(down[j] + _GAP_EXTEND, best[j] + _GAP_OPEN)
            across = max(across + _GAP_EXTEND, opened)
            paired = 0 if i == j == 0 else _NEVER
            if i > 0 and j > 0:
                paired = diagonal + (_MATCH if known[i - 1] == heard[j - 1] else _MISMATCH)
            left = max(paired, down[j], across + bonus[j])
            move = _PAIRED if left == paired else _SKIP_KNOWN if left == down[j] else _SKIP_HEARD
            trace[i, j] = move + _LONG_KNOWN * long_known + _LONG_HEARD * long_heard
            diagonal, best[j] = best[j], left
    return _backtrack(trace)


@kernel
def _backtrack(trace: np.ndarray) -> np.ndarray:
    i, j = trace.shape[0] - 1, trace.shape[1] - 1
    places = np.full(i, -1)
    move, in_gap = _PAIRED, False
    while i > 0 and j > 0:
        if not in_gap:
            move = trace[i, j] & (_SKIP_KNOWN | _SKIP_HEARD)
        if move == _PAIRED:
            i, j = i - 1, j - 1
            places[i] = j
        elif move == _SKIP_KNOWN:
            in_gap, i = trace[i, j] & _LONG_KNOWN > 0, i - 1
        else:
            in_gap, j = trace[i, j] & _LONG_HEARD > 0, j - 1
    return places
