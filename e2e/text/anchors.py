"""Edit distance and alignment of long texts in linear time, by cutting them at anchors.

An anchor is a point inside a long stretch on which the two texts agree (Moreno et al., 1998). The pieces
between anchors are aligned exactly, so the total is never too low. It is slightly above the least distance
where that would leave an anchor, to scatter units over a long passage that one text omits.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

from rapidfuzz.distance import Levenshtein, Opcode

_WINDOW_UNITS = 8192
MAX_EXACT_UNITS = 2 * _WINDOW_UNITS
"""If either text has no more units than this, the two are aligned in one piece."""
_MIN_RUN_WORDS = 4  # a shorter run of equal units may be chance
_MIN_RUN_CHARACTERS = 12
_MIN_SHARE_IN_RUNS = 0.1  # of a window. With less, its two sides may be different passages.


def pieces(reference: Sequence[str], hypothesis: Sequence[str]) -> Iterator[tuple[slice, slice]]:
    """Yield the slices of two strings, or of two lists of words, that can be aligned on their own."""
    cuts = [(0, 0)]
    window = _WINDOW_UNITS
    i = j = 0
    while min(len(reference) - i, len(hypothesis) - j) > max(MAX_EXACT_UNITS, window):
        if anchor := _anchor(reference[i : i + window], hypothesis[j : j + window]):
            i, j = i + anchor[0], j + anchor[1]
            cuts.append((i, j))
            window = _WINDOW_UNITS
        else:  # One side lacks a long passage, or has many errors.
            window *= 2
    for (i, j), (next_i, next_j) in pairwise([*cuts, (len(reference), len(hypothesis))]):
        yield slice(i, next_i), slice(j, next_j)


def edit_distance(reference: Sequence[str], hypothesis: Sequence[str]) -> int:
    """Return the Levenshtein distance of two strings, or of two lists of words."""
    if len(reference) <= MAX_EXACT_UNITS:
        return Levenshtein.distance(reference, hypothesis)
    return sum(Levenshtein.distance(reference[i], hypothesis[j]) for i, j in pieces(reference, hypothesis))


def opcodes(reference: Sequence[str], hypothesis: Sequence[str]) -> Iterator[Opcode]:
    """Yield the blocks of the Levenshtein alignment, as `rapidfuzz` describes them."""
    for i, j in pieces(reference, hypothesis):
        for block in Levenshtein.opcodes(reference[i], hypothesis[j]):
            in_reference = i.start + block.src_start, i.start + block.src_end
            in_hypothesis = j.start + block.dest_start, j.start + block.dest_end
            yield Opcode(block.tag, *in_reference, *in_hypothesis)


def _anchor(reference: Sequence[str], hypothesis: Sequence[str]) -> tuple[int, int] | None:
    """Return the centre of a long run of equal units that has many more such runs on both sides of it."""
    min_run = _MIN_RUN_CHARACTERS if isinstance(reference, str) else _MIN_RUN_WORDS
    alignment = Levenshtein.opcodes(reference, hypothesis, score_hint=len(reference) // 8)
    runs = [run for run in alignment.as_matching_blocks() if run.size >= min_run]
    total = sum(run.size for run in runs)
    if total < _MIN_SHARE_IN_RUNS * len(reference):
        return None
    ends = accumulate(run.size for run in runs)
    middle = (run for run, end in zip(runs, ends, strict=True) if total < 3 * end < 2 * total + 3 * run.size)
    longest = max(middle, key=lambda run: run.size)
    return longest.a + longest.size // 2, longest.b + longest.size // 2
