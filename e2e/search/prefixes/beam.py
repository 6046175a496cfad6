"""The memory of one utterance's search, laid out for the kernels in `steps`."""

import math
from typing import NamedTuple

import numpy as np

from e2e.search.text_score import State
from lm.support.errors import InputError

NONE, WANTED = -1, -2
BINS = 64
_MAX_AREA = 100_000_000
"""The limit of frames times beam."""

PREFIX = np.dtype(
    [
        ("score", np.float64),  # of all its paths
        ("blank", np.float64),  # of those that end in a blank
        ("token", np.float64),  # of those that end in its last token
        ("key", np.uint64),  # a hash of all its tokens
        ("recent", np.uint64),  # a hash of its last few tokens
        ("future", np.uint64),  # a hash of `recent` and the text's state
        ("context", np.int32),  # the text's state, in three parts
        ("node", np.int32),
        ("spotted", np.int32),
        ("last", np.int32),  # its last token
        ("parent", np.int32),  # the step before that token
        ("step", np.int32),  # the step of that token, once it needs one
        ("row", np.int32),  # its row of neural scores, NONE or WANTED
        ("place", np.int32),  # its slot while candidates are gathered, its bin while they are sorted
    ],
    align=True,
)
STEP = np.dtype(
    [("key", np.uint64), ("parent", np.int32), ("token", np.int32), ("length", np.int32)], align=True
)
RIVAL = np.dtype([("winner", np.int32), ("loser", np.int32), ("loss", np.float64)], align=True)
PROGRESS = np.dtype(
    [(name, np.int64) for name in ("frame", "prefixes", "steps", "rivals", "pruning")], align=True
)


class Beam(NamedTuple):
    """All that a search needs to pause between two frames and go on."""

    progress: np.ndarray
    """One record: the next frame, how much of three arrays is in use, and whether pruning has begun."""
    prefixes: np.ndarray
    steps: np.ndarray
    """The tree of all prefixes that ever made the beam or met a rival. Step 0 is the empty prefix."""
    rivals: np.ndarray
    """Pairs of steps with the same future, of which one gave way, for as long as there is room."""
    candidates: np.ndarray
    """The next frame's prefixes, before they are cut to the beam's width."""
    slots: np.ndarray
    """A hash table of indices into `candidates`."""
    shortlist: np.ndarray
    """The tokens worth trying in this frame, by falling `promise`."""
    promise: np.ndarray
    bins: np.ndarray

    def live(self) -> np.ndarray:
        """The prefixes in the beam, the best first."""
        return self.prefixes[: self.progress["prefixes"][0]]


def start_beam(state: State, frames: int, labels: int, width: int) -> Beam:
    """A beam that holds the empty prefix. Most of `steps` is never touched, and so takes no memory."""
    if frames * width > _MAX_AREA:
        raise InputError(
            f"{frames:,} frames are too many for a beam of {width:,}. Cut the audio, or narrow the beam."
        )
    rivals = frames * width // 2 + width
    room = 6 * width + 32
    tried = min(labels, 2 * width + 16)
    beam = Beam(
        progress=np.array([(0, 1, 1, 0, 0)], PROGRESS),
        prefixes=np.empty(width, PREFIX),
        steps=np.empty(1 + frames * width + 2 * rivals, STEP),
        rivals=np.empty(rivals, RIVAL),
        candidates=np.empty(room, PREFIX),
        slots=np.full(2 << room.bit_length(), NONE, np.int32),
        shortlist=np.empty(tried + 1, np.int32),
        promise=np.empty(tried + 1, np.float64),
        bins=np.empty(BINS + 2, np.int32),
    )
    beam.prefixes[0] = (0, 0, -math.inf, 1, 0, 0, *state, NONE, NONE, 0, NONE, 0)
    beam.steps[0] = (1, NONE, NONE, 0)
    return beam
