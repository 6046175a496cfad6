"""The state of one utterance's prefix beam search, in preallocated arrays for `kernels`."""

import math
from typing import NamedTuple

import numpy as np

from e2e.search.fusion_kernels import FusionState
from lm.support.errors import InputError

NONE = -1  # no index
WANTED = -2  # a prefix's `lm_row` while it waits for the neural LM
BINS = 64  # score bins of the histogram pruning
_MAX_FRAMES_TIMES_BEAM = 100_000_000
_ROOT_KEY = 1  # the hash of the empty prefix

PREFIX = np.dtype(
    [
        ("score", np.float64),  # the log-probability of all its paths, plus its fusion score
        ("blank_score", np.float64),  # the same for the paths that end in a blank
        ("token_score", np.float64),  # the same for the paths that end in its last token
        ("key", np.uint64),  # a hash of all its tokens
        ("suffix_hash", np.uint64),  # a hash of its last few tokens
        ("recombination_key", np.uint64),  # a hash of `suffix_hash` and the fusion state
        ("lm_state", np.int32),  # this and the next two are the fusion state
        ("lookahead_node", np.int32),
        ("hotword_node", np.int32),
        ("last_token", np.int32),
        ("parent", np.int32),  # the tree node of the prefix without its last token
        ("node", np.int32),  # its own tree node, or NONE until it needs one
        ("lm_row", np.int32),  # its row of the neural LM's scores, NONE or WANTED
        ("slot", np.int32),  # its hash slot while candidates are gathered, and its bin while they are sorted
    ],
    align=True,
)
TREE_NODE = np.dtype(
    [("key", np.uint64), ("parent", np.int32), ("token", np.int32), ("length", np.int32)], align=True
)
# The tree nodes of two recombined prefixes, and how far the loser was behind.
RECOMBINATION = np.dtype([("winner", np.int32), ("loser", np.int32), ("score_gap", np.float64)], align=True)
PROGRESS = np.dtype(
    [
        ("frame", np.int64),  # the next frame to search
        ("beam_size", np.int64),  # the entries in use of `Beam.prefixes`
        ("tree_size", np.int64),  # of `Beam.tree`
        ("recombination_count", np.int64),  # of `Beam.recombinations`
        ("pruning", np.int64),  # whether the candidates have ever outnumbered the beam
    ],
    align=True,
)


class Beam(NamedTuple):
    """All the state of one utterance's search, so that it can pause between two frames and resume."""

    progress: np.ndarray
    """One `PROGRESS` record."""
    prefixes: np.ndarray
    """The beam itself, as `PREFIX` records."""
    tree: np.ndarray
    """The traceback tree of every prefix that was ever in the beam or recombined. Node 0 is the empty one."""
    recombinations: np.ndarray
    """The recombinations so far, for as long as there is room. With `tree`, they form the lattice."""
    candidates: np.ndarray
    """The next frame's prefixes, before they are pruned to the beam's width."""
    slots: np.ndarray
    """An open-addressing hash table of indices into `candidates`."""
    shortlist: np.ndarray
    """The tokens that survive pruning in this frame, the best first."""
    shortlist_scores: np.ndarray
    """Each of those tokens' log-probability plus its expected bonus."""
    bins: np.ndarray
    """The histogram of the candidates' scores."""

    def live(self) -> np.ndarray:
        """Return the prefixes in the beam, the best first."""
        return self.prefixes[: self.progress["beam_size"][0]]


def start_beam(state: FusionState, frames: int, labels: int, width: int) -> Beam:
    """Return a beam of `width` that holds the empty prefix, with room to search so many `frames`.

    Most of the tree's array is never touched, and so takes no physical memory.
    """
    if frames * width > _MAX_FRAMES_TIMES_BEAM:
        raise InputError(
            f"{frames:,} frames are too many for a beam of {width:,}. Cut the audio, or narrow the beam."
        )
    max_recombinations = frames * width // 2 + width
    max_candidates = 6 * width + 32
    max_shortlist = min(labels, 2 * width + 16)
    beam = Beam(
        progress=np.array([(0, 1, 1, 0, 0)], PROGRESS),
        prefixes=np.empty(width, PREFIX),
        tree=np.empty(1 + frames * width + 2 * max_recombinations, TREE_NODE),
        recombinations=np.empty(max_recombinations, RECOMBINATION),
        candidates=np.empty(max_candidates, PREFIX),
        slots=np.full(2 << max_candidates.bit_length(), NONE, np.int32),
        shortlist=np.empty(max_shortlist + 1, np.int32),
        shortlist_scores=np.empty(max_shortlist + 1, np.float64),
        bins=np.empty(BINS + 2, np.int32),
    )
    # The empty prefix has one path, of probability 1, which counts as ending in a blank.
    beam.prefixes[0] = (0, 0, -math.inf, _ROOT_KEY, 0, 0, *state, NONE, NONE, 0, NONE, 0)
    beam.tree[0] = (_ROOT_KEY, NONE, NONE, 0)
    return beam
