"""Matching a reference text against a recogniser's hypothesis, letter by letter."""

import numpy as np
from rapidfuzz.distance import Levenshtein

from e2e.text.anchors import pieces
from lm.support.jit import kernel

_MAX_CELLS = 25_000_000  # of the traceback matrix, a byte each

# The scores of an alignment.
_MATCH = 4
_MISMATCH = -3
_GAP_OPEN = -8
_GAP_EXTEND = -1
_PAUSE_BONUS = 3  # for each end of a gap in the reference that lies at a pause
_IMPOSSIBLE = -(1 << 40)

# A cell of the traceback holds the last move of its best path,
_PAIRED = 0
_DELETION = 1
_INSERTION = 2
# and a flag for each kind of gap that is extended there, and not opened.
_EXTENDS_DELETION = 4
_EXTENDS_INSERTION = 8


def match_letters(reference: str, hypothesis: str, pauses: np.ndarray) -> np.ndarray:
    """Return for each letter of `reference` the index of its match in `hypothesis`, or -1. The indices rise.

    `pauses` [len(hypothesis) + 1] marks where speech that the reference omits is likeliest to begin or end.

    Edit distance needs only linear memory, but scatters the reference's letters over speech that it omits.
    So it only divides long texts, whose parts are then aligned with affine gap costs.
    """
    parts = []
    for i, j in pieces(reference, hypothesis):
        matches = _match_piece(reference[i], hypothesis[j], pauses[j.start : j.stop + 1])
        parts.append(np.where(matches < 0, -1, matches + j.start))
    return np.concatenate(parts)


def _match_piece(reference: str, hypothesis: str, pauses: np.ndarray) -> np.ndarray:
    """Return the result of `match_letters`, halving the texts until their traceback matrix is small."""
    if len(reference) * len(hypothesis) <= _MAX_CELLS:
        reference_codes, hypothesis_codes = (
            np.array(list(map(ord, text)), np.int32) for text in (reference, hypothesis)
        )
        return _match_with_gaps(reference_codes, hypothesis_codes, _PAUSE_BONUS * pauses)
    i, j = _anchor(reference, hypothesis)
    first = _match_piece(reference[:i], hypothesis[:j], pauses[: j + 1])
    second = _match_piece(reference[i:], hypothesis[j:], pauses[j:])
    return np.concatenate([first, np.where(second < 0, -1, second + j)])


def _anchor(reference: str, hypothesis: str) -> tuple[int, int]:
    """Return where to divide the two texts: at the centre of a long, equal stretch near their middle."""
    best_score = 0
    anchor = (len(reference) // 2, len(hypothesis) // 2)
    for block in Levenshtein.opcodes(reference, hypothesis).as_matching_blocks():
        i, j = block.a + block.size // 2, block.b + block.size // 2
        if (score := block.size * min(i, len(reference) - i)) > best_score:
            best_score = score
            anchor = (i, j)
    return anchor


@kernel
def _match_with_gaps(reference: np.ndarray, hypothesis: np.ndarray, bonus: np.ndarray) -> np.ndarray:
    """Return the result of `match_letters`, by global alignment with affine gap costs (Gotoh, 1982).

    down[i, j] = max(best[i-1, j] + open, down[i-1, j] + extend)
    across[i, j] = max(best[i, j-1] + open + bonus[j-1], across[i, j-1] + extend)
    best[i, j] = max(best[i-1, j-1] + match or mismatch, down[i, j], across[i, j] + bonus[j])
    """
    trace = np.zeros((len(reference) + 1, len(hypothesis) + 1), np.uint8)
    best = np.full(len(hypothesis) + 1, _IMPOSSIBLE)
    down = np.full(len(hypothesis) + 1, _IMPOSSIBLE)
    for i in range(len(reference) + 1):
        diagonal = left = across = _IMPOSSIBLE
        for j in range(len(hypothesis) + 1):
            opened = left + _GAP_OPEN + bonus[j - 1]
            extends_deletion = down[j] + _GAP_EXTEND >= best[j] + _GAP_OPEN
            extends_insertion = across + _GAP_EXTEND >= opened
            down[j] = max(down[j] + _GAP_EXTEND, best[j] + _GAP_OPEN)
            across = max(across + _GAP_EXTEND, opened)
            paired = 0 if i == j == 0 else _IMPOSSIBLE
            if i > 0 and j > 0:
                paired = diagonal + (_MATCH if reference[i - 1] == hypothesis[j - 1] else _MISMATCH)
            left = max(paired, down[j], across + bonus[j])
            move = _PAIRED if left == paired else _DELETION if left == down[j] else _INSERTION
            deletion_flag = _EXTENDS_DELETION if extends_deletion else 0
            insertion_flag = _EXTENDS_INSERTION if extends_insertion else 0
            trace[i, j] = move + deletion_flag + insertion_flag
            diagonal = best[j]
            best[j] = left
    return _backtrack(trace)


@kernel
def _backtrack(trace: np.ndarray) -> np.ndarray:
    i, j = trace.shape[0] - 1, trace.shape[1] - 1
    matches = np.full(i, -1)
    move = _PAIRED
    in_gap = False
    while i > 0 and j > 0:
        if not in_gap:
            move = trace[i, j] & (_DELETION | _INSERTION)
        if move == _PAIRED:
            i, j = i - 1, j - 1
            matches[i] = j
        elif move == _DELETION:
            in_gap = trace[i, j] & _EXTENDS_DELETION > 0
            i -= 1
        else:
            in_gap = trace[i, j] & _EXTENDS_INSERTION > 0
            j -= 1
    return matches
